"""A flow in up to three dimensions, from the grid method."""

from dataclasses import dataclass

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers.base import Flow, Initializer
from mfot_lightning.initializers.solved import flow_of
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Aversion, Kinetic, LinearDynamics, Problem, scales
from mfot_lightning.problem.crowd import GaussianCrowd
from mfot_lightning.problem.problem import altered
from mfot_lightning.problem.scales import Scales
from mfot_lightning.solvers.dispatch import quick_result
from mfot_lightning.solvers.grid import Grid

#: A kernel is tried on so many points of a crowd, which is then widened by this factor.
_POINTS, _WIDER = 1024, 1.25


def _as_aversion(problem: Problem, units: Scales) -> Aversion:
    """What gains as much as the pairwise terms do when a crowd of the usual width spreads out."""
    z = sampling.matched_normal(_POINTS, problem.dim, sampling.generator(0))
    z = z[sampling.uniform((_POINTS,), sampling.generator(1)).argsort()]
    t = z.new_tensor(problem.horizon / 2)
    terms, paid, packing = list(problem.structure.terms("pairwise").values()), [], []
    for width in (units.length, _WIDER * units.length):
        crowd = GaussianCrowd(x := units.means.mean(0) + width * z)
        costs = (
            term.cost(t.expand(_POINTS), x, x.new_zeros(_POINTS, problem.control_dim), crowd)
            .mean()
            .item()
            for term in terms
        )
        paid.append(sum(costs))
        packing.append(crowd.density.mean().item())
    return Aversion(max((paid[0] - paid[1]) / (packing[0] - packing[1]), 0.0))


def _stand_ins(problem: Problem) -> list[Problem]:
    """With a local cost in place of the pairwise ones; and then with nothing but the walls."""
    units, structure = scales.measure(problem), problem.structure
    plain = LinearDynamics(sigma=units.noise / problem.horizon**0.5)
    walls = [*structure.terms("place").values(), Kinetic(problem.horizon / units.reach**2)]
    local = [*structure.terms("moving", "place", "local").values(), _as_aversion(problem, units)]
    return [
        altered(problem, cost=local),
        altered(problem, dynamics=plain, cost=local, controls=None),
        altered(problem, dynamics=plain, cost=walls, controls=None),
    ]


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
