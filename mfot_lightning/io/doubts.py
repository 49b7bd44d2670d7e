"""Signs that a column of a table is not a coordinate."""

import re
from dataclasses import dataclass

import numpy as np

from mfot_lightning.io import cells

_ROW_LABELS = {"id", "index", "idx", "#", "no", "no.", "nr", "row", "frame"}
_WEIGHTS, _COUNTS = ("weight", "weights"), ("count", "counts", "frequency", "probability")
#: Words that begin or end the name of a column of labels, and of one of times.
_NAMING = {
    "id", "ids", "idx", "index", "barcode", "label", "cluster", "class", "group", "batch", "type",
    "sample", "samples", "replicate", "agent", "track", "donor", "leiden", "louvain", "clusters",
}  # fmt: skip
_TIMING = {
    "t", "time", "times", "timepoint", "timestamp", "date", "year", "month", "week", "day", "days",
    "hour", "hours", "frame", "step", "stage",
}  # fmt: skip
_WITH_UNIT = re.compile(r"\W*\d+( \D+|[a-z]{1,3}|\W+)?")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}:\d\d")
#: So many rows are not in order by chance, and so many not numbered by chance.
_ORDERED, _NUMBERED = 8, 5


@dataclass(frozen=True)
class Doubt:
    """Why a column may not be a coordinate.

    Attributes:
        refuses: whether that is too likely for a warning.
        is_label: whether it is then a label, which can be left out without more being said.
        is_unreadable: whether it holds no numbers, and so cannot be one.
    """

    reason: str
    refuses: bool = False
    is_label: bool = False
    is_unreadable: bool = False


def _numbers(column: list[str]) -> np.ndarray:
    found = (cells.parse(cell, cells.decimal_mark(cell) or ".") for cell in column)
    return np.array([number for number in found if number is not None])


def _is_discrete(x: np.ndarray) -> bool:
    """Whether the numbers are whole, or repeat, or advance by one step, as measurements do not."""
    steps = np.diff(x).round(9)
    is_even = len(x) >= _ORDERED and 2 * len(set(steps)) <= len(steps)
    return bool((x % 1 == 0).all()) or 2 * len(set(x)) <= len(x) or is_even


def _outer_words(name: str) -> set[str]:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", re.split(r"[(\[/]", name)[0])
    return {word.casefold() for word in words[:1] + words[-1:] if len(word) > 1 or not words[1:]}


def _unreadable(name: str, column: list[str]) -> Doubt:
    found = f"holds {column[0]!r:.40}" if column[0] else "is empty"
    is_named = _DATE.match(column[0]) or _outer_words(name) & (_NAMING | _TIMING)
    is_measured = any(cells.FRACTION.search(cell) or _WITH_UNIT.fullmatch(cell) for cell in column)
    is_label = bool(is_named) or not is_measured
    return Doubt(f"{found} where a number is needed", True, is_label, is_unreadable=True)


def _by_name(name: str, x: np.ndarray, has_weights: bool) -> Doubt | None:
    if not has_weights and name.casefold() in _WEIGHTS + _COUNTS:
        reason = f"may be the weights (then pass weights={name!r}), and not a coordinate"
        return Doubt(reason, refuses=name.casefold() in _WEIGHTS)
    if _outer_words(name) & _TIMING and _is_discrete(x):
        return Doubt(
            f"looks like a time, and may not be a coordinate (where={{{name!r}: {x[0]:.12g}}} "
            "keeps the rows of one time)",
            is_label=True,
        )
    if _outer_words(name) & _NAMING and (x % 1 == 0).all():
        return Doubt("looks like a label, and may not be a coordinate", is_label=True)
    return None


def on(
    samples: dict[int, list[str]], names: list[str] | None, has_weights: bool
) -> dict[int, Doubt]:
    """The doubts on columns, whose first cells are given by their positions."""
    numbers = {i: _numbers(column) for i, column in samples.items()}
    has_fractions, first = any((x % 1).any() for x in numbers.values()), min(samples, default=0)

    is_grid = any(name.casefold() in ("col", "column") for name in names or ())
    row_labels = _ROW_LABELS - {"row"} if is_grid else _ROW_LABELS

    def doubt(i: int) -> Doubt | None:
        column, x, name = samples[i], numbers[i], cells.at(names or [], i)
        if not len(x):
            return _unreadable(name, column)
        if len(samples) == 1:
            return None
        is_counter = len(column) >= _NUMBERED and cells.counts_rows(column)
        if (is_counter and not name and i == first) or name.casefold() in row_labels:
            return Doubt("looks like a row's label, and may not be a coordinate", True, True)
        if names and not name:
            return Doubt("has no heading, and may not be a coordinate", refuses=True)
        is_ordered = len(x) >= _ORDERED and (np.diff(x) >= 0).all() and x[0] < x[-1]
        if (found := _by_name(name, x, has_weights)) or not (is_ordered and has_fractions):
            return found
        reason = "holds whole numbers in order, as labels and times do, and may not be a coordinate"
        return None if (x % 1).any() else Doubt(reason, is_label=is_counter)

    return {i: found for i in samples if (found := doubt(i))}
