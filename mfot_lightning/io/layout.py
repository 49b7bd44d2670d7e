"""Find the header and the data among the first rows of a text table."""

import re
from dataclasses import dataclass
from statistics import mode

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells
from mfot_lightning.io.delimiters import Row

_UNIT = re.compile(r"[(\[].*[)\]]|[kcmun\xb5]?m|px|s|kg|deg|\xb0|%|-|")
_MISTYPED = re.compile(r"[-+]?\d*[.,]\d")
_HOLDS_A_FRACTION = re.compile(r"(?<![\w.,])\d+[.,]\d+(?![.,]?\d)")
_LABELS = ("id", "index", "idx", "#", "no", "no.", "nr", "row", "frame")
_WEIGHTS = ("weight", "weights")


@dataclass(frozen=True)
class Layout:
    """The header's names (or None), the number of columns, and the first rows of data."""

    names: list[str] | None
    width: int
    data: list[Row]

    def column(self, index: int) -> list[str]:
        return [_cell(row, index) for _, row in self.data]


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _mostly_numbers(column: list[str]) -> bool:
    return 3 * sum(map(cells.is_number, column)) >= max(1, sum(map(bool, column)))


def _is_data(row: list[str], numeric: list[int]) -> bool:
    filled = [cell for i in numeric if (cell := _cell(row, i))]
    has_number = any(cells.is_number(cell) or _MISTYPED.match(cell) for cell in filled)
    if len(row) == len(numeric) == 1 and _HOLDS_A_FRACTION.search(row[0]):
        return True  # in a lone column, nothing else tells a spoilt number from a heading
    return has_number or (bool(filled) and all(map(cells.is_missing, filled)))


def _is_header(row: list[str], numeric: list[int]) -> bool:
    if row[0] == "" and len(row) > 1 and cells.counts_rows(row[1:]):  # a data frame's defaults
        return row[1] == "0"
    names_all = all(_cell(row, i) for i in numeric[1:] or numeric)
    return not _is_data(row, numeric) and (names_all or sum(map(bool, row)) > 1)


def _is_units(row: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, row))


def _is_words(column: list[str]) -> bool:
    """Whether a column is plainly text, and not numbers that were spoilt or left out."""
    numeric = (re.match(r"\W*\d", cell) or _HOLDS_A_FRACTION.search(cell) for cell in column)
    return not any(numeric) and not all(map(cells.is_missing, column))


def _search(rows: list[Row], numeric: list[int], wanted: bool) -> tuple[int | None, int]:
    """Which of the rows is the header, and which is the first of the data."""
    complete = (all(cells.is_number(_cell(row, i)) for i in numeric) for _, row in rows)
    first = next((k for k, is_complete in enumerate(complete) if is_complete), len(rows) - 1)
    headers = [k for k in range(first) if wanted and _is_header(rows[k][1], numeric)]
    if not headers:
        return None, next(k for k, (_, row) in enumerate(rows) if _is_data(row, numeric))
    for k in headers:  # headings such as x and y are no title, so text below them is a fault
        if all(0 < len(_cell(rows[k][1], i)) < 3 for i in numeric):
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


def find(rows: list[Row], header: bool | int | None, comment: list[str], source: str) -> Layout:
    """The layout of the first rows. `comment` is the last comment above them, split into cells."""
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
    numeric = [i for i in range(width) if _mostly_numbers([_cell(row, i) for row in body])]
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
        if header is None and len(comment) == width and not any(map(cells.is_number, comment)):
            return Layout([cells.trimmed(name) for name in comment], width, data)
        if header is None:
            _refuse_numbered_header(data, source)
        return Layout(None, width, data)
    names = [re.sub(r"^#(?=.)|^Unnamed: \d+$", "", name) for name in rows[at][1]]
    first = [row[0] for _, row in data]
    is_index = cells.counts_rows(first) or not _mostly_numbers(first)
    if len(names) == width - 1 and is_index and all(row[-1] for _, row in data):
        names = ["", *names]  # R writes no heading over its row names
    return Layout(names, len(names), data)


def coordinates(layout: Layout, weights: int | None, source: str) -> list[int]:
    """The columns to read when the user has chosen none: all but an index, blanks and words."""
    names = layout.names or [""] * layout.width
    used = [i for i, name in enumerate(names) if i != weights and (name or any(layout.column(i)))]
    if layout.names and len(used) > 1 and not names[used[0]]:
        index = layout.column(used[0])
        if all(map(str.isdigit, index)) or not _mostly_numbers(index):
            used = used[1:]
    used = [i for i in used if not _is_words(layout.column(i))] or used
    if [names[i].casefold() for i in used[:2]] == ["y", "x"]:
        raise ProblemError(
            f"{source} has its column y before x; state the order of the coordinates with "
            "columns=[...]."
        )

    def doubt(i: int) -> str | None:
        column, name = layout.column(i), names[i].casefold()
        if not any(map(cells.is_number, column)):
            found = f"holds {column[0]!r:.40}" if column[0] else "is empty"
            return f"{found} where a number is needed"
        if len(used) == 1:
            return None
        is_counter = not name and i == used[0] and len(column) > 4 and cells.counts_rows(column)
        if is_counter or name in _LABELS:
            return "looks like a row's label, and may not be a coordinate"
        if weights is None and name in _WEIGHTS:
            return f"may be a coordinate, or the weights (then pass weights={names[i]!r})"
        return "has no heading, and may not be a coordinate" if layout.names and not name else None

    doubts = {i: reason for i in used if (reason := doubt(i))}
    for i, reason in doubts.items():
        rest = [names[k] or k for k in used if k not in doubts]
        raise ProblemError(
            f"{place(source, layout.data[0][0], i, layout.names)} {reason}. Choose the coordinates"
            + (f", for example with columns={rest!r:.200}." if rest else " with columns=[...].")
        )
    return used


def place(source: str, row: int, column: int, names: list[str] | None) -> str:
    name = _cell(names or [], column)
    return f"{source}, row {row}, column " + (repr(name) if name else f"{column} (counting from 0)")
