"""A flow in the plane, from a coarse solve on a lattice."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.evaluation.outcome import simulate
from mfot_lightning.initializers.base import Flow, Initializer, blur
from mfot_lightning.initializers.solved import flow_of
from mfot_lightning.problem import (
    CostTerm,
    Crowd,
    Kinetic,
    LinearDynamics,
    Problem,
    StateCost,
    scales,
)
from mfot_lightning.problem.problem import altered
from mfot_lightning.problem.scales import Scales
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.base import Result
from mfot_lightning.solvers.dispatch import quick_result
from mfot_lightning.solvers.plane import Plane

#: A flow is followed by so many agents in so many steps, and may cost this share more than it says.
_TRIAL, _DEARER = (1024, 256), 0.015
#: For a flow that only shows the way, and is no reference.
_ROUGH: dict[str, Any] = {"solid": True, "accuracy": 0.02, "tolerance": 0.1}


class _AtSpeed(StateCost):
    """What a term costs at one fixed control, so that a stand-in avoids crowds and slow places."""

    def __init__(self, term: CostTerm, v: Tensor) -> None:
        self.term, self.v = term, v

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.term.cost(t, x, self.v.expand(*x.shape[:-1], -1), crowd)


def _stand_in(problem: Problem, units: Scales) -> Problem:
    """The same ends and state costs, with a plain cost of moving and enough noise for a lattice."""
    sigma = blur(units) * units.reach / problem.horizon**0.5
    terms = zip(problem.cost, problem.term_dependences, strict=True)
    cost = [_AtSpeed(term, units.control) if on.control else term for term, on in terms]
    cost.append(Kinetic(problem.horizon / units.reach**2))
    dynamics = LinearDynamics(sigma=sigma)
    return altered(problem, dynamics=dynamics, cost=cost, controls=None)


def _cost_of_following(problem: Problem, result: Result) -> float:
    """That of the terms which ignore the crowd, since they need no estimate of the density."""
    costs = simulate(ControlledProcess(problem, result.policy, "reference"), *_TRIAL, seed=0).costs
    return costs[[not on.crowd for on in problem.all_dependences]].mean(1).sum().item()


def _promised(result: Result) -> float:
    return result.cost - result.facts["crowd_cost"]


def _solved(problem: Problem, units: Scales) -> tuple[Problem, Result | None]:
    """The problem itself if the lattice takes it, or else a stand-in; and the flow to learn.

    A flow that steps over walls, or grazes them, costs more to follow than it promises. Then the
    walls are made solid, unless going through them is cheaper after all.
    """
    if (result := quick_result(problem, Plane)) is None:
        problem = _stand_in(problem, units)
        return problem, quick_result(problem, Plane, **_ROUGH)
    cost = _cost_of_following(problem, result)
    if not cost < _promised(result) + _DEARER * result.scale:
        solid = quick_result(problem, Plane, **_ROUGH)
        if solid and not cost < _cost_of_following(problem, solid):
            return problem, solid
    return problem, result


@dataclass(frozen=True)
class Lattice(Initializer):
    """Routes in the plane, from a coarse solve on a lattice, which sees every way round a wall."""

    finds_routes = True

    def flow(self, problem: Problem, seed: int) -> Flow:
        grids.require_plane(problem)
        units = scales.measure(problem)
        if reason := Plane.ignored(_stand_in(problem, units)):
            raise UnsupportedProblemError(reason)
        solved, result = _solved(problem, units)
        if result is None:
            raise UnsupportedProblemError("no lattice of a moderate size holds the problem")
        cost = _promised(result) if solved is problem else None
        return flow_of(result.policy, solved, problem, seed, cost)
