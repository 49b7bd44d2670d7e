"""Results as data frames and CSV, with the user's own names and labels."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from mfot_lightning.io import cells

if TYPE_CHECKING:
    from pandas import DataFrame

#: How a cell begins that a spreadsheet would run.
_FORMULA = re.compile(r"\s*[-=+@].|[\t\r]", re.DOTALL)


def names_or_numbers(names: Sequence[str] | None, dim: int) -> list[str]:
    return list(names or (f"x_{i}" for i in range(dim)))


def distinct(names: Iterable[str], first: Iterable[int] = ()) -> list[str]:
    """A repeated name gets _2, _3 and so on. Those at the positions `first` keep theirs."""
    names = list(names)
    found, taken = {}, set()
    for i in dict.fromkeys([*first, *range(len(names))]):
        name, count = names[i], 1
        while name in taken or (count > 1 and name in names):
            name = f"{names[i]}_{(count := count + 1)}"
        found[i] = name
        taken.add(name)
    return [found[i] for i in range(len(names))]


def with_index(labels: "DataFrame | None") -> "DataFrame | None":
    """The labels with their index as a column, unless that only counts the rows from 0."""
    import pandas as pd  # which is slow to load

    if labels is None or (
        labels.index.names == [None] and labels.index.equals(pd.RangeIndex(len(labels)))
    ):
        return labels
    return labels.reset_index(allow_duplicates=True)


def frame(
    columns: Sequence[tuple[str, Any]], labels: "DataFrame | None", labels_first: bool
) -> "DataFrame":
    """The columns beside the labels, with the labels' index. No name is repeated."""
    import pandas as pd

    own = pd.DataFrame({i: np.asarray(values) for i, (_, values) in enumerate(columns)})
    own.columns = pd.Index([name for name, _ in columns])
    rest = own[[]] if labels is None else labels
    parts = [own, rest.reset_index(drop=True)]
    joined = pd.concat(parts[::-1] if labels_first else parts, axis=1).set_axis(rest.index)
    start = labels_first * rest.shape[1]
    names = distinct(map(str, joined.columns), range(start, start + len(columns)))
    return joined.set_axis(names, axis=1)


def of_points(
    x: Any, names: Sequence[str] | None, labels: "DataFrame | None", masses: Any = None
) -> "DataFrame":
    """A row for each point of x (n, d): its labels, its coordinates, and any mass."""
    columns = zip(names_or_numbers(names, x.shape[1]), x.T, strict=True)
    return frame([*columns, *[("mass", masses)] * (masses is not None)], labels, labels_first=True)


def _as_text(cell: Any) -> Any:
    is_live = isinstance(cell, str) and _FORMULA.match(cell) and not cells.is_number(cell)
    return f"'{cell}" if is_live else cell


def write_csv(file: Path | IO[bytes], parts: Iterable["DataFrame"]) -> None:
    """Frames of the same columns, one below another. Text like a formula gets an apostrophe."""
    for k, part in enumerate(parts):
        texts = [name for name, kind in part.dtypes.items() if kind.kind not in "biufmM"]
        part = part.copy(deep=False)
        for name in texts:
            column = part[name].astype(object)
            part[name] = column.map({cell: _as_text(cell) for cell in column.dropna().unique()})
        header = k == 0 and list(map(_as_text, part.columns))
        part.to_csv(file, mode="a" if k else "w", header=header, index=False, lineterminator="\n")
