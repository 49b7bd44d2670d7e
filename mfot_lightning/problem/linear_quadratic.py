"""Whether a drift is affine and a cost is quadratic, as their values show."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import derivatives, sampling
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import landscape, probe, scales
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.model import Condition, Model

#: An expansion is exact if it errs by under this share of its terms, which rounding explains.
_TOLERANCE = 1e-8
#: The noise is in proportion to the mobility if their ratio is even to within this share, which
#: allows for matrices given in single precision.
_EVEN = 1e-6


@dataclass(frozen=True)
class Expansion:
    """drift = slope z + offset and f = z' weight z + linear . z + constant.

    Here z = (x - origin, mean - origin, v).
    """

    origin: Tensor
    slope: Tensor
    offset: Tensor
    weight: Tensor
    linear: Tensor
    constant: Tensor

    def verify(self, problem: Model, at: probe.Trial) -> None:
        """Raise unless the problem agrees."""
        t, x, v, crowd = at.t, at.x, at.v, at.crowd
        z = torch.cat([x - self.origin, (crowd.mean - self.origin).expand_as(x), v], -1)
        drift_size = z.abs() @ self.slope.abs().T + self.offset.abs()
        drift_error = problem.drift(t, x, v, crowd) - z @ self.slope.T - self.offset
        if not (drift_error.abs() <= _TOLERANCE * drift_size.mean(1, keepdim=True)).all():
            raise UnsupportedProblemError("the drift is not linear with constant coefficients")
        terms = [((z @ self.weight) * z).sum(-1), z @ self.linear, self.constant]
        cost_size = sum(term.abs() for term in terms) + torch.zeros_like(t)
        cost_error = problem.running_cost(t, x, v, crowd) - sum(terms)
        if not (cost_error.abs() <= _TOLERANCE * cost_size.mean(1, keepdim=True)).all():
            raise UnsupportedProblemError(
                "the cost is not a fixed quadratic function of the state, the mean and the control"
            )


@computing(gradients=True)
def is_affine(problem: Model) -> bool:
    """Whether the drift is b0(t, x, crowd) + B v, with a constant B."""
    B, control = scales.linearise(problem).B, scales.measure(problem).control

    def holds(at: probe.Trial) -> bool:
        drift, free = (problem.drift(at.t, at.x, v, at.crowd) for v in (at.v, 0 * at.v))
        return probe.agree(drift, free + at.v @ B.T)

    with probe.unless_declined():
        if not holds(probe.wide(problem, control)):
            return False
    return holds(probe.near(problem, control))


@computing(gradients=True)
def _expand(problem: Model) -> Expansion:
    """Row i of each derivative comes from copy i of the point, so one pass gives a whole matrix."""
    d, k, origin = problem.dim, problem.control_dim, scales.measure(problem).means[1]
    z = origin.new_zeros((2 * d + k, 1, 2 * d + k), requires_grad=True)
    x, mean, v = z.split([d, d, k], -1)
    t = origin.new_zeros((len(z), 1))
    crowd = FieldCrowd(x + origin, t, mean + origin, t + 1)
    drift = problem.drift(t, crowd.x, v, crowd)[:, 0]
    cost = problem.running_cost(t, crowd.x, v, crowd)[:, 0]
    slope = derivatives.gradient(drift.diagonal(), z)[:d, 0]
    linear = derivatives.gradient(cost, z)[:, 0]
    hessian = derivatives.gradient(linear.diagonal(), z)[:, 0]
    parts = (slope, drift[0], (hessian + hessian.T) / 4, linear[0], cost[0])
    return Expansion(origin, *(part.detach() for part in parts))


@probe.where_defined()
def expansion(problem: Model) -> Expansion:
    """The problem's expansion about the final mean. Raises unless it is exact.

    It is found at each call, since a user's function may have changed, and tested on the wide
    probe. The search for rough terms looks wider still.
    """
    if problem.constraints:
        raise UnsupportedProblemError(f"the problem has {' and '.join(problem.constraints)} set")
    if problem.noise_varies:
        raise UnsupportedProblemError("the noise is not constant")
    found = _expand(problem)
    found.verify(problem, probe.wide(problem, scales.measure(problem).control))
    if landscape.explore(problem).rough:
        raise UnsupportedProblemError("a state cost has a hill or a hollow off the straight route")
    R = found.weight[2 * problem.dim :, 2 * problem.dim :]
    if torch.linalg.cholesky_ex(R).info != 0:
        raise UnsupportedProblemError("the cost is not strictly convex in the control")
    return found


@dataclass(frozen=True)
class Kinetics:
    """A problem with the drift B v and the cost v' R v, whose control moves it in every direction.

    Attributes:
        mobility: T B R^-1 B' / 2. Moving by y over the horizon costs y' mobility^-1 y / 2.
        gain: the control (k, d) for that move is gain y.
        constant: what is paid over the horizon whatever the agents do.
        epsilon: the covariance that noise builds up over the horizon is epsilon times the
            mobility, which makes the optimum a Schrödinger bridge. None if it is no multiple.
    """

    mobility: Tensor
    gain: Tensor
    constant: float
    epsilon: float | None


def kinetics(problem: Model) -> Kinetics:
    """Raises unless the only cost is that of moving."""
    found, states, T = expansion(problem), 2 * problem.dim, problem.horizon
    others = (found.slope[:, :states], found.offset, found.weight[:states], found.linear)
    if any(part.any() for part in others):
        raise UnsupportedProblemError("the drift is not B v alone, or the cost not v' R v")
    B = scales.linearise(problem).B
    push = torch.linalg.solve(found.weight[states:, states:], B.T) / 2
    root, singular = torch.linalg.cholesky_ex(mobility := T * B @ push)
    if singular or problem.control_dim < problem.dim:
        raise UnsupportedProblemError("the control does not move the state in every direction")
    unroot = torch.linalg.inv(root)
    noise = 2 * T * unroot @ problem.diffusion @ unroot.T
    level = noise.diagonal().mean().item()
    is_even = (noise - level * identity(problem.dim, noise)).abs().max() <= _EVEN * level
    gain = torch.cholesky_solve(push.T, root).T
    return Kinetics(mobility, gain, T * found.constant.item(), level if is_even else None)


@dataclass(frozen=True)
class EndExpansion:
    """g = z' weight z + entropy log m, with z = (x - origin, mean - origin, 1)."""

    origin: Tensor
    weight: Tensor
    entropy: float

    def verify(self, end: Condition, x: Tensor) -> None:
        """Raise unless the terminal cost agrees, at crowds of points (k, n, d)."""
        crowd = probe.crowds(x)
        z = torch.cat([x - self.origin, (crowd.mean - self.origin).expand_as(x)], -1)
        z, own = torch.cat([z, 0 * x[..., :1] + 1], -1), self.entropy * crowd.log_density
        size = ((z.abs() @ self.weight.abs()) * z.abs()).sum(-1) + own.abs()
        error = end.costs(x, crowd).sum(0) - ((z @ self.weight) * z).sum(-1) - own
        if not (error.abs() <= _TOLERANCE * size.mean(1, keepdim=True)).all() or self.entropy < 0:
            raise UnsupportedProblemError(
                "the terminal cost is not a quadratic function of the state and the mean, plus a "
                "positive multiple of log m"
            )


