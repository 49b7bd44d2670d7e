"""Parts of a problem on a clock that starts later, for a leg that begins at a snapshot."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mfot_lightning.problem import probe
from mfot_lightning.problem.costs.obstacles import Obstacle
from mfot_lightning.problem.costs.terms import CostTerm, StateCost
from mfot_lightning.problem.crowd import Crowd, ParticleCrowd
from mfot_lightning.problem.dynamics import Dynamics

if TYPE_CHECKING:
    from mfot_lightning.problem.problem import Problem


class Later:
    """Stands for `part`, whose time is `delay` ahead of its own."""

    def __init__(self, part: Any, delay: float) -> None:
        self.part, self.delay = part, delay


class _Dynamics(Later, Dynamics):
    def __init__(self, part: Dynamics, delay: float) -> None:
        super().__init__(part, delay)
        self.sigma, self.control_dim = part.sigma, part.control_dim

    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.part.drift(t + self.delay, x, v, crowd)


class _Term(Later, CostTerm):
    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.part.cost(t + self.delay, x, v, crowd)


class _StateCost(Later, StateCost):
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


def _kind(term: CostTerm) -> Callable[[Any, float], CostTerm]:
    if type(term).cost is not StateCost.cost:
        return _Term
    return _Obstacle if isinstance(term, Obstacle) else _StateCost


def parts_after(
    problem: "Problem", delay: float, last: Sequence[CostTerm]
) -> tuple[Dynamics, list[CostTerm], list[CostTerm]]:
    """The dynamics, the cost and the `last` terms from this time on.

    A part that ignores the time stays as it is.
    """
    t, x = probe.points(problem, 3, 22, [*problem.laws.values()][-1])
    v, crowd = x.new_ones((*t.shape, problem.control_dim)), ParticleCrowd(x)

    def is_timed(function: Callable[..., Tensor]) -> bool:
        with torch.no_grad():
            return delay > 0 and probe.uses_time(lambda now: function(now, x, v, crowd), t)

    dynamics = problem.dynamics
    cost, last = (
        [_kind(term)(term, delay) if is_timed(term.cost) else term for term in terms]
        for terms in (problem.cost, last)
    )
    return _Dynamics(dynamics, delay) if is_timed(dynamics.drift) else dynamics, cost, last
