"""The optimum of a linear-quadratic stand-in, as a start."""

from dataclasses import dataclass

from mfot_lightning.errors import NoOptimumError, UnsupportedProblemError
from mfot_lightning.initializers.base import Flow, Initializer
from mfot_lightning.initializers.solved import flow_of
from mfot_lightning.problem import Gaussian, Kinetic, Problem, scales
from mfot_lightning.problem.problem import altered
from mfot_lightning.solvers import dispatch
from mfot_lightning.solvers.lq import LinearQuadratic


@dataclass(frozen=True)
class ClosedForm(Initializer):
    """The cheapest way between Gaussians like the ends, for a linear drift, with no limit.

    Unlike a straight line, it can be followed by a control that steers some coordinates only
    through others, as an acceleration does.
    """

    def flow(self, problem: Problem, seed: int) -> Flow:
        units = scales.measure(problem)
        initial, target = map(Gaussian, units.means, units.deviations**2)
        cost = Kinetic(units.cost / problem.horizon / units.control**2)
        plain = altered(problem, initial=initial, target=target, cost=cost, controls=None)
        try:
            result = dispatch.run(LinearQuadratic, plain)
        except NoOptimumError as error:
            raise UnsupportedProblemError("that stand-in has no optimum") from error
        return flow_of(result.policy, plain, problem, seed, None)
