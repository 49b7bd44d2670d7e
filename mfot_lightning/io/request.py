"""What is asked of a table, whatever its format: which columns and rows. And what comes of it."""

import unicodedata
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mfot_lightning.errors import ProblemError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame, Index


#: The options that only some formats take, and which those are.
FORMAT_OPTIONS = {
    "key": "an .npz file, a workbook or an AnnData",
    "header": "a text file or a workbook",
    "delimiter": "a text file",
    "decimal": "a text file",
    "encoding": "a text file",
}


def is_column(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def as_list(columns: Any) -> list[Any]:
    chosen = [columns] if is_column(columns) else columns
    try:
        chosen = list(chosen)
    except TypeError:
        chosen = []
    if not chosen or not all(map(is_column, chosen)):
        raise ProblemError(
            f"columns must be a list of names, or of positions counting from 0; got "
            f"{columns!r:.80}. In YAML, put quotes round a name such as 'no' or '1.5'."
        )
    return chosen


def folded(name: str) -> str:
    """Without case, spacing, or the apostrophe that keeps a name from being a formula."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().removeprefix("'").split())


def position(column: Any, names: list[str] | None, width: int, source: str) -> int:
    """Where one column is. A name's case and spacing matter only between similar names."""
    if not isinstance(column, str):
        if not -width <= column < width:
            raise ProblemError(
                f"{source} has no column {column}: it has {width}, counting from 0. "
                "Put quotes round a name that is a number."
            )
        return int(column) % width
    if names is None:
        raise ProblemError(
            f"{source} has no header, so there is no column {column!r}; choose columns by their "
            "positions, counting from 0. If a text file does have one, pass header=True."
        )
    found = [i for i, name in enumerate(names) if name == column]
    found = found or [i for i, name in enumerate(names) if folded(name) == folded(column)]
    if len(found) > 1:
        raise ProblemError(
            f"{source} has {len(found)} columns called {column!r}; choose one by its position: "
            f"{' or '.join(map(str, found))}."
        )
    if not found:
        garbled = "" if "".join(names).isascii() else " If those look garbled, pass encoding=."
        raise ProblemError(
            f"{source} has no column {column!r}.{suggestion(column, names)} Its columns "
            f"are {names!r:.400}.{garbled}"
        )
    return found[0]


def positions(columns: Any, names: list[str] | None, width: int, source: str) -> list[int]:
    chosen = [position(column, names, width, source) for column in as_list(columns)]
    if len(set(chosen)) < len(chosen):
        raise ProblemError(f"columns={columns!r:.80} names a column of {source} twice.")
    return chosen


@dataclass(frozen=True)
class Request:
    """`columns`, `where` and the format's options are those of `Samples`.

    Attributes:
        weights, time: the columns that hold each row's weight and time.
        dim, names: the number and the names of the coordinates, if a problem has fixed them.
        labels: whether to keep the columns that are not coordinates.
        guess: whether a column that looks like a label is taken for one, and columns with other
            names than `names` are taken in order, without asking.
    """

    columns: Any = None
    weights: Any = None
    where: Any = None
    time: Any = None
    key: Any = None
    header: bool | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dim: int | None = None
    names: tuple[str, ...] | None = None
    labels: bool = False
    guess: bool = False

    def allow(self, source: str, *options: str) -> None:
        """Refuse any other format's option, since it would have no effect on `source`."""
        for name, kind in FORMAT_OPTIONS.items():
            if name not in options and getattr(self, name) is not None:
                raise ProblemError(f"{name} applies to {kind}, and not to {source}; leave it out.")


@dataclass(frozen=True)
class Table:
    """The chosen rows, in their order.

    Attributes:
        points: the coordinates (n, d).
        names: their names, if all have one.
        weights, times: those columns (n,), if asked for. A time is a number, or else text.
        labels: the other columns, with a data frame's own index, if asked for.
        columns: what chooses these coordinates again, by name where a name is enough.
        index: the rows' names, if they come from a data frame or an AnnData.
    """

    points: Tensor
    names: tuple[str, ...] | None = None
    weights: Tensor | None = None
    times: np.ndarray | None = None
    labels: "DataFrame | None" = None
    columns: tuple[str | int, ...] | None = None
    index: "Index | None" = None
