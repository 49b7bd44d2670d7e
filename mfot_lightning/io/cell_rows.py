"""Turn the rows of a text table or a sheet, whose cells are text, into points."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import compress, dropwhile, islice

import numpy as np
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, choosing
from mfot_lightning.io.delimiters import Row
from mfot_lightning.io.layout import Layout
from mfot_lightning.io.request import Request, Table

_CHUNK_CELLS = 2**15
_CHUNK_ROWS = 256  # more would outlive Python's youngest generation, and make it collect often
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


class _Converter:
    """Turns rows of cells into numbers. It settles the decimal mark at the first evidence."""

    def __init__(
        self, shape: Layout, choice: choosing.Choice, delimiter: str, decimal: str | None
    ) -> None:
        self.shape, self.delimiter, self.decimal = shape, delimiter, decimal
        self.source, self._place = choice.heading.source, choice.heading.place
        self.weights, self.where = choice.weights, choice.where
        self.used = choice.coordinates + ([] if self.weights is None else [self.weights])
        self.evidence = [*self.used, *self.where] + ([] if choice.time is None else [choice.time])
        #: The values in each column of `where`, for the error if no row is kept.
        self.seen: dict[int, set[float | str]] = {i: set() for i in self.where}

    def _settle_decimal(self, rows: list[Row]) -> None:
        unclear: dict[str, tuple[int, int, str]] = {}
        for number, row in rows:
            for i in self.evidence:
                if i < len(row) and ("." in row[i] or "," in row[i]):
                    if mark := cells.decimal_mark(row[i]):
                        self.decimal = mark
                        return
                    if cells.is_number(row[i]):
                        unclear.setdefault("." if "." in row[i] else ",", (number, i, row[i]))
        usual = "," if self.delimiter == ";" else "."
        for mark, (number, i, cell) in unclear.items():
            if mark != usual:
                raise ProblemError(
                    f"{self._place(i, number)}: in {cell!r}, the {mark!r} may mark decimals or "
                    'thousands. Pass decimal="." or decimal=",".'
                )
            self.decimal = usual

    def _cell(self, number: int, row: list[str], i: int) -> float:
        cell = cells.trimmed(cells.at(row, i))
        value = cells.parse(cell, self.decimal or ".")
        if value is not None and (i != self.weights or value >= 0):
            return value
        hint = " If the row is the header, pass header=True." * (number == self.shape.data[0][0])
        fault = cells.fault(cell, self.decimal or ".")
        raise ProblemError(
            f"{self._place(i, number)}: {fault}, or delete the row."
            + ("" if self.shape.names else hint)
        )

    def _row(self, number: int, row: list[str]) -> list[float]:
        if any(map(cells.trimmed, row[self.shape.width :])):
            raise ProblemError(
                f"{self.source}, row {number} has {len(row)} cells, but "
                f"{'the header has' if self.shape.names else 'the others have'} "
                f"{self.shape.width}. Look for a stray {self.delimiter!r} or a missing heading."
            )
        return [self._cell(number, row, i) for i in self.used]

    def _quickly(self, rows: list[Row]) -> np.ndarray | None:
        """The numbers, if the rows need no tidying and hold no fault."""
        if any(len(row) != self.shape.width for _, row in rows):
            return None
        text = "\0".join([row[i] for _, row in rows for i in self.used])
        if "_" in text or (self.decimal == "," and "." in text):
            return None
        with suppress(ValueError):
            text = text.replace(",", ".") if self.decimal == "," else text
            values = np.array(text.split("\0"), dtype=np.float64).reshape(len(rows), len(self.used))
            if np.isfinite(values).all() and (self.weights is None or values[:, -1].min() >= 0):
                return values
        return None

    def values(self, rows: list[Row], column: int) -> list[float | str]:
        texts = [cells.at(row, column) for _, row in rows]
        known = {text: cells.value(text, self.decimal or ".") for text in set(texts)}
        return [known[text] for text in texts]

    def __call__(self, rows: list[Row]) -> tuple[list[Row], np.ndarray]:
        """The rows that are kept, and their numbers."""
        if self.decimal is None:
            self._settle_decimal(rows)
        found = {i: self.values(rows, i) for i in self.where}
        for i, values in found.items():
            self.seen[i].update(values)
        if found:
            keep = (all(found[i][k] in self.where[i] for i in found) for k in range(len(rows)))
            rows = list(compress(rows, keep))
        if (numbers := self._quickly(rows)) is None:
            rows = [(number, row) for number, row in rows if any(map(cells.trimmed, row))]
            numbers = np.array([self._row(*row) for row in rows]).reshape(-1, len(self.used))
        return rows, numbers


def _chunks(rows: Iterator[Row], convert: _Converter) -> Iterator[tuple[list[Row], np.ndarray]]:
    number, last = 0, [""]
    size = max(1, _CHUNK_CELLS // convert.shape.width)
    while chunk := list(islice(rows, min(size, _CHUNK_ROWS) if convert.decimal else size)):
        kept, numbers = convert(chunk)
        yield kept, numbers
        number, last = kept[-1] if kept else (number, last)
    if _SUMMARY.fullmatch(cells.trimmed(last[0])):
        raise ProblemError(
            f"{convert.source}, row {number} is labelled {last[0]!r}, so it looks like a summary "
            "and not a point. Delete the row, or change its label."
        )


def read(
    rows: Iterator[Row],
    shape: Layout,
    request: Request,
    source: str,
    delimiter: str = ",",
    lines: int = 0,
) -> Table:
    """The rows from the first of the `shape`'s data on. `lines` counts the file's, if known."""
    first = shape.data[0][0]
    heading = choosing.Heading(
        source, shape.names, shape.width, shape.column, first, True, shape.from_comment
    )
    choice = choosing.choose(heading, request)
    dim, labelled = len(choice.coordinates), choice.labels if request.labels else {}
    checks.size(0 if choice.where else lines - first + 1, dim, source)
    convert = _Converter(shape, choice, delimiter, request.decimal)
    parts, times, labels, count = [], [], [], 0
    for kept, numbers in _chunks(dropwhile(lambda row: row[0] < first, rows), convert):
        checks.size(count := count + len(kept), dim, source)
        parts.append(numbers)
        if choice.time is not None:
            times += convert.values(kept, choice.time)
        if labelled:
            labels += [tuple(cells.trimmed(cells.at(row, i)) for i in labelled) for _, row in kept]
    if not count:
        raise choice.no_rows(convert.seen)
    values, frame = torch.from_numpy(np.concatenate(parts)), None
    if labelled:
        import pandas as pd  # which is slow to load

        frame = pd.DataFrame(labels, columns=list(labelled.values()))
    return Table(
        points=values[:, :dim].contiguous(),
        names=choice.names,
        weights=None if choice.weights is None else values[:, -1].clone(),
        times=None if choice.time is None else np.array(times, dtype=object),
        labels=frame,
        columns=choice.columns,
    )
