"""Read points from CSV and its relatives, as people really save them."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, choosing, files, sheets
from mfot_lightning.io.request import Request, Table
from mfot_lightning.io.sheets import COMMENT, Comment, Row

_CANDIDATES = ("\t", ";", "|", ",", " ")
_END = "\x03end of file"
_LONGEST_LINE = 2**22
#: How a compressed file begins, and what opens it.
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    """A delimiter of " " is any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cut(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(_reader([line], delimiter), [])
    return []


def split(lines: Iterable[str], delimiter: str, source: str, aside: list[Comment]) -> Iterator[Row]:
    """The rows that are not empty. Comments, and later lines of a quotation, are set `aside`."""
    number, read, end = 0, 0, _END.replace(delimiter, "")

    def uncommented(line: str) -> str:
        if not COMMENT.match(line):
            return line
        if line[0] == "#":
            marks = (delimiter, ",", " ")
            aside.append(Comment(number + 1, [_cut(line.lstrip("# "), mark) for mark in marks]))
        return ""

    kept = (uncommented(line) if line[0] in "#s" else line for line in lines)
    reader = _reader(chain(kept, [end]), delimiter)
    with suppress(csv.Error):
        for row in reader:
            if (text := "".join(row)).endswith(end):
                if text == end:
                    return
                break  # an open quote has swallowed the end of the file
            number, read = number + 1, read + 1
            if reader.line_num > read:
                read, inner = reader.line_num, delimiter.join(row).splitlines()[1:]
                aside += (Comment(number, [_cut(line, delimiter)], True) for line in inner)
            if text[-1:].isalnum() or cells.trimmed(text):
                yield number, tuple(row)  # which the garbage collector stops looking at
    raise ProblemError(
        f'{source}, row {number + 1}: a quotation mark (") is never closed, or a cell is far too '
        "long. Correct that row."
    )


def _digits_read(lines: list[str], delimiter: str) -> tuple[int, bool]:
    """How many digits fall in cells that are numbers, and whether any line is split at all."""
    digits, splits = 0, False
    for line in lines:
        row = _cut(line, delimiter)
        words = [cell for cell in row if not cells.is_number(cell)]
        if delimiter == " " and any(re.search(r"[,;|]", word) for word in words):
            continue
        digits += sum(map(str.isdigit, "".join(row))) - sum(map(str.isdigit, "".join(words)))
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


def _has_tabs_throughout(lines: list[str], body: list[str]) -> bool:
    """Whether tabs part a header and every row alike, so that blanks lie within cells."""
    header = _cut(next((line for line in lines if "\t" in line), ""), "\t")
    is_even = all(len(_cut(line, "\t")) == len(header) for line in body)
    return bool(header) and is_even and not any(re.match(r"\W*\d", cell) for cell in header)


def detect_delimiter(lines: list[str], decimal: str | None, source: str) -> str:
    """The delimiter under which the first lines of a file hold the most numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0]):  # Excel's own convention
        return declared[1]
    filled = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    body = filled[len(filled) // 2 :]
    scores = {delimiter: _digits_read(body, delimiter) for delimiter in _CANDIDATES}
    best = max(_CANDIDATES, key=scores.__getitem__)
    if best == " " and _has_tabs_throughout(lines, body):
        return "\t"
    if best == "," and all(cells.is_number(line) for line in body):
        is_decimal = decimal == "," if decimal else _commas_are_decimal(lines, source)
        return "\t" if is_decimal else ","
    return best


def _check_options(delimiter: Any, encoding: Any) -> None:
    is_one = isinstance(delimiter, str) and re.fullmatch(r'[^\w"\r\n.+-]', delimiter)
    if delimiter is not None and not is_one:
        raise ProblemError(
            f'delimiter must be one character, such as ";" or "\\t"; got {delimiter!r}.'
        )
    try:
        codecs.lookup(encoding or "utf-8")
        "".encode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise ProblemError(f"encoding {encoding!r} is unknown; try utf-8 or cp1250.") from None


def _lines(file: TextIO, source: str) -> Iterator[str]:
    for line in iter(partial(file.readline, _LONGEST_LINE), ""):
        if len(line) == _LONGEST_LINE:
            raise ProblemError(f"{source} has a line of over 4 MB; put one point in each row.")
        yield line


def _head(lines: Iterator[str]) -> list[str]:
    """Enough lines to see the layout, however many comments or columns there are."""
    head: list[str] = []
    rows = size = 0
    for line in lines:
        head.append(line)
        if line.strip() and not COMMENT.match(line):
            rows, size = rows + 1, size + len(line)
        if rows >= choosing.MOST_ROWS or (rows >= choosing.FEWEST_ROWS and size > 50_000):
            break
    return head


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((each for mark, each in _PACKED.items() if re.match(mark, start)), io)
    try:
        with opener.open(path, "rb") as file:
            yield file
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ProblemError(f"{path} is damaged or cut short ({error}); save it again.") from None


def _line_count(path: Path) -> int:
    feeds = returns = 0
    with _unpacked(path) as file:
        while block := file.read(2**24):
            files.check_size(path, file.tell())
            feeds += block.count(b"\n")
            returns += 0 if feeds else block.count(b"\r")
    return feeds or returns


def read(path: Path, request: Request) -> Table:
    request.allow(source := str(path), "header", "delimiter", "decimal", "encoding")
    _check_options(request.delimiter, request.encoding)
    with _unpacked(path) as raw:
        start = raw.read(2**20)
    encoding = request.encoding or files.encoding_of(start)
    if re.search(r"[\0-\x08]", start[:512].decode(encoding, "replace").rstrip("\0")):
        raise ProblemError(
            f"{source} is not a text table; save it as CSV, .xlsx, .parquet, .h5ad, .npy or .npz. "
            "For a picture, use ImageDensity."
        )
    count = _line_count(path)
    with _unpacked(path) as raw, io.TextIOWrapper(raw, encoding, "replace", newline="") as file:
        lines = _lines(file, source)
        head = _head(lines) or ["\n"]
        delimiter = request.delimiter or detect_delimiter(head, request.decimal, source)
        comments: list[Comment] = []
        rows = split(chain(head, lines), delimiter, source, comments)
        return sheets.read(rows, request, source, delimiter, comments, count)
