"""A flow in up to three dimensions, from the grid method."""

from dataclasses import dataclass

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers.base import Flow, Initializer
from mfot_lightning.initializers.solved import flow_of
from mfot_lightning.problem import Kinetic, LinearDynamics, Problem, scales
from mfot_lightning.problem.problem import altered
from mfot_lightning.solvers.dispatch import quick_result
from mfot_lightning.solvers.grid import Grid


def _stand_ins(problem: Problem) -> list[Problem]:
    """Without the costs of the crowd elsewhere; and then with nothing but the walls."""
    units, structure = scales.measure(problem), problem.structure
    plain = LinearDynamics(sigma=units.noise / problem.horizon**0.5)
    walls = [*structure.terms("place").values(), Kinetic(problem.horizon / units.reach**2)]
    local = list(structure.terms("moving", "place", "local").values())
    return [altered(problem, cost=local), altered(problem, dynamics=plain, cost=walls)]


@dataclass(frozen=True)
class CoarseGrid(Initializer):
    """Routes from the grid method, which knows a domain's walls and what congestion costs."""

    finds_routes = True

    def flow(self, problem: Problem, seed: int) -> Flow:
        if Grid.for_report(problem, True) is None:
            raise UnsupportedProblemError("there is no domain, and no congestion among obstacles")
        if result := quick_result(problem, Grid):
            # Training only estimates the crowd's costs, and so cannot compare its own with these.
            cost = None if problem.coupling | problem.end.coupling else result.cost
            return flow_of(result.policy, problem, problem, seed, cost)
        for simpler in _stand_ins(problem) if problem.domain else ():
            if result := quick_result(simpler, Grid, patient=False):
                return flow_of(result.policy, simpler, problem, seed, None)
        raise UnsupportedProblemError(Grid.refusal(problem) or "no grid holds the problem")
