"""Parts of a problem on a clock that starts later, for a leg that begins at a snapshot."""

from typing import Any

from torch import Tensor

from mfot_lightning.problem.costs.obstacles import Obstacle
from mfot_lightning.problem.costs.terms import CostTerm, StateCost
from mfot_lightning.problem.crowd import Crowd
from mfot_lightning.problem.dynamics import Dynamics, has_own_diffusion


class Shifted:
    """Stands for `part`, whose time is `delay` ahead of its own."""

    def __init__(self, part: Any, delay: float) -> None:
        self.part, self.delay = part, delay


class _Dynamics(Shifted, Dynamics):
    def __init__(self, part: Dynamics, delay: float) -> None:
        super().__init__(part, delay)
        self.sigma, self.control_dim = part.sigma, part.control_dim

    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.part.drift(t + self.delay, x, v, crowd)


class _NoisyDynamics(_Dynamics):
    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return self.part.diffusion(t + self.delay, x)


class _Term(Shifted, CostTerm):
    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.part.cost(t + self.delay, x, v, crowd)


class _StateCost(Shifted, StateCost):
    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.part.state_cost(t + self.delay, x, crowd)


class _Obstacle(_StateCost, Obstacle):
    def __init__(self, part: Obstacle, delay: float) -> None:
        super().__init__(part, delay)
        self.weight, self.sharpness = part.weight, part.sharpness

    def depth(self, x: Tensor) -> Tensor:
        return self._depth_at(0.0, x)

    def _depth_at(self, t: Tensor | float, x: Tensor) -> Tensor:
        return self.part._depth_at(t + self.delay, x)

    def bounds(self) -> Tensor:
        return self.part.bounds()


def shifted(part: Dynamics | CostTerm, delay: float) -> Any:
    """A part of the same kind, whose time 0 is this one's time `delay`."""
    if isinstance(part, Dynamics):
        return (_NoisyDynamics if has_own_diffusion(part) else _Dynamics)(part, delay)
    if type(part).cost is not StateCost.cost:
        return _Term(part, delay)
    return _Obstacle(part, delay) if isinstance(part, Obstacle) else _StateCost(part, delay)
