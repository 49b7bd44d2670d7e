"""Find the header and the data among the first rows of a text table."""

import re
from dataclasses import dataclass
from statistics import mode

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells
from mfot_lightning.io.delimiters import Row

#: The layout is found from at most so many rows.
FIRST_ROWS = 200
_BASE_UNIT = r"([kcmun\xb5\u03bc]?[msg]|px|min|h|deg|rad|\xb0C?)(\^?[23\xb2\xb3])?"
_UNIT = re.compile(rf"[(\[].*[)\]]|{_BASE_UNIT}(/{_BASE_UNIT})?|a\.u\.|%|[-\u2013]*")
_MISTYPED = re.compile(r"[-+]?\d*[.,]\d")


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


def find(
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
