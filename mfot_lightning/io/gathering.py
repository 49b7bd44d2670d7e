"""Turn the chosen rows and columns into a `Table`. Every format ends here, as data frames."""

from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells
from mfot_lightning.io.choosing import Choice, Heading
from mfot_lightning.io.request import Request, Table
from mfot_lightning.io.rows import names_of
from mfot_lightning.io.selection import Selection

if TYPE_CHECKING:
    from pandas import DataFrame


class _Numbers:
    """Reads cells as numbers. Text alone has a decimal mark, which its first evidence settles."""

    def __init__(self, heading: Heading, decimal: str | None) -> None:
        self.heading, self.decimal = heading, decimal if heading.is_untyped else ""

    @property
    def mark(self) -> str:
        return self.decimal or self.heading.usual_decimal

    def settle(self, block: "DataFrame") -> None:
        unclear: dict[str, tuple[int, str]] = {}
        for k, cell in enumerate(block.to_numpy().flat if self.decimal is None else ()):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                if mark := cells.decimal_mark(cell):
                    self.decimal = mark
                    return
                if cells.is_number(cell):
                    unclear.setdefault("." if "." in cell else ",", (k, cell))
        for mark, (k, cell) in unclear.items():
            if mark != self.heading.usual_decimal:
                row, i = divmod(k, block.shape[1])
                raise ProblemError(
                    f"{self.heading.place(block.columns[i], block.index[row])}: in {cell!r}, the "
                    f'{mark!r} may mark decimals or thousands. Pass decimal="." or decimal=",".'
                )
            self.decimal = mark

    def _one(self, cell: Any) -> float:
        if isinstance(cell, str):
            number = cells.parse(cell, "." if self.decimal is None else self.decimal)
            return np.nan if number is None else number
        is_real = isinstance(cell, int | float | Decimal | np.integer | np.floating)
        return float(cell) if is_real and not isinstance(cell, bool) else np.nan

    def _of_objects(self, given: np.ndarray) -> np.ndarray:
        with suppress(TypeError, ValueError):  # unless all is text that needs no tidying
            text = "\0".join(given.ravel().tolist())
            if "_" not in text and self.decimal != ",":
                return given.astype(np.float64)
            if "_" not in text and "." not in text:
                numbers = map(float, text.replace(",", ".").split("\0"))
                return np.fromiter(numbers, np.float64).reshape(given.shape)
        return np.frompyfunc(self._one, 1, 1)(given).astype(np.float64)

    def __call__(self, block: "DataFrame", weights: int | None) -> np.ndarray:
        """Finite numbers (n, k), of which the column of `weights` has no negative one."""
        import pandas as pd  # which is slow to load

        self.settle(block)
        is_real = np.array([kind.kind in "biuf" for kind in block.dtypes], bool)
        if is_real.all():
            values = np.array(block.to_numpy(np.float64, na_value=np.nan), order="C")
        else:
            values = np.empty(block.shape)
            values[:, is_real] = block.loc[:, is_real].to_numpy(np.float64, na_value=np.nan)
            values[:, ~is_real] = self._of_objects(block.loc[:, ~is_real].to_numpy(object))
        is_bad = ~np.isfinite(values) | ((values < 0) & np.asarray(block.columns == weights))
        if is_bad.any():
            row, i = divmod(int(is_bad.argmax()), block.shape[1])
            cell = "" if pd.isna(block.iat[row, i]) is True else str(block.iat[row, i])
            place = self.heading.place(block.columns[i], f"{block.index[row]!s:.60}")
            may_be_header = not self.heading.names and block.index[row] == self.heading.first_row
            hint = " If the row is the header, pass header=True." * bool(may_be_header)
            fault = cells.fault(cells.trimmed(cell), "." if self.decimal is None else self.decimal)
            raise ProblemError(f"{place}: {fault}, or delete the row.{hint}")
        return values


def gather(choice: Choice, parts: Iterable["DataFrame"], request: Request) -> Table:
    """From the table's parts in turn, whose columns are called by their positions in it."""
    import pandas as pd

    heading, dim, count = choice.heading, len(choice.coordinates), 0
    labels = choice.labels if request.labels else {}
    used = choice.coordinates + ([] if choice.weights is None else [choice.weights])
    timed = [] if choice.time is None else [choice.time]
    others = list(dict.fromkeys([*labels, *timed, *choice.where]))
    selection, read = Selection(choice), _Numbers(heading, request.decimal)
    blocks, rests = [], []
    for part in parts:
        if choice.where:
            read.settle(part[used])
            part = part[selection.by_value(part, read.mark)]
        checks.size(count := count + len(part), dim, heading.source)
        blocks.append(read(part[used], choice.weights))
        rests.append(part[others])
    values, rest = np.concatenate(blocks) if blocks[1:] else blocks[0], pd.concat(rests)
    if choice.where:
        kept = selection.by_spelling(rest, read.mark)
        values, rest = values[kept], rest[kept]
    times = rest[timed[0]] if timed else None
    if times is not None and heading.is_untyped:
        read.settle(times.drop_duplicates().to_frame())
        codes, found = cells.distinct(times)
        own = np.array([*(cells.value(each, read.mark) for each in found), None], object)
        times = pd.Series(own[codes], times.index)
    named = rest[list(labels)].set_axis(list(labels.values()), axis=1) if labels else rest[[]]
    if heading.is_untyped:  # whose index is the rows' numbers
        named = named.reset_index(drop=True).map(cells.tidied)
    return Table(
        points=torch.from_numpy(values)[:, :dim].contiguous(),
        names=choice.names,
        weights=None if choice.weights is None else torch.from_numpy(values[:, -1].copy()),
        times=times,
        labels=named if request.labels and (labels or not heading.is_untyped) else None,
        columns=choice.columns,
        index=None if heading.is_untyped else names_of(rest.index),
        row_numbers=rest.index.to_numpy() if heading.is_untyped else None,
    )
