"""Laws by time, from a mapping, or from a table, a frame or an AnnData with a column of times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, times
from mfot_lightning.io.columns import is_column
from mfot_lightning.io.points import read_table
from mfot_lightning.io.request import Request, Table
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples

#: The options of `Samples` that are passed on, besides `columns` and `key`.
OPTIONS = ("weights", "where", "header", "delimiter", "decimal", "encoding")


def _for_each_row(table: Table, values: Any, name: str) -> Any:
    if len(values) != len(table.points):
        raise ProblemError(
            f"There are {len(table.points):,} rows and {len(values):,} {name}; give one for each."
        )
    return values


def _of_table(data: Any, time: Any, weights: Any = None, **options: Any) -> dict[float, Any]:
    named = {key: x for key, x in (("time", time), ("weights", weights)) if is_column(x)}
    table = read_table(data, Request(**named, **options), "The table of snapshots")
    if table.times is None:
        given = np.ravel(time.cpu() if isinstance(time, torch.Tensor) else time)
        different, rows = np.unique(given.astype(str), return_inverse=True)
        values = np.array(list(map(cells.value, different)), dtype=object)[rows]
        table = replace(table, times=_for_each_row(table, values, "times"))
    if weights is not None and table.weights is None:
        table = replace(
            table, weights=_for_each_row(table, checks.column(weights, "weights"), "weights")
        )
    assert table.times is not None
    laws = {}
    for t, value in times.of(table.times).items():
        kept = torch.from_numpy(table.times == value)
        own = None if table.weights is None else table.weights[kept]
        laws[t] = Samples(table.points[kept], own, names=table.names)
    return laws


def _of_mapping(data: Mapping[Any, Any], **options: Any) -> dict[float, Any]:
    """Tables with the same names for their coordinates get the order of the earliest."""
    given = {checks.number(t, "The time of a snapshot"): law for t, law in data.items()}
    laws: dict[float, Any] = {}
    names: tuple[str, ...] = ()
    for t, law in sorted(given.items(), key=lambda item: item[0]):
        if not isinstance(law, Distribution | torch.distributions.Distribution):
            law = Samples(law, **options)
            own = law.columns or ()
            if own != (names := names or own) and sorted(own) == sorted(names):
                order = list(map(own.index, names))
                law = Samples(law.points[:, order], law.weights, names=names)
        laws[t] = law
    return laws


def by_time(data: Any, time: Any, **options: Any) -> dict[float, Any]:
    """The law at each time, in order. A table's rows keep their order within each."""
    if isinstance(data, Mapping):
        if time is not None:
            raise ProblemError("A mapping's keys are its times; leave out time=.")
        laws = _of_mapping(data, **options)
    elif time is None:
        raise ProblemError('Name the column that holds the times, as in time="day".')
    else:
        laws = _of_table(data, time, **options)
    if len(laws) < 2:
        raise ProblemError(f"There must be snapshots at two times or more; got {[*laws]}.")
    return laws
