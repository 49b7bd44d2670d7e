"""Read points from arrays and data frames in memory."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, choosing
from mfot_lightning.io.choosing import Heading
from mfot_lightning.io.gathering import gather
from mfot_lightning.io.request import Request, Table, flat_name
from mfot_lightning.io.selection import Selection

if TYPE_CHECKING:
    from pandas import DataFrame

#: Lower numbers as the keys of columns are those that pandas gives to columns with no name.
_FIRST_NAME = 1000


def fields(values: Any) -> Any:
    """The keys of the columns of a data frame of any library, or of a structured array."""
    names = getattr(getattr(values, "dtype", None), "names", None)
    if getattr(values, "ndim", 2) == 1 or isinstance(values, Tensor):
        return names  # a Series would take "columns" for the name of a row
    return getattr(values, "column_names" if hasattr(values, "num_columns") else "columns", names)


def as_frame(values: Any) -> "DataFrame":
    import pandas as pd  # which is slow to load

    if isinstance(values, pd.DataFrame):
        return values
    return of_columns({key: values[key] for key in fields(values)})


def of_columns(columns: Mapping[Any, Any]) -> "DataFrame":
    import pandas as pd

    arrays = {key: np.asanyarray(x) for key, x in columns.items()}
    try:
        return pd.DataFrame({key: x.astype(x.dtype.newbyteorder("=")) for key, x in arrays.items()})
    except ValueError as error:
        raise ProblemError(f"A table needs flat columns of equal length ({error}).") from None


def heading_of(frame: "DataFrame", source: str, is_file: bool) -> Heading:
    if frame.shape[1] and frame.empty:
        raise ProblemError(f"{source} is empty; give at least one number.")
    keys = list(frame.columns)
    if all(isinstance(key, int) and key < max(_FIRST_NAME, len(keys)) for key in keys):
        return Heading(source, None, len(keys), is_file=is_file)
    head = frame.iloc[: choosing.rows_to_look_at(len(keys))]

    @cache
    def sample(i: int) -> list[str]:
        pairs = zip(head.iloc[:, i], head.iloc[:, i].isna(), strict=True)
        return ["" if is_missing else cells.trimmed(str(cell)) for cell, is_missing in pairs]

    names = [cells.heading(str(flat_name(key))) for key in keys]
    return Heading(source, names, len(keys), sample, is_file=is_file)


def with_levels(frame: "DataFrame", request: Request) -> "DataFrame":
    """With each level of its index that the request names as a column too."""
    where = request.where if isinstance(request.where, Mapping) else ()
    named = [name for name in (request.weights, request.time, *where) if isinstance(name, str)]
    levels = [name for name in frame.index.names if name in named and name not in frame.columns]
    return frame.assign(**{k: frame.index.get_level_values(k) for k in levels}) if levels else frame


def _by_position(frame: "DataFrame") -> "DataFrame":
    twin = frame.copy(deep=False)
    twin.columns = range(frame.shape[1])
    return twin


def _kept(choice: choosing.Choice, frame: "DataFrame", request: Request) -> tuple[Any, Table]:
    """The rows that are kept, and what they hold."""
    rows = Selection(choice).rows(frame := _by_position(frame))
    return rows, gather(replace(choice, where={}), [frame.iloc[rows]], request)


def from_frame(frame: "DataFrame", request: Request, source: str, is_file: bool = False) -> Table:
    if frame.empty:
        raise ProblemError(f"{source} is empty; give at least one number.")
    frame = with_levels(frame, request)
    return _kept(choosing.choose(heading_of(frame, source, is_file), request), frame, request)[1]


def _dense(values: Any, source: str) -> Any:
    """A sparse matrix in full, if that is within the limits. Anything else is left as it is."""
    if not hasattr(values, "toarray"):
        return values
    checks.size(values.shape[0], values.shape[-1], source)
    return values.toarray()


def from_array(values: Any, request: Request, source: str, is_file: bool = False) -> Table:
    """Points from rows (n, d) or numbers (n,), or from a data frame or a structured array."""
    if fields(values) is not None:
        return from_frame(as_frame(values), request, source, is_file)
    values = checks.array(_dense(values, source), source)
    if values.ndim not in (1, 2):
        raise ProblemError(
            f"{source} must have shape (n, d), with one point in each row, or (n,) in one "
            f"dimension; got {tuple(values.shape)}."
        )
    values = values.reshape(len(values), -1)
    checks.size(len(values), 1, source)
    choice = choosing.choose(Heading(source, None, values.shape[1]), request)
    if choice.where or choice.time is not None:
        import pandas as pd

        return replace(_kept(choice, pd.DataFrame(values.numpy()), request)[1], index=None)
    is_whole = choice.coordinates == list(range(values.shape[1]))  # and so needs no copy
    points = values if is_whole else values[:, choice.coordinates]
    checks.size(len(points), len(choice.coordinates), source)
    weights = None if choice.weights is None else values[:, choice.weights].clone()
    return Table(points, None, weights, columns=choice.columns)


def from_parts(
    values: Any,
    names: list[str] | None,
    frame: "DataFrame",
    request: Request,
    source: str,
    frame_source: str,
    is_file: bool,
) -> Table:
    """The coordinates from a matrix, dense or sparse, and all else from a frame of its rows."""
    if values.shape[:1] != (len(frame),):
        raise ProblemError(
            f"{source} has shape {values.shape}, and {frame_source} has {len(frame):,} rows in "
            f"{list(frame.columns)}; give one for each point."
        )
    heading = heading_of(frame, frame_source, is_file)
    beside = choosing.beside(replace(heading, names=heading.names or []), request)
    rows, rest = _kept(beside, frame, request)
    own = Request(request.columns, dim=request.dim, names=request.names)
    if names is None:
        table = from_array(values[rows], own, source, is_file)
    else:
        choice = choosing.choose(Heading(source, names, len(names), is_file=is_file), own)
        checks.size(len(rest.points), len(choice.coordinates), source)
        points = checks.array(_dense(values[rows][:, choice.coordinates], source), source)
        table = Table(points, choice.names, columns=choice.columns)
    return replace(rest, points=table.points, names=table.names, columns=table.columns)
