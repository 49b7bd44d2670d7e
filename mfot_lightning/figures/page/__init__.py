"""The report as one self-contained HTML page."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfot_lightning.errors import ProblemError
from mfot_lightning.figures.page import markup, sections
from mfot_lightning.io.writing import write_bytes
from mfot_lightning.solution import Solution
from mfot_lightning.storage.comparison import describe, is_described_by

__all__ = ["write_page"]


def by_problem(solutions: Mapping[str, Solution]) -> list[dict[str, Solution]]:
    """The solutions in groups that solve one problem, in their given order."""
    groups: list[tuple[dict[str, Any], dict[str, Solution]]] = []
    for name, solution in solutions.items():
        for description, members in groups:
            if is_described_by(solution.problem, description):
                members[name] = solution
                break
        else:
            groups.append((describe(solution.problem), {name: solution}))
    return [members for _, members in groups]


def write_page(solutions: Mapping[str, Solution], path: str | Path) -> None:
    """Write the verdicts, figures and animation of named solutions to a page that needs no network.

    Solutions of one problem appear side by side, and each problem gets a part of its own.
    """
    write_bytes(path, page_of(solutions))


def page_of(solutions: Mapping[str, Solution]) -> bytes:
    given = list(solutions.values()) if isinstance(solutions, Mapping) else []
    if not given or not all(isinstance(each, Solution) for each in given):
        raise ProblemError('A page needs one or more solutions by name, as in {"first": solution}.')
    groups = by_problem({str(name): each for name, each in solutions.items()})
    parts = [sections.overview(groups)] if len(groups) > 1 else []
    parts += [sections.article(group, i, len(groups)) for i, group in enumerate(groups, 1)]
    page = markup.document(", ".join(map(str, solutions)), parts)
    return page.encode("utf-8", "replace")
