"""Find the table in a text file or a sheet: below any title, with or without a header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from statistics import mode
from typing import TYPE_CHECKING, Any

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, warn
from mfot_lightning.io import cells, choosing
from mfot_lightning.io.gathering import gather
from mfot_lightning.io.request import UNIT, Request, Table

if TYPE_CHECKING:
    from pandas import DataFrame

#: A row's number, as a spreadsheet has it, and its cells. Those of a workbook have types.
Row = tuple[int, Sequence[Any]]
COMMENT = re.compile(r"#+( |\s*$)|sep=.\s*$")
_UNIT = re.compile(rf"{UNIT}|a\.u\.|%|[-=\u2013]*")
_MISTYPED = re.compile(r"[-+]?\d*[.,]\d")
#: So many rows of fractions do not follow a row of whole numbers by chance.
_TELLING = 3
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


@dataclass(frozen=True)
class Rows:
    """Some rows that are not empty: their `numbers` (n,) and their `cells`."""

    numbers: np.ndarray
    cells: list[Sequence[Any]]

    def __iter__(self) -> Iterator[Row]:
        return zip(self.numbers.tolist(), self.cells, strict=True)


@dataclass(frozen=True)
class Comment:
    """A line of text that is no row, at the row of this `number`.

    It begins with #, or it `is_quoted` as a part of a cell. `splits` cut it into cells: first as
    the rows are cut, and then in other ways.
    """

    number: int
    splits: list[list[str]]
    is_quoted: bool = False


@dataclass(frozen=True)
class Layout:
    """The header's names (or None), the columns' count, those with numbers, and the first data."""

    names: list[str] | None
    width: int
    numeric: list[int]
    data: list[Row]
    from_comment: bool = False

    def column(self, index: int) -> list[str]:
        return [cells.at(row, index) for _, row in self.data]


def _is_data(row: Sequence[str], numeric: list[int]) -> bool:
    filled = [cell for i in numeric if (cell := cells.at(row, i))]
    has_number = any(cells.is_meant_as_number(cell) or _MISTYPED.match(cell) for cell in filled)
    if len(row) == len(numeric) == 1 and cells.FRACTION.search(row[0]):
        return True  # in a lone column, nothing else tells a spoilt number from a heading
    return has_number or (bool(filled) and all(map(cells.is_missing, filled)))


def _is_header(row: Sequence[str], numeric: list[int]) -> bool:
    if row[0] == "" and len(row) > 1 and cells.counts_rows([*row[1:]]):  # a data frame's defaults
        return row[1] == "0"
    names_all = all(cells.at(row, i) for i in numeric[1:] or numeric)
    return not _is_data(row, numeric) and (names_all or sum(map(bool, row)) > 1)


def _is_units(row: Sequence[str]) -> bool:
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


def _doubt_first_row(data: list[Row], numeric: list[int], source: str) -> None:
    """Names may be numbers too, such as years. They rise, and are unlike the numbers below."""
    number, first = data[0][0], [cells.at(data[0][1], i) for i in numeric]
    rest = [[cells.at(row, i) for i in numeric] for _, row in data[1:]]
    if not rest or not all(map(cells.is_number, chain(first, *rest))):
        return
    top, *below = (np.array([cells.value(cell) for cell in row], float) for row in (first, *rest))
    is_whole = all(map(str.isdecimal, first)) and all(map(_MISTYPED.match, chain(*rest)))
    is_far = (abs(top - np.median(below, 0)) > len(rest) * np.ptp(below, axis=0)).all()
    text = (
        f"{source}, row {number}: {', '.join(first):.40} may be a point, or the names of the "
        "columns. Pass header=False for the first, or header=True for the second."
    )
    if is_whole and first[0] == "0" and cells.counts_rows(first):
        raise ProblemError(text)
    if (np.diff(top) > 0).all() and len(rest) >= _TELLING and (is_whole or is_far):
        warn(f"{text} It is taken as a point.")


def _names_in(comments: list[list[list[str]]], width: int) -> list[str] | None:
    """From the last comment that holds no units. Each is given cut into cells in several ways."""
    worded = [splits for splits in comments if not any(map(_is_units, splits))]
    for row in worded[-1] if worded else ():
        if len(row) == width and not any(map(cells.is_number, row)):
            return list(map(cells.trimmed, row))
    return None


def find_layout(
    rows: list[Row], header: bool | int | None, comments: Sequence[Comment], source: str
) -> Layout:
    """The layout of the first rows."""
    if header is not None and not isinstance(header, bool):
        checks.count(header, "header (true, false or a row's number)")
    rows = [(number, [cells.trimmed(str(cell)) for cell in row]) for number, row in rows]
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
        above = [each.splits for each in comments if each.number < data[0][0]]
        if header is None and (names := _names_in(above, width)):
            return Layout(names, width, numeric, data, from_comment=True)
        if header is None:
            _doubt_first_row(data, numeric, source)
        return Layout(None, width, numeric, data)
    names = [cells.heading(re.sub("^#(?=.)", "", name)) for name in rows[at][1]]  # NumPy's mark
    first = [row[0] for _, row in data]
    is_index = cells.counts_rows(first) or not cells.mostly_numbers(first)
    if len(names) == width - 1 and is_index and all(row[-1] for _, row in data):
        names = ["", *names]  # R writes no heading over its row names
    return Layout(names, len(names), numeric, data)


def _parts(
    blocks: Iterator[Rows], shape: Layout, source: str, delimiter: str
) -> Iterator["DataFrame"]:
    import pandas as pd  # which is slow to load

    for given in blocks:
        first = np.searchsorted(given.numbers, shape.data[0][0])
        if not (chunk := Rows(given.numbers[first:], given.cells[first:])).cells:
            continue
        index = pd.Index(chunk.numbers, name=cells.ROW_NUMBER)
        part = pd.DataFrame(chunk.cells, index, dtype=object)
        for number, row in chunk if part.shape[1] > shape.width else ():
            if any(cells.trimmed(str(cell)) for cell in row[shape.width :]):
                raise ProblemError(
                    f"{source}, row {number} has {len(row)} cells, but "
                    f"{'the header has' if shape.names else 'the others have'} "
                    f"{shape.width}. Look for a stray {delimiter!r} or a missing heading."
                )
        yield part.reindex(columns=range(shape.width))
        number, label = chunk.numbers[-1], chunk.cells[-1][0]
    if _SUMMARY.fullmatch(cells.trimmed(str(label))):
        raise ProblemError(
            f"{source}, row {number} is labelled {label!r}, so it looks like a summary and not a "
            "point. Delete the row, or change its label."
        )


def _warn_of_lost_rows(comments: Sequence[Comment], shape: Layout, source: str) -> None:
    """A row of data passes for a comment if its label begins with #, or if a quote holds it."""
    lost = [
        each.number
        for each in comments
        if (each.is_quoted or shape.numeric[0] > 0)
        and any(
            len(row) == shape.width
            and all(cells.is_number(cells.at(row, i)) for i in shape.numeric)
            for row in each.splits[:1]
        )
    ]
    if lost:
        warn(
            f'{source} has {len(lost):,} lines that look like data, but begin with "# " or lie '
            f"between quotation marks, from row {lost[0]} on. They are left out. To keep them, put "
            "quotes round a label that begins with #, and close each quotation on its own line."
        )


def read(
    blocks: Iterator[Rows],
    request: Request,
    source: str,
    delimiter: str = ",",
    comments: Sequence[Comment] = (),
    lines: int = 0,
) -> Table:
    """From a table's rows, in blocks. `comments` grows as they are read.

    `lines` counts the file's, if that is known.
    """
    seen: list[Rows] = []
    for block in blocks:
        seen.append(block)
        if sum(len(each.cells) for each in seen) >= choosing.MOST_ROWS:
            break
    head = list(islice(chain(*seen), choosing.MOST_ROWS))
    head = head[: choosing.rows_to_look_at(max((len(row) for _, row in head), default=1))]
    shape = find_layout(head, request.header, comments, source)
    first, usual = shape.data[0][0], "," if delimiter == ";" else "."
    heading = choosing.Heading(
        source, shape.names, shape.width, shape.column, first, True, shape.from_comment, usual
    )
    choice = choosing.choose(heading, request)
    checks.size(0 if choice.where else lines - first + 1, len(choice.coordinates), source)
    table = gather(choice, _parts(chain(seen, blocks), shape, source, delimiter), request)
    _warn_of_lost_rows(comments, shape, source)
    return table
