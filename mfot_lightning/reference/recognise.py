"""Find out whether a problem is linear-quadratic from its values, whatever classes state it."""

import math
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import derivatives, sampling
from mfot_lightning.problem import Distribution, Problem, probe, scales, terrain
from mfot_lightning.problem.conditions import Condition
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.reference.policies import ReferencePolicy

_TOLERANCE = 1e-8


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

    def plain(self) -> tuple[Tensor, Tensor]:
        """B and R. Raises unless the drift is B v and the cost v' R v, up to a constant."""
        states = 2 * len(self.origin)
        others = (self.slope[:, :states], self.offset, self.weight[:states], self.linear)
        if any(part.any() for part in others):
            raise UnsupportedProblemError("the drift is not B v alone, or the cost not v' R v")
        return self.slope[:, states:], self.weight[states:, states:]

    def verify(self, problem: Problem, at: probe.Trial) -> None:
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

    def verify_along(self, problem: Problem, policy: ReferencePolicy) -> None:
        """Verify on the optimal flow too, which may leave the region that was tested before."""
        rng = sampling.generator(7)
        t = problem.horizon * sampling.sobol(16, 1, rng)
        x = torch.stack([policy.sample(time.item(), 128, rng) for time in t])
        v = torch.stack([policy.control(time[0], at) for time, at in zip(t, x, strict=True)])
        self.verify(problem, probe.Trial(t.expand(x.shape[:-1]), x, v, probe.crowds(x)))
        if problem.end.terms:
            quadratic_end(problem).verify(
                problem.end, policy.sample(problem.horizon, 2048, rng)[None]
            )


_known: WeakKeyDictionary[Problem, Expansion] = WeakKeyDictionary()


@torch.enable_grad()
def _expand(problem: Problem, origin: Tensor) -> Expansion:
    """Row i of each derivative comes from copy i of the point, so one pass gives a whole matrix."""
    d, k = problem.dim, problem.control_dim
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


def linear_quadratic(problem: Problem) -> Expansion:
    """The problem's expansion about the final mean. Raises unless it is exact.

    It is tested on the wide probe. The search for rough terrain looks wider still.
    """
    units = scales.measure(problem)
    at = probe.wide(problem, units.control)
    if problem in _known:
        with suppress(UnsupportedProblemError):  # a user's function may have changed since
            _known[problem].verify(problem, at)
            return _known[problem]
    try:
        expansion = _expand(problem, units.means[1])
    except RuntimeError as error:  # such as an operation that torch differentiates only once
        raise UnsupportedProblemError(f"the cost has no second derivative ({error})") from error
    expansion.verify(problem, at)
    if terrain.of(problem).rough:
        raise UnsupportedProblemError("a state cost has a hill or a hollow off the straight route")
    R = expansion.weight[2 * problem.dim :, 2 * problem.dim :]
    if torch.linalg.cholesky_ex(R).info != 0:
        raise UnsupportedProblemError("the cost is not strictly convex in the control")
    _known[problem] = expansion
    return expansion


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


@torch.enable_grad()
def quadratic_end(problem: Problem) -> EndExpansion:
    """The terminal cost's expansion, about the same origin. Raises unless it is exact."""
    d, units = problem.dim, scales.measure(problem)
    z = units.means.new_zeros((2 * d, 1, 2 * d + 1), requires_grad=True)
    x, mean, log_m = z[..., :d] + units.means[1], z[..., d:-1] + units.means[1], z[..., -1]
    try:
        g = problem.end.costs(x, FieldCrowd(x, log_m, mean, 0 * log_m.detach() + 1)).sum(0)[:, 0]
        linear = derivatives.gradient(g, z)[:, 0]
        hessian = derivatives.gradient(linear.diagonal(), z)[:, 0, :-1]
    except RuntimeError as error:
        raise UnsupportedProblemError(
            f"the terminal cost has no second derivative ({error})"
        ) from error
    weight = torch.block_diag((hessian + hessian.T) / 4, g[:1, None]).detach()
    weight[-1, :-1] = weight[:-1, -1] = linear[0, :-1].detach() / 2
    expansion = EndExpansion(units.means[1], weight, linear[0, -1].item())
    expansion.verify(problem.end, probe.wide(problem, 1.0).x)
    return expansion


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


def stays_gaussian(problem: Problem) -> bool:
    """Whether a problem with a terminal cost is linear-quadratic, and starts from a Gaussian."""
    try:
        gaussian(problem.initial, "initial")
        linear_quadratic(problem)
        quadratic_end(problem)
    except UnsupportedProblemError:
        return False
    return True
