"""A rival that takes the swirl out of a control, and leaves the flow of the crowd as it was.

An optimal control's costate df/dv is a gradient. Where it is not, a field w with div(m w) = 0 can
be taken off the drift at a gain. With m as a Gaussian mixture, w turns each component along its own
contours. The turn is fitted on a twin crowd, where a gradient gives none, and priced on the agents.
"""

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.evaluation.outcome import KnownDensity
from mfot_lightning.evaluation.rivals.trajectories import Trajectories
from mfot_lightning.numerics import derivatives, mixtures, sampling
from mfot_lightning.numerics.linalg import mean_and_covariance

#: The swirl is measured in the middle of so many spans, on a twin of so many points.
_SPANS, _TWIN = 8, 4096
#: A component needs so many of those for each dimension.
_POINTS_EACH = 8
#: Above this, a covariance has more entries than the agents can fix.
_MOST_DIMENSIONS = 64


@torch.enable_grad()
def _costates(paths: Trajectories, t: Tensor, crowd: KnownDensity) -> tuple[Tensor, Tensor]:
    """The cost's slope (n, d) in the drift, and a root (d, d) of half its mean curvature."""
    x, problem = crowd.x, paths.solution.problem
    with torch.no_grad():
        v = paths.solution.policy.control(t, x)
    push = torch.zeros_like(x, requires_grad=True)
    p = derivatives.gradient(problem.running_cost(t, x, v + push @ paths.steering, crowd), push)
    curvature = derivatives.jacobian(p, push).detach().mean(0) / 2
    root, singular = torch.linalg.cholesky_ex(curvature)
    if singular or not root.isfinite().all():
        raise UnsupportedProblemError("the cost is not strictly convex in the control")
    return p.detach(), root


def _turn(x: Tensor, p: Tensor, root: Tensor, cov: Tensor) -> Tensor:
    """The matrix G of the cheapest w = (x - mean) G that keeps a Gaussian still."""
    d, joint = x.shape[1], mean_and_covariance(torch.cat([x, p], 1))[1]
    variances, axes = torch.linalg.eigh(root.T @ cov @ root)
    into = root @ axes  # coordinates in which the cost is the squared speed, and cov is diagonal
    back = torch.linalg.inv(into)
    slope = torch.linalg.solve_ex(into.T @ joint[:d, :d] @ into, into.T @ joint[:d, d:] @ back.T)[0]
    return into @ ((slope - slope.T) * variances / (2 * (variances + variances[:, None]))) @ back


def savings(paths: Trajectories, seed: int) -> Tensor:
    """What each agent saves (n,)."""
    problem = paths.solution.problem
    rng = sampling.generator(seed, -12)
    each = len(paths.x) // _SPANS
    saved, components = torch.zeros_like(paths.x[0, :, 0]), 1
    for k, dt in enumerate(paths.times[::each].diff() if problem.dim <= _MOST_DIMENSIONS else ()):
        t, x, v = (z[k * each + each // 2] for z in (paths.times, paths.x, paths.v))
        mixture = mixtures.best_fit(x, rng, components)[0]
        (twin, which), components = mixture.sample(_TWIN, rng), len(mixture.weights)
        p, root = _costates(paths, t, KnownDensity(twin, mixture.log_density(twin)))
        joint, w = mixture.joint(x), torch.zeros_like(x)
        for j, (share, factor) in enumerate(zip(joint.softmax(0), mixture.factors, strict=True)):
            if (own := which == j).sum() >= _POINTS_EACH * problem.dim:
                turn = _turn(twin[own], p[own], root, factor @ factor.T)
                w += share[:, None] * (x - mixture.means[j]) @ turn
        crowd = KnownDensity(x, joint.logsumexp(0))
        now, then = (
            problem.running_cost(t, x, each, crowd) for each in (v, v - w @ paths.steering)
        )
        saved += dt * (now - then)
    return saved
