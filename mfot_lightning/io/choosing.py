"""One set of rules on which columns are coordinates, for files and data frames alike."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import cells, columns, doubts
from mfot_lightning.io.request import Request

_SHOWN = 12  # values of a column, in a message


@dataclass(frozen=True)
class Heading:
    """What the rules see of a table.

    Attributes:
        sample: a column's first cells, as text. An array has none, and all its columns are taken.
        first_row: the number of the first row of data, if this is a file of text or a workbook.
        is_file: whether it is a file. In memory, a program may have meant the columns' order.
        from_comment: whether the names are from a comment, which may not be a header.
    """

    source: str
    names: list[str] | None
    width: int
    sample: Callable[[int], list[str]] | None = None
    first_row: int | None = None
    is_file: bool = False
    from_comment: bool = False

    def name(self, column: int) -> str:
        return cells.at(self.names or [], column)

    def position(self, column: Any) -> int:
        return columns.position(column, self.names, self.width, self.source)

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
    where: dict[int, set[float | str]]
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

    def no_rows(self, seen: Mapping[int, set[float | str]]) -> ProblemError:
        """The error if `where` leaves no row, given the values that its columns have."""
        for i, wanted in self.where.items():
            if not wanted & seen[i]:
                asked, known = (sorted(map(_shown, each)) for each in (wanted, seen[i]))
                more = ", ..." * (len(known) > _SHOWN)
                return ProblemError(
                    f"{self.heading.place(i)} is never {' or '.join(asked)}."
                    f"{suggestion(asked[0], known)} Its values are "
                    f"{', '.join(known[:_SHOWN]):.400}{more}."
                )
        return ProblemError(f"No row of {self.heading.source} meets all of where=; loosen it.")


def _shown(value: float | str) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.12g}"


def _filled(heading: Heading) -> list[int]:
    sample = heading.sample
    return [i for i in range(heading.width) if not sample or heading.name(i) or any(sample(i))]


def _conditions(heading: Heading, where: Any) -> dict[int, set[float | str]]:
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(map(columns.is_column, where)):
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
        found[heading.position(column)] = set(map(cells.value, values))
    return found


def _complain(text: str, refuse: bool) -> None:
    if refuse:
        raise ProblemError(text)
    warnings.warn(text, stacklevel=2)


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
    found = doubts.on(samples, heading.names, has_weights=request.weights is not None)
    if len(used) == request.dim:  # so there is no column to spare
        found = {i: doubt for i, doubt in found.items() if doubt.is_unreadable}
    rest = [i for i in used if i not in found or not found[i].is_label]
    if rest and (request.guess or len(rest) == request.dim):
        used, found = rest, {i: doubt for i, doubt in found.items() if i in rest}
    if [re.sub(r"\W.*", "", heading.name(i)).casefold() for i in used[:2]] == ["y", "x"]:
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
        return columns.positions(request.names, heading.names, heading.width, heading.source)
    except ProblemError as error:
        lacking = str(error)
    used = _by_default(heading, request, apart) if request.guess else _candidates(heading, apart)
    own = [columns.folded(heading.name(i)) for i in used]
    wanted = list(map(columns.folded, request.names))
    in_order = len(own) == len(wanted) and all(
        name == other or name not in wanted for name, other in zip(own, wanted, strict=True)
    )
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
        used = columns.positions(request.columns, heading.names, heading.width, heading.source)
    else:
        if not request.names:
            checks.size(1, heading.width - len(apart) - 1, heading.source)  # less an index
        used = _matched(heading, request, apart)
    if not used:
        role = "the weights" if request.weights is not None else "those of time= or where="
        raise ProblemError(f"{heading.source} has no column besides {role}; add the coordinates.")
    return Choice(heading, other.weights, other.time, other.where, used)
