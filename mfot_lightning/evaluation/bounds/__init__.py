"""Lower bounds on the optimal cost. Each holds over all space and all routes, or is not given."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from mfot_lightning.evaluation import duality
from mfot_lightning.evaluation.bounds import quadratic
from mfot_lightning.evaluation.bounds.relaxation import NOBODY, Relaxation
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.problem import Distribution, Problem, scales
from mfot_lightning.problem.laws.distributions import MOMENT_POINTS
from mfot_lightning.problem.probe import unless_declined
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers.lq import LinearQuadratic

#: A bound is its estimate less so many standard errors.
ERRORS = 3
#: Above this, the linear-quadratic solve behind a relaxation takes minutes and gigabytes.
_MOST_DIMENSIONS = 256


@dataclass(frozen=True, order=True)
class Bound:
    value: float
    stderr: float


def _of_moments(problem: Problem, cost: float) -> float:
    """The standard error that a cost gets from ends whose moments are estimated from a sample."""
    units, ends = scales.measure(problem), problem.ends
    sampled = [type(law).moments is Distribution.moments for law in ends]
    spread = (units.deviations[sampled] / units.reach).square().amax(1).sum().item()
    return 2 * math.sqrt((abs(cost) + spread) * spread / MOMENT_POINTS)


def _with_no_crowd(relaxed: Relaxation) -> tuple[float, float] | None:
    """Quadratic costs see only moments, so Gaussian ends are the cheapest that have them."""
    if not all(map(relaxed.is_least_alone, relaxed.local)):
        return None
    result = LinearQuadratic.solve(relaxed.between_gaussians(NOBODY))
    return result.cost, result.error


def _sources(
    solution: ControlledProcess, seed: int
) -> Iterator[Callable[[], tuple[float, float] | None]]:
    if solution.problem.dim <= _MOST_DIMENSIONS and (relaxed := Relaxation.of(solution.problem)):
        yield partial(_with_no_crowd, relaxed)
        if relaxed.local and solution.problem.target:
            yield partial(quadratic.lower_bound, relaxed, seed)
    if isinstance(solution.policy, FieldNetworks):
        yield partial(duality.lower_bound, solution.policy, seed)


def best(solution: ControlledProcess, seed: int) -> Bound | None:
    """The highest of the bounds that apply."""
    found = []
    with unless_declined():
        for source in _sources(solution, seed):
            with unless_declined():
                if (result := source()) and math.isfinite(sum(result)):
                    error = math.hypot(result[1], _of_moments(solution.problem, result[0]))
                    found.append(Bound(result[0] - ERRORS * error, error))
    return max(found, default=None)
