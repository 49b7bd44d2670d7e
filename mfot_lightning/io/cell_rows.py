"""Turn the rows of a text table or a sheet, whose cells are text, into points."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, dropwhile, islice
from statistics import mode

import numpy as np
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, choosing
from mfot_lightning.io.request import Request, Table

#: A row's number in the file, counting from 1, and its cells.
Row = tuple[int, list[str]]
#: The layout is found from at most so many rows.
FIRST_ROWS = 200
_BASE_UNIT = r"([kcmun\xb5\u03bc]?[msg]|px|min|h|deg|rad|\xb0C?)(\^?[23\xb2\xb3])?"
_UNIT = re.compile(rf"[(\[].*[)\]]|{_BASE_UNIT}(/{_BASE_UNIT})?|a\.u\.|%|[-\u2013]*")
_MISTYPED = re.compile(r"[-+]?\d*[.,]\d")
_CHUNK_CELLS = 2**15
_CHUNK_ROWS = 256  # more would outlive Python's youngest generation, and make it collect often
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


@dataclass(frozen=True)
class Layout:
    """The header's names (or None), the number of columns, and the first rows of data."""

    names: list[str] | None
    width: int
    data: list[Row]
    from_comment: bool = False

    def column(self, index: int) -> list[str]:
        return [cells.at(row, index) for _, row in self.data]


def _is_data(row: list[str], numeric: list[int]) -> bool:
    filled = [cell for i in numeric if (cell := cells.at(row, i))]
    has_number = any(cells.is_number(cell) or _MISTYPED.match(cell) for cell in filled)
    if len(row) == len(numeric) == 1 and cells.FRACTION.search(row[0]):
        return True  # in a lone column, nothing else tells a spoilt number from a heading
    return has_number or (bool(filled) and all(map(cells.is_missing, filled)))


def _is_header(row: list[str], numeric: list[int]) -> bool:
    if row[0] == "" and len(row) > 1 and cells.counts_rows(row[1:]):  # a data frame's defaults
        return row[1] == "0"
    names_all = all(cells.at(row, i) for i in numeric[1:] or numeric)
    return not _is_data(row, numeric) and (names_all or sum(map(bool, row)) > 1)


def _is_units(row: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, row))


def _search(rows: list[Row], numeric: list[int], wanted: bool) -> tuple[int | None, int]:
    """Which of the rows is the header, and which is the first of the data."""
    complete = (all(cells.is_number(cells.at(row, i)) for i in numeric) for _, row in rows)
    first = next((k for k, is_complete in enumerate(complete) if is_complete), len(rows) - 1)
    headers = [k for k in range(first) if wanted and _is_header(rows[k][1], numeric)]
    if not headers:
        return None, next(k for k, (_, row) in enumerate(rows) if _is_data(row, numeric))
    if (below := headers[-1] + 1) < first and _is_units(rows[below][1]):
        headers.append(below)  # dashes alone would pass for a point that is missing
    for k in headers:  # headings such as x and y are no title, so text below them is a fault
        is_units = k - 1 in headers and _is_units(rows[k][1])
        if not is_units and all(0 < len(cells.at(rows[k][1], i)) < 3 for i in numeric):
            headers = [k, k + 1] if k + 1 in headers and _is_units(rows[k + 1][1]) else [k]
            break
    is_units = len(headers) > 1 and _is_units(rows[headers[-1]][1])
    return headers[-2 if is_units else -1], headers[-1] + 1


def _refuse_numbered_header(data: list[Row], source: str) -> None:
    (number, first), rest = data[0], [cell for _, row in data[1:] for cell in row]
    if first[0] == "0" and cells.counts_rows(first) and rest and all(map(_MISTYPED.match, rest)):
        raise ProblemError(
            f"{source}, row {number}: {', '.join(first):.40} may be a point, or the numbers of the "
            "columns. Pass header=False for the first, or header=True for the second."
        )


def find_layout(
    rows: list[Row], header: bool | int | None, splits: list[list[str]], source: str
) -> Layout:
    """The layout of the first rows. `splits` are ways to cut the comment above them into cells."""
    if header is not None and not isinstance(header, bool):
        checks.count(header, "header (true, false or a row's number)")
    rows = [(number, [cells.trimmed(cell) for cell in row]) for number, row in rows]
    rows = [(number, row) for number, row in rows if any(row)]
    with_numbers = [row for _, row in rows if any(map(cells.is_number, row))]
    if not with_numbers:
        found = f"row {rows[-1][0]} is {rows[-1][1]!r:.80}" if rows else "it has only empty rows"
        raise ProblemError(
            f"{source} has no rows of numbers: {found}. Put one point in each row, with one "
            "number in each cell."
        )
    body = with_numbers[len(with_numbers) // 2 :]
    width = mode(len(row) for row in body)
    numeric = [i for i in range(width) if cells.mostly_numbers([cells.at(row, i) for row in body])]
    numeric = numeric or [i for i, cell in enumerate(body[-1]) if cells.is_number(cell)]
    at, start = _search(rows, numeric, wanted=header is not False)
    if header is True and at is None:
        at, start = start, start + 1
    elif header and header is not True:
        at = next((k for k, (number, _) in enumerate(rows) if number == header), len(rows))
        start = at + 1
    data = rows[start:]
    if not data:
        raise ProblemError(f"{source} has no header with data below it at header={header}.")
    if at is None:
        if header is None:
            for comment in splits:
                if len(comment) == width and not any(map(cells.is_number, comment)):
                    return Layout(list(map(cells.trimmed, comment)), width, data, from_comment=True)
            _refuse_numbered_header(data, source)
        return Layout(None, width, data)
    names = list(map(cells.heading, rows[at][1]))
    first = [row[0] for _, row in data]
    is_index = cells.counts_rows(first) or not cells.mostly_numbers(first)
    if len(names) == width - 1 and is_index and all(row[-1] for _, row in data):
        names = ["", *names]  # R writes no heading over its row names
    return Layout(names, len(names), data)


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
