"""Laws by time, from a mapping, or from a table, a frame or an AnnData with a column of times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import array_tables, files
from mfot_lightning.io.columns import Table, is_column, positions
from mfot_lightning.io.points import read_table
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples

#: A column with more different values than this is no list of the times of snapshots.
_MOST_TIMES = 1000


def _of_annotated(data: Any, time: Any, columns: Any, key: Any) -> tuple[Table, Tensor]:
    """From an AnnData: the times are in `obs`, and the points in `X` or in `obsm[key]`."""
    for name, place, known in (
        (time, "obs", list(data.obs.columns)),
        (key, "obsm", list(data.obsm)),
    ):
        if name is not None and name not in known:
            raise ProblemError(
                f"The AnnData's {place} has no {name!r}.{suggestion(name, known)} It has {known}."
            )
    values, names = (data.X, list(data.var_names)) if key is None else (data.obsm[key], None)
    if columns is not None and names is not None:
        chosen, columns = positions(columns, names, len(names), "The AnnData"), None
        values, names = values[:, chosen], [names[i] for i in chosen]
    checks.size(values.shape[0], values.shape[-1], "The AnnData")
    values = values.toarray() if hasattr(values, "toarray") else values
    table = array_tables.from_array(values, columns, None, "The AnnData")
    times = checks.vector(np.asarray(data.obs[time]), f"The AnnData's column {time!r}")
    return Table(table.points, table.names if names is None else tuple(map(str, names))), times


def _rows_and_times(data: Any, time: Any, columns: Any, key: Any) -> tuple[Table, Tensor]:
    column = time if is_column(time) else None
    if hasattr(data, "obs") and hasattr(data, "obsm") and column is not None:
        return _of_annotated(data, column, columns, key)
    if files.is_path(data):
        table = read_table(data, columns, column, key)  # which sets one column apart
    else:
        table = array_tables.from_array(data, columns, column, "The table of snapshots")
    times = checks.vector(time if column is None else table.weights, "time")
    if len(times) != len(table.points):
        raise ProblemError(
            f"There are {len(table.points):,} rows and {len(times):,} times; give one for each."
        )
    return table, times


def by_time(data: Any, time: Any, columns: Any, key: Any) -> dict[float, Any]:
    """The law at each time, in order. A table's rows keep their order within each."""
    if isinstance(data, Mapping):
        if time is not None:
            raise ProblemError("A mapping's keys are its times; leave out time=.")
        kinds = (Distribution, torch.distributions.Distribution)
        laws = {
            checks.number(t, "The time of a snapshot"): (
                law if isinstance(law, kinds) else Samples(law, columns=columns, key=key)
            )
            for t, law in data.items()
        }
    elif time is None:
        raise ProblemError('Name the column that holds the times, as in time="day".')
    else:
        table, times = _rows_and_times(data, time, columns, key)
        if len(each := times.unique().tolist()) > _MOST_TIMES:
            raise ProblemError(
                f"There are {len(each):,} different times, and a snapshot is many rows at one. "
                "Round the times, or name another column."
            )
        laws = {t: Samples(table.points[times == t], names=table.names) for t in each}
    if len(laws) < 2:
        raise ProblemError(f"There must be snapshots at two times or more; got {[*laws]}.")
    return dict(sorted(laws.items()))
