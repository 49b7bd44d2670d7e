"""Keep the rows that `where` asks for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mfot_lightning.errors import ProblemError, suggestion, warn
from mfot_lightning.io import cells
from mfot_lightning.io.choosing import Choice

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN = 12  # values of a column, in a message


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return repr(value) if isinstance(value, str) else str(value)


def _meanings(asked: Any, decimal: str) -> set[Any]:
    """A value may be asked for as the table writes it, or with a decimal point."""
    return {cells.value(asked, mark) for mark in (".", decimal)}


class Selection:
    """Rows are kept by what their cells mean, so 2 is "2.0". Then by spelling: 1.1 is not "1.10".

    The columns of a frame are called by their positions in the table.
    """

    def __init__(self, choice: Choice) -> None:
        self.heading, self.where = choice.heading, choice.where
        self.seen: dict[int, set[Any]] = {i: set() for i in self.where}
        self.blanks = dict.fromkeys(self.where, 0)

    def by_value(self, part: "DataFrame", decimal: str = ".") -> np.ndarray:
        """Which rows (n,) of one part of the table may be wanted."""
        keep = np.ones(len(part), bool)
        for i, asked in self.where.items():
            codes, found = cells.distinct(part[i])
            values = [*(cells.value(each, decimal) for each in found), ""]  # for the code -1
            wanted = set().union(*(_meanings(each, decimal) for each in asked))
            keep &= np.array([value in wanted for value in values])[codes]
            self.seen[i].update(values[:-1])
            if "" not in wanted:
                self.blanks[i] += np.array([value == "" for value in values])[codes].sum()
        return keep

    def by_spelling(self, kept: "DataFrame", decimal: str = ".") -> np.ndarray:
        """Which of all those rows are wanted. It says what may have been left out by mistake."""
        keep = np.ones(len(kept), bool)
        for i, asked in self.where.items():
            codes, found = cells.distinct(kept[i])
            spellings: dict[Any, set[str]] = {}
            for text in (each for each in found if isinstance(each, str)):
                spellings.setdefault(cells.value(text, decimal), set()).add(cells.trimmed(text))
            matches = dict.fromkeys(
                frozenset().union(*(spellings.get(value, ()) for value in _meanings(each, decimal)))
                for each in asked
            )
            others = set().union(*(self._unwanted(i, set(own), asked) for own in matches))
            is_other = [isinstance(each, str) and cells.trimmed(each) in others for each in found]
            keep &= ~np.array([*is_other, False])[codes]
            if self.blanks[i] and len(kept):
                warn(
                    f"{self.heading.place(i)} is empty in {self.blanks[i]:,} of the rows, which "
                    "are left out. If one value stands for several rows, write it in each."
                )
        if not keep.any():
            raise self._no_rows()
        return keep

    def _unwanted(self, i: int, spellings: set[str], asked: list[Any]) -> set[str]:
        """Of the spellings that match one value, those that were not asked for."""
        if len(spellings) <= 1:
            return set()
        exact = spellings & {cells.trimmed(each) for each in asked if isinstance(each, str)}
        if not exact or (self.heading.is_untyped and exact != spellings):
            warn(
                f"{self.heading.place(i)} has {sorted(spellings)!r:.200}, which may be one value "
                f"or several. The rows with {sorted(exact or spellings)!r:.200} are kept; to "
                "choose, give each as text."
            )
        return spellings - exact if exact else set()

    def _no_rows(self) -> ProblemError:
        for i, given in self.where.items():
            if not (wanted := set(map(cells.value, given))) & self.seen[i]:
                asked, known = (sorted(map(_shown, each)) for each in (wanted, self.seen[i]))
                more = ", ..." * (len(known) > _SHOWN)
                return ProblemError(
                    f"{self.heading.place(i)} is never {' or '.join(asked)}."
                    f"{suggestion(asked[0], known)} Its values are "
                    f"{', '.join(known[:_SHOWN]):.400}{more}."
                )
        return ProblemError(f"No row of {self.heading.source} meets all of where=; loosen it.")

    def rows(self, frame: "DataFrame") -> slice | np.ndarray:
        """Those of a whole table that are kept."""
        if not self.where:
            return slice(None)
        rows = np.flatnonzero(self.by_value(frame))
        return rows[self.by_spelling(frame.iloc[rows])]
