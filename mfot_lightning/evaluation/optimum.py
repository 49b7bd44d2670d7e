"""Where the optimal cost lies, by a reference solver and by lower bounds."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfot_lightning.evaluation import bounds
from mfot_lightning.evaluation.bounds import nearby
from mfot_lightning.evaluation.verdict import Evidence
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import mean_and_covariance
from mfot_lightning.problem import Problem, Samples, scales
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers import dispatch

#: A solver's own estimate of its error can be this many times too small.
_ERRORS = 3
#: So many agents show how far the population ends from the target's own points.
_LOOKED_AT = 256
#: A miss too slight for the agents to show may still save this share of the cost.
_UNSEEN = 2e-4


def has_exact_ends(problem: Problem) -> bool:
    """Data are met only as closely as a sample can tell, which leaves a control room to save."""
    return not any(isinstance(law, Samples) for law in problem.laws.values())


def _root(cov: Tensor) -> Tensor:
    values, axes = torch.linalg.eigh(cov)
    return axes * values.clamp_min(0).sqrt() @ axes.T


def _distance(goal: Tensor, one: Tensor, other: Tensor) -> float:
    """The gaps of two independent halves are multiplied, so that sampling error adds nothing."""
    return ((one - goal) * (other - goal)).sum().clamp_min(0).sqrt().item()


def _price_of_miss(problem: Problem, final: Tensor, size: float) -> float:
    """About what it would cost to give the agents the target's own mean and covariance.

    A density that is no Gaussian mixture may have edges, which a control saves by rounding off.
    Each column's quantiles show that.
    """
    if (target := problem.target) is None:
        return 0.0
    units = scales.measure(problem)
    moments = (
        torch.cat([(mean / units.reach)[None], _root(cov / units.reach.outer(units.reach))])
        for mean, cov in (target.moments(), *map(mean_and_covariance, final.chunk(2)))
    )
    miss = _distance(*moments)
    if target.has_density and target.components() is None:
        n = len(final) // 2
        samples = target.even_sample(n, sampling.generator(0)), final[:n], final[-n:]
        miss = max(miss, _distance(*(x.sort(0).values / units.reach / n**0.5 for x in samples)))
    against_noise = (units.noise**2 / units.deviations[1] / units.reach).norm().item()
    return (2 * math.sqrt(size) + against_noise) * miss


def _blur(problem: Problem, final: Tensor) -> float:
    """The cost of moving each agent on to the nearest of the target's points, if it has such."""
    if problem.noise_dim or not isinstance(problem.target, Samples):
        return 0.0
    units = scales.measure(problem)
    x, y = ((z - units.means[1]) / units.reach for z in (final[:_LOOKED_AT], problem.target.points))
    nearest = torch.stack([torch.cdist(x, some).amin(1) for some in y.split(2**14)]).amin(0)
    return nearest.square().mean().item()


def locate(
    evidence: Evidence, final: Tensor, seed: int
) -> tuple[ControlledProcess | None, bounds.Bound | None]:
    """Narrow the evidence's range for the optimum. Returns a trusted reference and a bound.

    The bound is lowered by what this control may save by its own slight miss, so it holds for both.
    """
    e, problem, bound = evidence, evidence.solution.problem, None
    is_exact = has_exact_ends(problem)
    leeway = 0.0 if e.miss else max(_price_of_miss(problem, final, e.size), _UNSEEN * e.size)
    e.leeway = leeway = min(leeway, e.tolerance) if is_exact else leeway
    reference = None
    if estimate := dispatch.estimate(problem, patient=e.miss is None and e.is_settled):
        reference, error, e.is_trusted = estimate.solution, estimate.error, estimate.is_trusted
        e.optimum = cost = reference.info["optimal_cost"]
        e.optimum_error, e.ceiling = error, cost + _ERRORS * error
        if estimate.is_global or problem.structure.is_convex:
            # Exact transport pays for hitting each point, which a control need not do.
            blur = _blur(problem, final)
            e.floor = cost - error * (1 if e.is_trusted else _ERRORS) - blur
            e.leeway += 2 * math.sqrt(e.size * blur)
            if e.is_trusted and is_exact:
                bound = bounds.Bound(cost - _ERRORS * error, error)
    if bound := bound or bounds.best(e.solution, seed):
        bound = replace(bound, value=bound.value - leeway)
        e.bound, e.floor = bound.value, max(e.floor, bound.value)
    return reference if e.is_trusted else None, bound


def local_figures(e: Evidence, seed: int) -> dict[str, float]:
    """The gap to a bound among nearby flows, which is noted in the evidence.

    A global bound holds among them too, and is taken if it is close enough, or higher. A loose one
    stands in for a missing one only where the density matters.
    """
    if not nearby.applies(e.solution.problem):
        return {}
    found = None if e.is_close else nearby.bound(e.solution, seed)
    if found is not None:
        e.local_excess = e.cost - found.value - found.slack - _ERRORS * found.stderr
    is_wanted = e.is_close or "density" in e.solution.problem.coupling
    if e.bound is not None and (e.floor > found.value if found else is_wanted):
        found = nearby.NearbyBound(e.floor, 0.0, denser=math.inf)
        e.local_excess = min(e.local_excess, e.cost - e.floor)
    if found is None:
        return {}
    e.local_gap, e.neighbourhood = (e.cost - found.value) / e.size, found.denser
    error = math.hypot(e.error, found.stderr) / e.size
    return {"local_gap": e.local_gap, "local_gap_stderr": error, "neighbourhood": found.denser}