@probe.where_defined()
@torch.enable_grad()
def end_expansion(problem: Model) -> EndExpansion:
    """The terminal cost's expansion, about the same origin. Raises unless it is exact."""
    d, units = problem.dim, scales.measure(problem)
    z = units.means.new_zeros((2 * d, 1, 2 * d + 1), requires_grad=True)
    x, mean, log_m = z[..., :d] + units.means[1], z[..., d:-1] + units.means[1], z[..., -1]
    g = problem.end.costs(x, FieldCrowd(x, log_m, mean, 0 * log_m.detach() + 1)).sum(0)[:, 0]
    linear = derivatives.gradient(g, z)[:, 0]
    hessian = derivatives.gradient(linear.diagonal(), z)[:, 0, :-1]
    weight = torch.block_diag((hessian + hessian.T) / 4, g[:1, None]).detach()
    weight[-1, :-1] = weight[:-1, -1] = linear[0, :-1].detach() / 2
    found = EndExpansion(units.means[1], weight, linear[0, -1].item())
    found.verify(problem.end, probe.wide(problem, 1.0).x)
    return found


def gaussian(law: Distribution, role: str) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a law whose density and samples are those of one Gaussian."""
    refusal = UnsupportedProblemError(f"the {role} law, {type(law).__name__}, is not Gaussian")
    if law.components() is None or not law.has_density:
        raise refusal
    (mean, cov), n, rng = law.moments(), 2048, sampling.generator(6)
    factor = torch.linalg.cholesky(cov)
    drawn = law.sample(n, rng).double()
    x = torch.cat([drawn, mean + 3 * sampling.normal((n, law.dim), rng) @ factor.T])
    z = torch.linalg.solve_triangular(factor.T, x - mean, upper=True, left=False)
    constant = factor.diagonal().log().sum() + law.dim * math.log(2 * math.pi) / 2
    log_m = -z.square().sum(-1) / 2 - constant
    same_density = ((law.log_density(x) - log_m).abs() <= 1e-6 * (1 + log_m.abs())).all()
    gaps = torch.cat([z[:n].mean(0), (z[:n].square().mean(0) - 1) / math.sqrt(2)])
    if not same_density or gaps.abs().max() > 6 / math.sqrt(n):
        raise refusal
    return mean, cov
