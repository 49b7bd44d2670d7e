"""What is asked of a table, whatever its format, and what comes of it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mfot_lightning.errors import ProblemError

if TYPE_CHECKING:
    from pandas import DataFrame

#: The options that only some formats take, and which those are.
FORMAT_OPTIONS = {
    "key": "an .npz file, a workbook or an AnnData",
    "header": "a text file or a workbook",
    "delimiter": "a text file",
    "decimal": "a text file",
    "encoding": "a text file",
}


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
    """

    points: Tensor
    names: tuple[str, ...] | None = None
    weights: Tensor | None = None
    times: np.ndarray | None = None
    labels: "DataFrame | None" = None
    columns: tuple[str | int, ...] | None = None
