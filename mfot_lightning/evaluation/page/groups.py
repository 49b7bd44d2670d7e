"""Which runs solve the same problem, and so can be compared."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.problem import Problem
from mfot_lightning.problem.plain import to_plain
from mfot_lightning.solution import Solution


def _equal(a: Any, b: Any) -> bool:
    """Whether plain data agree. Two functions that have no name may differ, so they do."""
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return torch.equal(a.double(), b.double())
    a, b = (each.tolist() if isinstance(each, Tensor) else each for each in (a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return "unsaved" not in a and a.keys() == b.keys() and all(_equal(a[k], b[k]) for k in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_equal, a, b))
    return bool(a == b)


def by_problem(solutions: Mapping[str, Solution]) -> list[dict[str, Solution]]:
    """The solutions in groups whose problems are stated alike, in their given order."""
    groups: list[tuple[Problem, Any, dict[str, Solution]]] = []
    for name, solution in solutions.items():
        plain = to_plain(solution.problem)
        for problem, other, members in groups:
            if problem is solution.problem or _equal(plain, other):
                members[name] = solution
                break
        else:
            groups.append((solution.problem, plain, {name: solution}))
    return [members for _, _, members in groups]
