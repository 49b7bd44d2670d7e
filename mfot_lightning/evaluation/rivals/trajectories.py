"""Whole paths of some agents, which a rival changes without moving where they end."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfot_lightning.evaluation import outcome
from mfot_lightning.simulation import simulator
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.simulator import RUN_AWAY

#: The most agents, the fewest, and the most coordinates in all their paths.
_MOST, _FEWEST, _COORDINATES = 1024, 128, 2**23
_MOST_DIMENSIONS = 512


@dataclass(frozen=True)
class Trajectories:
    """`times` (steps + 1,), with positions x and controls v (steps + 1, n, .) at each.

    A drift b more takes the control b @ `steering` more.
    """

    solution: ControlledProcess
    times: Tensor
    x: Tensor
    v: Tensor
    steering: Tensor

    @classmethod
    def of(cls, solution: ControlledProcess, steps: int, seed: int) -> Self | None:
        """None unless the control moves the state in every direction, by a constant matrix.

        None too in so many dimensions that the fewest paths would be too large, or if
        the agents run away.
        """
        problem = solution.problem
        structure = problem.structure
        if problem.dim > _MOST_DIMENSIONS or not (
            structure.is_affine and structure.is_fully_actuated
        ):
            return None
        n = max(_FEWEST, min(_MOST, _COORDINATES // (steps * problem.dim) // _FEWEST * _FEWEST))
        times = simulator.time_grid(solution, steps)
        x, v = map(torch.stack, zip(*outcome.states(solution, n, times, seed), strict=True))
        return (
            cls(solution, times, x, v, structure.B_inverse.T) if x.abs().max() < RUN_AWAY else None
        )
