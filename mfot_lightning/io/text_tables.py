"""Read points from CSV and its relatives, as people really save them."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, compress, islice, repeat
from pathlib import Path
from typing import Any, TextIO

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, choosing, files, sheets
from mfot_lightning.io.request import Request, Table
from mfot_lightning.io.sheets import COMMENT, Comment, Rows

_CANDIDATES = ("\t", ";", "|", ",", " ")
_END = "\x03end of file"
_LONGEST_LINE = 2**22
#: So many characters, and so many cells, are held as text at once.
_BLOCK, _CELLS_AT_ONCE = 2**20, 2**17
#: How a compressed file begins, and what opens it.
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}


def _rows(lines: Iterable[str], delimiter: str, has_quotes: bool = True) -> Iterator[list[str]]:
    """A delimiter of " " is any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    elif not has_quotes:  # and then this does the same, sooner
        return map(str.split, map(str.rstrip, lines, repeat("\r\n")), repeat(delimiter))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cut(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(_rows([line], delimiter), [])
    return []


def _has_breaks(text: str) -> bool:
    return "\n" in text or "\r" in text


def split(
    blocks: Iterable[list[str]], delimiter: str, has_quotes: bool, source: str, aside: list[Comment]
) -> Iterator[Rows]:
    """Blocks of lines as rows. Comments, and later lines of a quotation, are set `aside`."""
    done, begun, end = 0, 0, _END.replace(delimiter, "")

    def uncommented(block: list[str]) -> list[str]:
        nonlocal begun
        first, begun = begun + 1, begun + len(block)
        for k, line in enumerate(block if "#" in "".join(block) or first == 1 else ()):
            if COMMENT.match(line):
                splits = [_cut(line.lstrip("# "), mark) for mark in (delimiter, ",", " ")]
                aside.extend([Comment(first + k, splits)] * (line[0] == "#"))
                block[k] = ""
        return block

    lines = chain(chain.from_iterable(map(uncommented, blocks)), [end])
    reader, size = _rows(lines, delimiter, has_quotes), choosing.MOST_ROWS
    while True:
        rows: list[Sequence[str]] = []
        with suppress(csv.Error):  # tuples, which the garbage collector stops looking at
            rows.extend(islice(map(tuple, reader), size))
        texts = list(map("".join, rows))
        is_last = len(rows) < size or texts[-1].endswith(end)
        if is_last and texts[-1:] != [end]:  # an open quote has swallowed the end of the file
            number = done + len(rows) + (not texts or not texts[-1].endswith(end))
            raise ProblemError(
                f'{source}, row {number}: a quotation mark (") is never closed, or a cell is far '
                "too long. Correct that row."
            )
        for k, row in enumerate(rows if has_quotes and _has_breaks("".join(texts)) else ()):
            inner = [line for cell in row for line in re.split("\r\n?|\n", cell)[1:]]
            begun -= len(inner)
            aside += (Comment(done + 1 + k, [_cut(line, delimiter)], True) for line in inner)
        is_filled = cells.are_filled(texts[: len(texts) - is_last])
        yield Rows(done + 1 + is_filled.nonzero()[0], list(compress(rows, is_filled.tolist())))
        if is_last:
            return
        done += len(rows)
        size = max(1, _CELLS_AT_ONCE // max(1, *map(len, rows[-choosing.FEWEST_ROWS :])))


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


def _head(lines: TextIO) -> list[str]:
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


def _survey(path: Path) -> tuple[int, bool]:
    """How many lines it has, and whether any holds a quotation mark."""
    feeds, returns, has_quotes = 0, 0, False
    with _unpacked(path) as file:
        while block := file.read(_LONGEST_LINE):
            files.check_size(path, file.tell())
            if len(block) == _LONGEST_LINE and b"\n" not in block and b"\r" not in block:
                raise ProblemError(f"{path} has a line of over 4 MB; put one point in each row.")
            feeds += block.count(b"\n")
            returns += 0 if feeds else block.count(b"\r")
            has_quotes |= b'"' in block
    return feeds or returns, has_quotes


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
    count, has_quotes = _survey(path)
    with _unpacked(path) as raw, io.TextIOWrapper(raw, encoding, "replace", newline="") as file:
        head = _head(file) or ["\n"]
        delimiter = request.delimiter or detect_delimiter(head, request.decimal, source)
        comments: list[Comment] = []
        rest = iter(partial(file.readlines, _BLOCK), [])
        rows = split(chain([head], rest), delimiter, has_quotes, source, comments)
        return sheets.read(rows, request, source, delimiter, comments, count)
