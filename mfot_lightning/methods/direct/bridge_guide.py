"""Lessons from the bridge between the ends, which leaves only the rest of the cost to learn."""

import torch

from mfot_lightning.methods.direct import lessons, sizes
from mfot_lightning.networks.bridge import BridgePolicy
from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import LinearDynamics, Problem
from mfot_lightning.problem.rollout import draw_start_and_noise, follow
from mfot_lightning.problem.scales import Scales

#: A network of the default width cannot follow more components than this in a warm start.
_COMPONENTS = 64
#: The bridge is followed in so many steps, which are shorter by this grading near both ends.
_STEPS, _GRADING = 96, 0.6


def applies_to(problem: Problem) -> bool:
    """Whether there is a cost besides moving, and an end that is more than one Gaussian."""
    has_more = any(on.crowd or not on.control for on in problem.all_dependences)
    return has_more and not sizes.between_gaussians(problem)


@computing(gradients=False)
def teach(problem: Problem, units: Scales, seed: int) -> lessons.Lessons | None:
    """None if the fit fails. Every rank, and a resumed run, finds the same."""
    dynamics, T = LinearDynamics(sigma=problem.dynamics.sigma), problem.horizon
    free = Problem(*problem.ends, dynamics, horizon=T)
    bridge = BridgePolicy(free, seed)
    bridge.aim((units.reach**2 / 2).diag(), identity(problem.dim, units.reach) / T)
    try:
        bridge.adopt(bridge.search(*free.ends, bridge.standard, most=_COMPONENTS))
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        return None
    times, n = sde.time_grid(T, _STEPS, _GRADING), lessons.count(problem) // _STEPS
    start, noise = draw_start_and_noise(free, n, _STEPS, sampling.generator(seed, 4))
    x, drift = map(torch.cat, zip(*follow(free, bridge.control, start, times, noise), strict=True))
    return lessons.Lessons(times.repeat_interleave(n), x, drift) if x.isfinite().all() else None
