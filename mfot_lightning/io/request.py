"""What is asked of a table, whatever its format: which columns and rows. And what comes of it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mfot_lightning.errors import ProblemError, suggestion

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series


#: The options that only some formats take, and which those are.
FORMAT_OPTIONS = {
    "key": "an .npz file, a workbook or an AnnData",
    "header": "a text file or a workbook",
    "delimiter": "a text file",
    "decimal": "a text file or a workbook",
    "encoding": "a text file",
}
_BASE_UNIT = r"([kcmun\xb5\u03bc]?[msg]|px|min|h|deg|rad|\xb0[Cc]?)(\^?[23\xb2\xb3])?"
UNIT = rf"[(\[].*[)\]]|{_BASE_UNIT}(/{_BASE_UNIT})?"
#: After a blank or a _, only a length counts as a unit: x_min is not x.
_UNIT_AFTER = re.compile(rf"(?<=\S)(( ?(?=[(\[])| in | ?/ ?)({UNIT})|[ _]([kcmun\u03bc]?m|px))$")


def is_column(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def flat_name(key: Any) -> Any:
    """The levels of a name in a MultiIndex, joined: ("pos", "x") is "pos_x"."""
    return "_".join(filter(None, map(str, key))) if isinstance(key, tuple) else key


def as_list(columns: Any) -> list[Any]:
    chosen = [columns] if is_column(columns) else columns
    try:
        chosen = list(map(flat_name, chosen))
    except TypeError:
        chosen = []
    if not chosen or not all(map(is_column, chosen)):
        raise ProblemError(
            f"columns must be a list of names, or of positions counting from 0; got "
            f"{columns!r:.80}. In YAML, put quotes round a name such as 'no' or '1.5'."
        )
    return chosen


def folded(name: str) -> str:
    """Without case, spacing, NumPy's #, or the apostrophe that keeps it from being a formula."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("'#").split())


def stem(name: str) -> str:
    """A folded name without its unit, as in "x (m)", "x/m" or "x_m"."""
    return _UNIT_AFTER.sub("", folded(name))


def _named(column: str, names: Sequence[str]) -> list[int]:
    """A name's case and spacing matter only between similar names. One may lack its unit."""
    if column in names:
        return [i for i, name in enumerate(names) if name == column]
    own, wanted = list(map(folded, names)), folded(column)
    found = [i for i, name in enumerate(own) if name == wanted]
    return found or [
        i for i, name in enumerate(own) if wanted == stem(name) or name == stem(wanted)
    ]


def order_of(wanted: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where each of the `wanted` is among as many `names`, if they are the same in some order."""
    if tuple(wanted) == tuple(names):
        return list(range(len(names)))
    found = [_named(name, names) for name in wanted]
    order = [each[0] for each in found if len(each) == 1]
    return order if sorted(order) == list(range(len(names))) == list(range(len(wanted))) else None


def are_misplaced(wanted: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a name would stand for another coordinate, if the two were paired in order."""
    first, second = list(map(stem, wanted)), list(map(stem, names))
    shared = set(first) & set(second)
    is_moved = any(a != b and {a, b} & shared for a, b in zip(first, second, strict=False))
    own, other = list(map(folded, wanted)), list(map(folded, names))
    return is_moved or (own != other and sorted(own) == sorted(other))


def position(column: Any, names: list[str] | None, width: int, source: str) -> int:
    """Where one column is. A number is a position, unless only a name can be meant."""
    if not isinstance(column, str) and column >= width and str(column) in (names or ()):
        column = str(column)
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
    if len(found := _named(column, names)) > 1:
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

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ProblemError(f'decimal must be "." or ","; got {self.decimal!r}.')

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
        weights, times: those columns (n,), if asked for.
        labels: the other columns, with a data frame's own index, if asked for.
        columns: what chooses these coordinates again, by name where a name is enough.
        index: the rows' names, if they come from a data frame or an AnnData.
        row_numbers: those that a spreadsheet gives the rows, if they come from a sheet or text.
        file: the name of the file that it was read from.
    """

    points: Tensor
    names: tuple[str, ...] | None = None
    weights: Tensor | None = None
    times: "Series | None" = None
    labels: "DataFrame | None" = None
    columns: tuple[str | int, ...] | None = None
    index: "Index | None" = None
    row_numbers: np.ndarray | None = None
    file: str | None = None

    def at(self, rows: np.ndarray) -> "Table":
        """Only the rows of this mask."""
        by_row = ("points", "weights", "times", "labels", "index", "row_numbers")
        return replace(self, **{k: x[rows] for k in by_row if (x := getattr(self, k)) is not None})
