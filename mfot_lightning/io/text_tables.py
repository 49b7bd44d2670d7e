"""Read points from CSV and its relatives, as people really save them."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cell_rows, delimiters, files, layout
from mfot_lightning.io.request import Request, Table

_LONGEST_LINE = 2**22
#: How a compressed file begins, and what opens it.
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}


def _check_options(delimiter: Any, decimal: Any, encoding: Any) -> None:
    is_one = isinstance(delimiter, str) and re.fullmatch(r'[^\w"\r\n.+-]', delimiter)
    if delimiter is not None and not is_one:
        raise ProblemError(
            f'delimiter must be one character, such as ";" or "\\t"; got {delimiter!r}.'
        )
    if decimal not in (None, ".", ","):
        raise ProblemError(f'decimal must be "." or ","; got {decimal!r}.')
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
        if line.strip() and not delimiters.COMMENT.match(line):
            rows, size = rows + 1, size + len(line)
        if rows >= layout.FIRST_ROWS or (rows >= 12 and size > 50_000):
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


def _comment_above(head: list[str], delimiter: str) -> list[list[str]]:
    """The last leading comment, which may be a header, cut as the rows are and in other ways."""
    text = ""
    for line in filter(str.strip, head):
        if not delimiters.COMMENT.match(line):
            break
        text = line.lstrip("# ") if line[0] == "#" else text
    splits = []
    for mark in (delimiter, ",", " ") if text else ():
        with suppress(ProblemError):
            splits += [row for _, row in delimiters.split([text], mark, "")]
    return splits


def read(path: Path, request: Request) -> Table:
    request.allow(source := str(path), "header", "delimiter", "decimal", "encoding")
    _check_options(request.delimiter, request.decimal, request.encoding)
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
        delimiter = request.delimiter or delimiters.detect(head, request.decimal, source)
        rows = delimiters.split(chain(head, lines), delimiter, source)
        first = list(islice(rows, min(len(head), layout.FIRST_ROWS)))
        shape = layout.find(first, request.header, _comment_above(head, delimiter), source)
        return cell_rows.read(chain(first, rows), shape, request, source, delimiter, count)
