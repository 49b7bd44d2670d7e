"""Split the lines of a text table into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells

#: A row's number in the file, counting from 1, and its cells.
Row = tuple[int, list[str]]

COMMENT = re.compile(r"#+( |\s*$)|sep=.\s*$")
_CANDIDATES = ("\t", ";", "|", ",", " ")
_END = "\x03end of file"


def split(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are neither comments nor empty. A delimiter of " " is any run of blanks."""

    def prepared() -> Iterator[str]:
        for line in lines:
            if line[0] in "#s" and COMMENT.match(line):
                yield ""
            else:
                yield line.replace("\t", " ").strip() if delimiter == " " else line
        yield _END.replace(delimiter, "")

    reader = csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True)
    number, end = 1, [_END.replace(delimiter, "")]
    with suppress(csv.Error):
        held: Row | None = None
        for row in reader:
            if held is not None:
                yield held
            if row == end:
                return
            held = (number, row) if any(row) else None
            last, number = number, reader.line_num + 1
        number = last  # an open quote has swallowed the end of the file
    raise ProblemError(
        f'{source}, row {number}: a quotation mark (") is never closed, or a cell is far too '
        "long. Correct that row."
    )


def _digits_read(lines: list[str], delimiter: str) -> tuple[int, bool]:
    """How many digits fall in cells that are numbers, and whether any line is split at all."""
    digits, splits = 0, False
    for line in lines:
        with suppress(ProblemError):
            for _, row in split([line], delimiter, ""):
                words = [cell for cell in row if not cells.is_number(cell)]
                if delimiter == " " and any(re.search(r"[,;|]", word) for word in words):
                    continue
                digits += sum(map(str.isdigit, "".join(row)))
                digits -= sum(map(str.isdigit, "".join(words)))
                splits |= len(row) > 1
    return digits, splits


def _commas_are_decimal(lines: list[str], source: str) -> bool:
    """Decide between two columns of whole numbers and one column with decimal commas."""
    numbers = [(i, line.strip()) for i, line in enumerate(lines) if cells.is_number(line)]
    above = [line.strip() for line in lines[: numbers[0][0]] if line.strip()]
    if above and "," in above[-1]:
        return False
    if any(re.search(r",0\d|^-0,", line) for _, line in numbers):
        return True
    seconds = [line.partition(",")[2] for _, line in numbers if "," in line]
    if len(set(map(len, seconds))) > 1 and any(second.endswith("0") for second in seconds):
        return False
    if above and re.fullmatch(r"\S+( ?[(\[].*)?", above[-1]):
        return True
    row, text = next((i + 1, line) for i, line in numbers if "," in line)
    raise ProblemError(
        f"{source}, row {row}: {text!r} may be two whole numbers, or one number with a decimal "
        'comma. Add a header row, or pass delimiter="," for the first or decimal="," for the '
        "second."
    )


def detect(lines: list[str], decimal: str | None, source: str) -> str:
    """The delimiter under which the first lines of a file hold the most numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0]):  # Excel's own convention
        return declared[1]
    filled = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    body = filled[len(filled) // 2 :]
    scores = {delimiter: _digits_read(body, delimiter) for delimiter in _CANDIDATES}
    best = max(_CANDIDATES, key=scores.__getitem__)
    if best == "," and all(cells.is_number(line) for line in body):
        is_decimal = decimal == "," if decimal else _commas_are_decimal(lines, source)
        return "\t" if is_decimal else ","
    return best
