"""Read points from CSV and its relatives, as people really save them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells, columns, delimiters, files, layout
from mfot_lightning.io.delimiters import Row

_LONGEST_LINE = 2**22
_CHUNK_CELLS = 2**15
_CHUNK_ROWS = 256  # more would outlive Python's youngest generation, and make it collect often
_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


@dataclass
class _Converter:
    """Turns rows of cells into numbers. It settles the decimal mark at the first evidence."""

    source: str
    shape: layout.Layout
    used: list[int]
    weights: int | None
    delimiter: str
    decimal: str | None

    def _place(self, row: int, column: int) -> str:
        return layout.place(self.source, row, column, self.shape.names)

    def _settle_decimal(self, rows: list[Row]) -> None:
        unclear: dict[str, tuple[int, int, str]] = {}
        for number, row in rows:
            for i in self.used:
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
                    f"{self._place(number, i)}: in {cell!r}, the {mark!r} may mark decimals or "
                    'thousands. Pass decimal="." or decimal=",".'
                )
            self.decimal = usual

    def _cell(self, number: int, row: list[str], i: int) -> float:
        cell = cells.trimmed(row[i]) if i < len(row) else ""
        value = cells.parse(cell, self.decimal or ".")
        if value is not None and (i != self.weights or value >= 0):
            return value
        if value is not None:
            fault = f"the weight {cell} is negative. Make it zero or positive"
        elif cells.is_missing(cell):
            fault = f"the number is missing{f' ({cell!r})' if cell else ''}. Fill it in"
        elif cells.is_number(cell):
            fault = f"{cell!r} does not use the decimal mark {self.decimal!r}. Use one throughout"
        else:
            fault = f"{cell!r:.60} is not a number. Correct it"
        hint = " If the row is the header, pass header=True." * (number == self.shape.data[0][0])
        raise ProblemError(
            f"{self._place(number, i)}: {fault}, or delete the row."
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

    def __call__(self, rows: list[Row]) -> np.ndarray:
        if self.decimal is None:
            self._settle_decimal(rows)
        if (values := self._quickly(rows)) is not None:
            return values
        filled = [self._row(number, row) for number, row in rows if any(map(cells.trimmed, row))]
        return np.array(filled, dtype=np.float64).reshape(-1, len(self.used))


def _check_options(header: Any, delimiter: Any, decimal: Any, encoding: Any) -> None:
    if header is not None and not isinstance(header, bool):
        checks.count(header, "header (true, false or a row's number)")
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
        if rows >= 200 or (rows >= 12 and size > 50_000):
            break
    return head


def _line_count(path: Path) -> int:
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(2**24):
            feeds += block.count(b"\n")
            returns += 0 if feeds else block.count(b"\r")
    return feeds or returns


def _comment_above(head: list[str], delimiter: str) -> list[str]:
    """The cells of the last leading comment, where `numpy.savetxt` puts the header."""
    text = ""
    for line in filter(str.strip, head):
        if not delimiters.COMMENT.match(line):
            break
        text = line.lstrip("# ") if line[0] == "#" else text
    with suppress(ProblemError):
        for _, row in delimiters.split([text] if text else [], delimiter, ""):
            return row
    return []


def _chunks(rows: Iterator[Row], convert: _Converter) -> Iterator[np.ndarray]:
    number, last = 0, [""]
    size = max(1, _CHUNK_CELLS // convert.shape.width)
    while chunk := list(islice(rows, min(size, _CHUNK_ROWS) if convert.decimal else size)):
        yield convert(chunk)
        number, last = chunk[-1]
    if _SUMMARY.fullmatch(cells.trimmed(last[0])):
        raise ProblemError(
            f"{convert.source}, row {number} is labelled {last[0]!r}, so it looks like a summary "
            "and not a point. Delete the row, or change its label."
        )


def read(
    path: Path,
    chosen: Any,
    weights: Any,
    header: bool | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> columns.Table:
    _check_options(header, delimiter, decimal, encoding)
    source = str(path)
    with path.open("rb") as raw:
        start = raw.read(2**20)
    encoding = encoding or files.encoding_of(start)
    if re.search(r"[\0-\x08]", start[:512].decode(encoding, "replace").rstrip("\0")):
        raise ProblemError(f"{source} is not a text table; save it as CSV, TSV, .npy or .npz.")
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        lines = _lines(file, source)
        head = _head(lines) or ["\n"]
        delimiter = delimiter or delimiters.detect(head, decimal, source)
        rows = delimiters.split(chain(head, lines), delimiter, source)
        first = list(islice(rows, min(len(head), 200)))
        shape = layout.find(first, header, _comment_above(head, delimiter), source)
        where = (shape.names, shape.width, source)
        heavy = None if weights is None else columns.position(weights, *where)
        if chosen is None:
            checks.size(1, shape.width - 2, source)  # less an index and the weights, at most
            used = layout.coordinates(shape, heavy, source)
        else:
            used = columns.positions(chosen, *where)
        names = columns.names_of(used, shape.names, source)
        checks.size(_line_count(path) - shape.data[0][0] + 1, len(used), source)
        wanted = used if heavy is None else [*used, heavy]
        convert = _Converter(source, shape, wanted, heavy, delimiter, decimal)
        data = dropwhile(lambda row: row[0] < shape.data[0][0], chain(first, rows))
        values = torch.from_numpy(np.concatenate(list(_chunks(data, convert))))
    points = values[:, : len(used)].contiguous()
    return columns.Table(points, names, None if heavy is None else values[:, -1].clone())
