"""What one cell holds: a number as people and spreadsheets write it, a date, or text."""

import datetime
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

_INVISIBLE = " \t\r\n\xa0\u202f\u2009\u200b\u200e\u200f\ufeff\x1a\0"
_GROUPING = " \xa0\u202f\u2009'\u2019"
_MISSING = re.compile(r"(?i)|na|n/a|nan|null|none|[-+]?inf(inity)?|[-.?\u2013]+|#N/A|#\S+[!?]|##+")
_TO_ASCII = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}
FRACTION = re.compile(r"(?<![\w.,])\d+[.,]\d+(?![.,]?\d)")
_OTHER = {".": ",", ",": "."}
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\S+)?")
_DURATIONS = (datetime.timedelta, np.timedelta64)
_LONGEST_WHOLE = 40  # digits, more than any id has
#: What the index of a sheet's rows is called.
ROW_NUMBER = "row number"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)" if grouping else r"\d+"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


#: By decimal mark. With none, a number is as programs write it.
_PATTERNS = {d: _pattern(d, _OTHER[d] + _GROUPING) for d in ".,"} | {"": _pattern(".", "")}
_TO_PYTHON = {d: str.maketrans(d, ".", _OTHER[d] + _GROUPING) for d in ".,"}


def at(row: Sequence[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def heading(cell: str) -> str:
    """A column's name, without pandas' stand-in for no name."""
    return re.sub(r"^Unnamed: \d+(\.\d+)?$", "", trimmed(cell))


def trimmed(cell: str) -> str:
    return cell.strip(_INVISIBLE)


def are_filled(texts: list[str]) -> np.ndarray:
    """Which hold more than what is invisible."""
    if min(texts, default="") >= "!" and max(texts) < "\xa0":  # each begins with what is visible
        return np.ones(len(texts), bool)
    return np.array([bool(trimmed(text)) for text in texts], bool)


def tidied(cell: Any) -> Any:
    return trimmed(cell) if isinstance(cell, str) else cell


def parse(cell: str, decimal: str) -> float | None:
    """The finite number in a cell, under this decimal mark. Thousands may be grouped."""
    cell = trimmed(cell).translate(_TO_ASCII)
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[decimal or "."]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or holds a mark such as NA in place of a number."""
    return _MISSING.fullmatch(trimmed(cell)) is not None


def is_blank(value: Any) -> bool:
    return isinstance(value, str) and is_missing(value)


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves, if it is a number under only one of them."""
    marks = [mark for mark in ".," if parse(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def counts_rows(column: list[str]) -> bool:
    """Whether a column runs 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(column == [str(first + i) for i in range(len(column))] for first in (0, 1))


def is_meant_as_number(cell: str) -> bool:
    """Also if it is written in a way that is refused, such as (0.5) or 0.5-."""
    return is_number(cell) or re.fullmatch(r"\W*\d+[.,]\d+\W*", cell) is not None


def mostly_numbers(column: list[str]) -> bool:
    return 3 * sum(map(is_meant_as_number, column)) >= max(1, sum(map(bool, column)))


def is_words(column: list[str]) -> bool:
    """Whether a column is plainly text, and not numbers that were spoilt or left out."""
    numeric = (re.match(r"\W*\d", cell) or FRACTION.search(cell) for cell in column)
    return not any(numeric) and not all(map(is_missing, column))


def value(cell: Any, decimal: str = ".") -> Any:
    """A number, a `Timestamp`, or else text. Cells that mean the same have equal values.

    `decimal` is for text that does not show its own mark.
    """
    import pandas as pd  # which is slow to load

    text = trimmed(str(pd.Timedelta(cell) if isinstance(cell, _DURATIONS) else cell))
    if text.isdecimal() and len(text) < _LONGEST_WHOLE:
        return int(text)  # which a float might round
    number = parse(text, (decimal_mark(text) or decimal) if isinstance(cell, str) else "")
    if number is None and _TIMESTAMP.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return text if number is None else number


def distinct(column: Any) -> tuple[np.ndarray, Any]:
    """The place of each of a Series' cells among the different ones, or -1 if it is missing."""
    try:
        codes, found = column.factorize()
    except TypeError:  # lists, which have no hash
        codes, found = column.astype(str).factorize()
    return codes, np.asarray(found) if np.asarray(found).dtype.kind in "iuf" else list(found)


def row_called(index: Any, row: int) -> str:
    """As a spreadsheet numbers it, by its name, or else by its position."""
    is_counted = index.name != ROW_NUMBER and index.dtype.kind in "iu" and index[row] == row
    return f"row {index[row]!s:.60}{' (counting from 0)' * bool(is_counted)}"


def fault(cell: str, decimal: str) -> str:
    """What is wrong with a cell that is no good as a coordinate or a weight, and the remedy."""
    if parse(cell, decimal) is not None:
        return f"the weight {cell} is negative. Make it zero or positive"
    if is_missing(cell):
        return f"the number is missing{f' ({cell!r})' if cell else ''}. Fill it in"
    if is_number(cell) and decimal:
        return f"{cell!r} does not use the decimal mark {decimal!r}. Use one throughout"
    return f"{cell!r:.60} is not a number. Correct it"
