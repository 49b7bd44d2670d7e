"""Where a solved control means something. Far from its crowd, a network could give any value."""

import torch
from torch import Tensor

from mfot_lightning.problem import Problem, Samples, scales
from mfot_lightning.simulation import paths
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.simulator import RUN_AWAY

#: So many agents, at so many times, show where a crowd goes between its ends.
_AGENTS, _TIMES = 128, 16
#: The region reaches so many times its own width beyond all that, on each side.
_MARGIN = 2


def _widened(points: list[Tensor]) -> Tensor:
    low, high = torch.cat(points).aminmax(dim=0)
    return torch.stack([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])


def _given(problem: Problem) -> list[Tensor]:
    data = [law.points for law in problem.laws.values() if isinstance(law, Samples)]
    boxes = [scales.measure(leg).box for leg in problem.legs]
    corners = [torch.stack(x.aminmax(dim=0)) for x in data]
    return boxes + corners + ([problem.domain.bounds()] if problem.domain else [])


def least(problem: Problem) -> Tensor:
    """Corners (2, d) of a box that is within the region of any solution, and is quick to find."""
    return _widened(_given(problem))


def of(solution: ControlledProcess) -> Tensor:
    """Corners (2, d) of a box far round all that the crowd visits."""
    parts = paths.batches(solution, _AGENTS, _TIMES, seed=0)
    x = torch.cat([part.positions.flatten(0, 1) for part in parts])
    return _widened([*_given(solution.problem), x[x.abs().amax(1) < RUN_AWAY]])
