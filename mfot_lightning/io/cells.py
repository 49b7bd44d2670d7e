"""Numbers as people and spreadsheets write them, and times such as "day 2" or "24h"."""

import math
import re

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError

_INVISIBLE = " \t\r\n\xa0\u202f\u2009\u200b\u200e\u200f\ufeff\x1a\0"
_GROUPING = " \xa0\u202f\u2009'\u2019"
_MISSING = re.compile(r"(?i)|na|n/a|nan|null|none|[-+]?inf(inity)?|[-.?\u2013]+|#N/A|#\S+[!?]|##+")
_TO_ASCII = {0x2212: "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}
FRACTION = re.compile(r"(?<![\w.,])\d+[.,]\d+(?![.,]?\d)")
_OTHER = {".": ",", ",": "."}
#: A column with more different values than this is no list of the times of snapshots.
_MOST = 1000
#: Nor is one with more than a few, unless each has so many rows on average.
_FEW, _ROWS_EACH = 20, 2
#: One number between two words. A dash is its sign only where it does not follow a letter.
_WORDED = re.compile(r"(\D*?)((?:(?<![^\W\d_])-)?\d+(?:\.\d+)?)(\D*)")


def _pattern(decimal: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER[decimal]}{_GROUPING}]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_TO_PYTHON = {d: str.maketrans(d, ".", _OTHER[d] + _GROUPING) for d in ".,"}


def at(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def heading(cell: str) -> str:
    """A column's name, without NumPy's mark on a header or pandas' stand-in for no name."""
    return re.sub(r"^#(?=.)|^Unnamed: \d+(\.\d+)?$", "", cell)


def trimmed(cell: str) -> str:
    return cell.strip(_INVISIBLE)


def parse(cell: str, decimal: str) -> float | None:
    """The finite number in a cell, under this decimal mark. Thousands may be grouped."""
    cell = trimmed(cell).translate(_TO_ASCII)
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or holds a mark such as NA in place of a number."""
    return _MISSING.fullmatch(trimmed(cell)) is not None


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves, if it is a number under only one of them."""
    marks = [mark for mark in ".," if parse(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def counts_rows(column: list[str]) -> bool:
    """Whether a column runs 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(column == [str(first + i) for i in range(len(column))] for first in (0, 1))


def mostly_numbers(column: list[str]) -> bool:
    return 3 * sum(map(is_number, column)) >= max(1, sum(map(bool, column)))


def is_words(column: list[str]) -> bool:
    """Whether a column is plainly text, and not numbers that were spoilt or left out."""
    numeric = (re.match(r"\W*\d", cell) or FRACTION.search(cell) for cell in column)
    return not any(numeric) and not all(map(is_missing, column))


def value(cell: object, decimal: str = ".") -> float | str:
    """The number in a cell, or else its text. Cells that mean the same have equal values."""
    number = parse(str(cell), decimal)
    return trimmed(str(cell)) if number is None else number


def fault(cell: str, decimal: str) -> str:
    """What is wrong with a cell that is no good as a coordinate or a weight, and the remedy."""
    if parse(cell, decimal) is not None:
        return f"the weight {cell} is negative. Make it zero or positive"
    if is_missing(cell):
        return f"the number is missing{f' ({cell!r})' if cell else ''}. Fill it in"
    if is_number(cell):
        return f"{cell!r} does not use the decimal mark {decimal!r}. Use one throughout"
    return f"{cell!r:.60} is not a number. Correct it"


def binned(values: np.ndarray, bins: int) -> np.ndarray:
    """Each row's time, replaced by the mean time of its quantile, to a few digits."""
    import pandas as pd  # which is slow to load

    bins = checks.count(bins, "bins", 2)
    times = pd.to_numeric(pd.Series(values), errors="coerce")
    if times.isna().any():
        raise ProblemError(
            f"bins needs times that are numbers; row {times.isna().argmax() + 1} has "
            f"{values[times.isna().argmax()]!r:.60}. Fill it in, or delete the row."
        )
    means = times.groupby(pd.qcut(times, bins, labels=False, duplicates="drop")).transform("mean")
    gap = np.diff(np.unique(means.fillna(times))).min(initial=1.0)
    return means.fillna(times).round(2 - math.floor(math.log10(gap))).to_numpy(object)


def times_of(values: np.ndarray) -> dict[float, float | str]:
    """Each time, in order, with the value that stands for it in the rows."""
    found = list(dict.fromkeys(values.tolist()))
    if len(found) > _MOST or len(found) > max(_FEW, len(values) / _ROWS_EACH):
        raise ProblemError(
            f"There are {len(found):,} different times in {len(values):,} rows, and a snapshot is "
            "many rows at one. If this is a pseudotime, group the rows with bins=5, say. "
            "Otherwise round the times, or name another column."
        )
    times: dict[float, float | str] = {}
    wording = None
    for value in found:
        if isinstance(value, str) and is_missing(value):
            raise ProblemError(
                f"The time of row {(values == value).argmax() + 1} of the data is missing. Fill "
                "it in, or delete the row."
            )
        worded = _WORDED.fullmatch(value) if isinstance(value, str) else None
        words = (worded[1], worded[3]) if worded else ("", "")
        if isinstance(value, str) and not worded or (wording := wording or words) != words:
            beside = f", beside {found[0]!r:.60}" if value != found[0] else ""
            raise ProblemError(
                f"A time is {value!r:.60}{beside}. Times must be numbers, or one number among the "
                'same words, as in "day 2" and "day 4". Give dates as a number of days.'
            )
        t = float(worded[2] if worded else value)
        if times.setdefault(t, value) != value:
            raise ProblemError(f"{times[t]!r} and {value!r} are one time; write it in one way.")
    return dict(sorted(times.items()))
