"""One set of rules on which columns are coordinates, for files and data frames alike."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, warn
from mfot_lightning.io import cells
from mfot_lightning.io.request import (
    Request,
    are_misplaced,
    flat_name,
    folded,
    is_column,
    position,
    positions,
    stem,
)

_ROW_LABELS = {"id", "index", "idx", "#", "no", "no.", "nr", "row", "frame"}
_WEIGHTS, _COUNTS = ("weight", "weights"), ("count", "counts", "frequency", "probability")
#: Words that begin or end the name of a column of labels, and of one of times.
_NAMING = {
    "id", "ids", "idx", "index", "barcode", "label", "cluster", "class", "group", "batch", "type",
    "sample", "samples", "replicate", "agent", "track", "donor", "leiden", "louvain", "clusters",
    "subject", "participant", "patient", "person", "pid", "particle",
}  # fmt: skip
_TIMING = {
    "t", "time", "times", "timepoint", "timestamp", "date", "year", "month", "week", "day", "days",
    "hour", "hours", "frame", "step", "stage",
}  # fmt: skip
_WITH_UNIT = re.compile(r"\W*\d+( \D+|[a-z]{1,3}|\W+)?")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}:\d\d")
#: So many rows are not whole or in order by chance, and so many not numbered by chance.
_ORDERED, _NUMBERED = 8, 5
#: The rules see about so many cells, in between so few and so many rows.
_CELLS, FEWEST_ROWS, MOST_ROWS = 5000, 12, 200


def rows_to_look_at(width: int) -> int:
    return max(FEWEST_ROWS, min(MOST_ROWS, _CELLS // max(1, width)))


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


def _mostly_words(column: list[str]) -> Doubt:
    number, word = (next(filter(test, column)) for test in (cells.is_number, _is_word))
    reason = f"holds words such as {word!r:.40} and also the number {number}, so it may be a label"
    return Doubt(reason, refuses=True, is_label=True, is_unreadable=True)


def _is_word(cell: str) -> bool:
    return not (cells.is_meant_as_number(cell) or cells.is_missing(cell))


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


def doubt_about(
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
        if sum(map(_is_word, column)) >= len(x) and len(samples) > 1:
            return _mostly_words(column)
        if len(samples) == 1:
            return None
        is_counter = len(column) >= _NUMBERED and cells.counts_rows(column)
        if (is_counter and not name and i == first) or name.casefold() in row_labels:
            return Doubt("looks like a row's label, and may not be a coordinate", True, True)
        if names and not name:
            return Doubt("has no heading, and may not be a coordinate", refuses=True)
        is_whole = len(x) >= _ORDERED and np.ptp(x) > 0 and not (x % 1).any()
        if (found := _by_name(name, x, has_weights)) or not (is_whole and has_fractions):
            return found
        how = " in order" * bool((np.diff(x) >= 0).all())
        reason = f"holds whole numbers{how}, as labels and times do, and may not be a coordinate"
        return Doubt(reason, is_label=is_counter)

    return {i: found for i in samples if (found := doubt(i))}


@dataclass(frozen=True)
class Heading:
    """What the rules see of a table.

    Attributes:
        sample: a column's first cells, as text. An array has none, and all its columns are taken.
        first_row: the number of the first row of data, if this is a file of text or a workbook.
        is_file: whether it is a file. In memory, a program may have meant the columns' order.
        from_comment: whether the names are from a comment, which may not be a header.
        usual_decimal: the mark that is likelier, where text does not show its own.
    """

    source: str
    names: list[str] | None
    width: int
    sample: Callable[[int], list[str]] | None = None
    first_row: int | None = None
    is_file: bool = False
    from_comment: bool = False
    usual_decimal: str = "."

    @property
    def is_untyped(self) -> bool:
        """Whether its text is as people type it, and so may hold numbers in their own style."""
        return self.first_row is not None

    def name(self, column: int) -> str:
        return cells.at(self.names or [], column)

    def position(self, column: Any) -> int:
        return position(column, self.names, self.width, self.source)

    def handle(self, column: int) -> str | int:
        """The column's name if that is enough to choose it, and else its position."""
        name = self.name(column)
        is_enough = name and not cells.is_number(name) and (self.names or []).count(name) == 1
        return name if is_enough else column

    def place(self, column: int, row: object = None) -> str:
        name = repr(self.name(column)) if self.name(column) else f"{column} (counting from 0)"
        return f"{self.source}, {'' if row is None else f'row {row}, '}column {name}"


@dataclass(frozen=True)
class Choice:
    """The positions of the coordinates, the weights and the times, and the values of `where`."""

    heading: Heading
    weights: int | None
    time: int | None
    where: dict[int, list[Any]]
    coordinates: list[int] = field(default_factory=list)

    @property
    def names(self) -> tuple[str, ...] | None:
        names = tuple(map(self.heading.name, self.coordinates))
        return names if all(names) else None

    @property
    def columns(self) -> tuple[str | int, ...]:
        return tuple(map(self.heading.handle, self.coordinates))

    @property
    def labels(self) -> dict[int, str]:
        """The columns that go along with the points, with their names."""
        taken = {*self.coordinates, self.time}
        rest = [i for i in _filled(self.heading) if i not in taken]
        return {i: self.heading.name(i) or (f"column_{i}" if i else "index") for i in rest}


