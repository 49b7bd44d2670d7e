"""Read points from arrays and data frames in memory."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, choosing
from mfot_lightning.io.choosing import Choice, Heading
from mfot_lightning.io.request import Request, Table
from mfot_lightning.io.rows import names_of

if TYPE_CHECKING:
    from pandas import DataFrame

#: The rules see about so many cells, in between so few and so many rows, as in a text file.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 5000, 12, 200
#: Which rows are kept: all, or those at these positions.
Rows = slice | np.ndarray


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


def _heading(frame: "DataFrame", source: str, is_file: bool) -> Heading:
    keys = list(frame.columns)
    if not any(isinstance(key, str) for key in keys):
        return Heading(source, None, len(keys), is_file=is_file)
    head = frame.iloc[: max(_FEWEST_ROWS, min(_MOST_ROWS, _CELLS // len(keys)))]

    @cache
    def sample(i: int) -> list[str]:
        pairs = zip(head.iloc[:, i], head.iloc[:, i].isna(), strict=True)
        return ["" if is_missing else cells.trimmed(str(cell)) for cell, is_missing in pairs]

    names = [cells.heading(cells.trimmed(str(key))) for key in keys]
    return Heading(source, names, len(keys), sample, is_file=is_file)


def _values(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """The different values of a column, as `cells.value` has them, and each row's among those."""
    import pandas as pd

    codes, found = pd.factorize(column)
    values = [*map(cells.value, np.asarray(found)), ""]  # the code of a missing cell is -1
    return np.array(values, dtype=object), codes


def _kept(choice: Choice, column: Callable[[int], Any]) -> Rows:
    if not choice.where:
        return slice(None)
    keep, seen = True, {}
    for i, wanted in choice.where.items():
        values, codes = _values(column(i))
        keep = keep & np.array([value in wanted for value in values])[codes]
        seen[i] = set(values[np.unique(codes)])
    if not np.any(keep):
        raise choice.no_rows(seen)
    return np.flatnonzero(keep)


def _times(choice: Choice, column: Callable[[int], Any], rows: Rows) -> np.ndarray | None:
    if choice.time is None:
        return None
    values, codes = _values(column(choice.time))
    return values[codes[rows]]


def _numbers(choice: Choice, frame: "DataFrame", i: int, rows: Rows) -> np.ndarray:
    import pandas as pd

    column = frame.iloc[rows, i]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:  # text, or a mixture; a date or a complex number is no coordinate
        text = column.astype(str)
        is_number = pd.to_numeric(text, errors="coerce").notna()
        values = text.where(is_number, "nan").to_numpy(np.float64)
    is_good = np.isfinite(values) & ((values >= 0) | (i != choice.weights))
    if not is_good.all():
        row = int(is_good.argmin())
        cell = "" if pd.isna(column.iloc[row]) is True else str(column.iloc[row])
        place = choice.heading.place(i, f"{column.index[row]!s:.60}")
        raise ProblemError(f"{place}: {cells.fault(cell, '.')}, or delete the row.")
    return values


def _with_rest(
    table: Table, choice: Choice, frame: "DataFrame", rows: Rows, request: Request
) -> Table:
    """The table with the frame's weights, times, labels and index."""
    weights = labels = None
    if choice.weights is not None:
        weights = torch.from_numpy(_numbers(choice, frame, choice.weights, rows).copy())
    if request.labels:
        kept = choice.labels
        labels = frame.iloc[rows, list(kept)].set_axis(list(kept.values()), axis=1)
    times, index = _times(choice, lambda i: frame.iloc[:, i], rows), names_of(frame.index[rows])
    return replace(table, weights=weights, times=times, labels=labels, index=index)


def from_frame(frame: "DataFrame", request: Request, source: str, is_file: bool = False) -> Table:
    if frame.empty:
        raise ProblemError(f"{source} is empty; give at least one number.")
    choice = choosing.choose(_heading(frame, source, is_file), request)
    rows = _kept(choice, lambda i: frame.iloc[:, i])
    checks.size(len(frame.index[rows]), len(choice.coordinates), source)
    each = [_numbers(choice, frame, i, rows) for i in choice.coordinates]
    table = Table(torch.from_numpy(np.stack(each, 1)), choice.names, columns=choice.columns)
    return _with_rest(table, choice, frame, rows, request)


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
    rows = _kept(choice, lambda i: values[:, i].numpy())
    times, values = _times(choice, lambda i: values[:, i].numpy(), rows), values[rows]
    is_whole = choice.coordinates == list(range(values.shape[1]))  # and so needs no copy
    points = values if is_whole else values[:, choice.coordinates]
    checks.size(len(points), len(choice.coordinates), source)
    weights = None if choice.weights is None else values[:, choice.weights].clone()
    return Table(points, None, weights, times, columns=choice.columns)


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
    heading = _heading(frame, frame_source, is_file)
    beside = choosing.beside(replace(heading, names=heading.names or []), request)
    rows = _kept(beside, lambda i: frame.iloc[:, i])
    own = Request(request.columns, dim=request.dim, names=request.names)
    if names is None:
        table = from_array(values[rows], own, source, is_file)
    else:
        choice = choosing.choose(Heading(source, names, len(names), is_file=is_file), own)
        checks.size(len(frame.index[rows]), len(choice.coordinates), source)
        points = checks.array(_dense(values[rows][:, choice.coordinates], source), source)
        table = Table(points, choice.names, columns=choice.columns)
    return _with_rest(table, beside, frame, rows, request)
