"""Whole paths of some agents, which a rival changes without moving where they end."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfot_lightning.evaluation import simulation
from mfot_lightning.numerics import derivatives
from mfot_lightning.problem import Problem, probe, scales
from mfot_lightning.solution import Solution

#: The most agents, the fewest, and the most coordinates in all their paths.
_MOST, _FEWEST, _COORDINATES = 1024, 128, 2**23
_MOST_DIMENSIONS = 512


def _steering(problem: Problem) -> Tensor | None:
    """The matrix that turns a change of drift into the control for it, if one does everywhere."""
    at = probe.wide(problem, scales.measure(problem).control)
    with torch.enable_grad():
        v = (0 * at.v[:1]).requires_grad_()
        first = problem.drift(at.t[:1], at.x[:1], v, probe.crowds(at.x[:1]))
        B = torch.stack([derivatives.gradient(b, v)[0, 0].detach() for b in first.unbind(-1)])
    drift, free = (problem.drift(at.t, at.x, v, at.crowd) for v in (at.v, 0 * at.v))
    rows = B.norm(dim=1, keepdim=True).clamp_min(1e-300)
    if not probe.agree(drift, free + at.v @ B.T) or torch.linalg.matrix_rank(B / rows) < len(B):
        return None
    return (torch.linalg.pinv(B / rows) / rows.T).T


@dataclass(frozen=True)
class Walk:
    """`times` (steps + 1,), with positions x and controls v (steps + 1, n, .) at each.

    A drift b more takes the control b @ `steering` more.
    """

    solution: Solution
    times: Tensor
    x: Tensor
    v: Tensor
    steering: Tensor

    @classmethod
    def of(cls, solution: Solution, steps: int, seed: int) -> Self | None:
        """None unless the control moves the state in every direction, by a constant matrix.

        None too in so many dimensions that the fewest paths would be too large.
        """
        problem = solution.problem
        if problem.dim > _MOST_DIMENSIONS or (steering := _steering(problem)) is None:
            return None
        n = max(_FEWEST, min(_MOST, _COORDINATES // (steps * problem.dim) // _FEWEST * _FEWEST))
        times = simulation.time_grid(solution, steps)
        x, v = map(torch.stack, zip(*simulation.states(solution, n, times, seed), strict=True))
        return cls(solution, times, x, v, steering)