def _filled(heading: Heading) -> list[int]:
    sample = heading.sample
    return [i for i in range(heading.width) if not sample or heading.name(i) or any(sample(i))]


def _conditions(heading: Heading, where: Any) -> dict[int, list[Any]]:
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(is_column(flat_name(key)) for key in where):
        raise ProblemError(
            f'where must give the values to keep by column, as in {{"day": 2}} or '
            f'{{"type": ["a", "b"]}}; got {where!r:.80}.'
        )
    found = {}
    for column, given in where.items():
        is_one = isinstance(given, str) or not np.iterable(given)
        values = [given] if is_one else given.tolist() if hasattr(given, "numpy") else list(given)
        if not values:
            raise ProblemError(f"where gives no value for {column!r}; give at least one.")
        found[heading.position(flat_name(column))] = values
    return found


def _complain(text: str, refuse: bool) -> None:
    if refuse:
        raise ProblemError(text)
    warn(text)


def _candidates(heading: Heading, apart: set[int | None]) -> list[int]:
    """All columns but those set `apart`, an unnamed index, and those of blanks or words."""
    used = [i for i in _filled(heading) if i not in apart]
    if (sample := heading.sample) is None:
        return used
    while heading.names and len(used) > 1 and not heading.name(used[0]):
        index = sample(used[0])
        if cells.mostly_numbers(index) and not all(map(str.isdigit, index)):
            break
        used = used[1:]
    return [i for i in used if not cells.is_words(sample(i))] or used


def _by_default(heading: Heading, request: Request, apart: set[int | None]) -> list[int]:
    used = _candidates(heading, apart)
    if heading.sample is None:
        return used
    samples = {i: heading.sample(i) for i in used}
    found = doubt_about(samples, heading.names, has_weights=request.weights is not None)
    if len(used) == request.dim:  # so there is no column to spare
        found = {i: doubt for i, doubt in found.items() if doubt.is_unreadable}
    rest = [i for i in used if i not in found or not found[i].is_label]
    if rest and (request.guess or len(rest) == request.dim):
        used, found = rest, {i: doubt for i, doubt in found.items() if i in rest}
    if [re.sub(r"\W.*", "", stem(heading.name(i))) for i in used[:2]] == ["y", "x"]:
        is_plain = heading.name(used[0]).casefold() == "y" and not heading.from_comment
        _complain(
            f"{heading.source} has its column y before x; state the order of the coordinates with "
            "columns=[...].",
            refuse=heading.is_file and is_plain,
        )
    sure = [heading.handle(i) for i in used if i not in found]
    fix = f", for example with columns={sure!r:.200}." if sure else " with columns=[...]."
    for i, doubt in sorted(found.items(), key=lambda item: not item[1].refuses):
        refuses = doubt.is_unreadable or (doubt.refuses and not heading.from_comment)
        place = heading.place(i, heading.first_row if refuses else None)
        taken = "" if refuses else " It is taken as one."
        _complain(f"{place} {doubt.reason}.{taken} Choose the coordinates{fix}", refuses)
    return used


def _matched(heading: Heading, request: Request, apart: set[int | None]) -> list[int]:
    """By the names of the request if the table has them, and else in the table's order."""
    if not (request.names and heading.names):
        return _by_default(heading, request, apart)
    try:
        return positions(request.names, heading.names, heading.width, heading.source)
    except ProblemError as error:
        lacking = str(error)
    used = _by_default(heading, request, apart) if request.guess else _candidates(heading, apart)
    own = [folded(heading.name(i)) for i in used]
    wanted = list(map(folded, request.names))
    in_order = len(own) == len(wanted) and not are_misplaced(wanted, own)
    if own != wanted:
        is_firm = heading.is_file and not (heading.from_comment or request.guess)
        refuses = is_firm or not in_order
        fix = f"Give the columns for {request.names!r:.200} in order, with columns=[...]."
        taken = f"So {[*map(heading.name, used)]!r:.200} stand for {[*request.names]!r:.200}."
        _complain(f"{lacking} {fix if refuses else taken}", refuses)
    return used


def beside(heading: Heading, request: Request) -> Choice:
    """The choice of everything but the coordinates."""
    weights, time = (
        None if column is None else heading.position(column)
        for column in (request.weights, request.time)
    )
    return Choice(heading, weights, time, _conditions(heading, request.where))


def choose(heading: Heading, request: Request) -> Choice:
    """Without `columns`, the coordinates are those that no rule gives another meaning."""
    other = beside(heading, request)
    apart = {other.weights, other.time, *other.where}
    if request.columns is not None:
        used = positions(request.columns, heading.names, heading.width, heading.source)
    else:
        if not request.names:
            checks.size(1, heading.width - len(apart) - 1, heading.source)  # less an index
        used = _matched(heading, request, apart)
    if not used:
        role = "the weights" if request.weights is not None else "those of time= or where="
        raise ProblemError(f"{heading.source} has no column besides {role}; add the coordinates.")
    return Choice(heading, other.weights, other.time, other.where, used)
