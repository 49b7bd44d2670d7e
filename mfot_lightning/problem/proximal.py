"""The pointwise parts of the dual problem, for local costs (the paper's second appendix).

With K(a, b) = inf over m >= 0 of m (a - H(m, b)), the dual functional is G = -integral of K.
Both K and the q-step come down to one increasing scalar equation in m at each point.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics import derivatives, sampling
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.problem import probe, scales
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian, PointwiseHamiltonian
from mfot_lightning.problem.model import Condition

#: How far from its guess log m is sought. A root below that range stands for m = 0.
LOG_RANGE = 30.0
#: Under a limit on m, it is sought so far below, where nothing is left to gain; and until a step in
#: log m is this small, since the error of a minimum is of second order in that of its place.
_LOG_DEPTH, _LOOSE = 10.0, 0.02


@dataclass(frozen=True)
class QStep:
    """The minimiser q = (q1, q2). The new multiplier is (m, m drift)."""

    log_m: Tensor
    q1: Tensor
    q2: Tensor
    drift: Tensor


def _increasing_root(
    function: Callable[[Tensor], Tensor], guess: Tensor, tolerance: float, reach: float
) -> Tensor:
    """Solve function(s) = 0 within `reach` of the guess, by Newton steps in exp(s) or in s.

    A bracket guards every step. Where there is no root, the nearer end of the range is returned.
    """
    s, low, high, delta = guess, guess - reach, guess + reach, 1e-5
    bottom, top, is_found = low, high, torch.zeros_like(guess, dtype=torch.bool)
    for _ in range(60):
        value, shifted = function(torch.stack([s, s + delta]))
        low, high = torch.where(value <= 0, s, low), torch.where(value >= 0, s, high)
        newton = -value / ((shifted - value) / delta).clamp_min(1e-300)
        step = torch.where(newton > -0.999, newton.clamp_min(-0.999).log1p(), newton)
        trial = torch.clamp(s + step, bottom, top)
        inside = ((trial > low) | (low == bottom)) & ((trial < high) | (high == top))
        trial = torch.where(inside | (step.abs() < tolerance), trial, (low + high) / 2)
        s, is_found = s.where(is_found, trial), is_found | ((trial - s).abs() < tolerance)
        if is_found.all():
            break
    return s


def _with_marginal(
    hamiltonian: Hamiltonian,
    t: Tensor,
    x: Tensor,
    log_m: Tensor,
    momentum: Callable[[PointwiseHamiltonian], Tensor],
) -> Tensor:
    """H + m dH/dm at p = momentum(H), for log m that may have extra leading axes."""
    with torch.enable_grad():
        log_m = derivatives.tracked(log_m.detach())
        H = hamiltonian.in_field(t, x.expand(*log_m.shape, -1), log_m)
        with torch.no_grad():
            p = momentum(H)
        return H.marginal(p).detach()


@torch.no_grad()
def q_step(
    hamiltonian: Hamiltonian,
    t: Tensor,
    x: Tensor,
    a: Tensor,
    b: Tensor,
    r_a: Tensor | float,
    r_b: Tensor | float,
    log_m_guess: Tensor,
    tolerance: float = 1e-7,
    reach: float = LOG_RANGE,
) -> QStep:
    """Minimise -K(q) + r_a/2 (q1 - a)^2 + r_b/2 |q2 - b|^2 at each point x (..., d).

    (a, b) is Lambda u - lambda / r. r_a broadcasts against a (...), and r_b against b (..., d).
    Exchanging the minimum over q with the maximum over m leaves

        q1 = a + m / r_a,   m dH/dp(q2) + r_b (q2 - b) = 0,   H + m dH/dm = q1.
    """

    def minimiser(H: PointwiseHamiltonian, log_m: Tensor) -> Tensor:
        ratio, curvature = log_m.exp().unsqueeze(-1) / r_b, H.curvature()
        right = b + ratio * H.drift(torch.zeros_like(b))
        if curvature.shape[-1] == 1:
            return right / (1 + ratio * curvature.squeeze(-1))
        system = identity(b.shape[-1], b) + ratio.unsqueeze(-1) * curvature
        return torch.linalg.solve_ex(system, right.unsqueeze(-1)).result.squeeze(-1)

    def excess(log_m: Tensor) -> Tensor:
        marginal = _with_marginal(hamiltonian, t, x, log_m, lambda H: minimiser(H, log_m))
        return a + log_m.exp() / r_a - marginal

    log_m = _increasing_root(excess, log_m_guess, tolerance, reach)
    H = hamiltonian.in_field(t, x, log_m)
    q2 = minimiser(H, log_m)
    return QStep(log_m, a + log_m.exp() / r_a, q2, H.drift(q2))


@torch.no_grad()
def end_step(
    end: Condition, x: Tensor, a: Tensor, r: Tensor, guess: Tensor, tolerance: float, reach: float
) -> Tensor:
    """q1 of `q_step` at the horizon, where H is minus the terminal cost."""

    def excess(log_m: Tensor) -> Tensor:
        return a + log_m.exp() / r + end.marginal(x.expand(*log_m.shape, -1), log_m).detach()

    return a + _increasing_root(excess, guess, tolerance, reach).exp() / r


@torch.no_grad()
def best_log_density(
    hamiltonian: Hamiltonian, t: Tensor, x: Tensor, a: Tensor, b: Tensor
) -> Tensor:
    """log of the m that attains K(a, b); infinity where m can grow without end."""
    guess = torch.full_like(a, hamiltonian.typical_log_m)

    def slope(log_m: Tensor) -> Tensor:
        return a - _with_marginal(hamiltonian, t, x, log_m, lambda H: b)

    log_m = _increasing_root(slope, guess, 1e-7, 2 * LOG_RANGE)
    return torch.where(log_m < guess + 2 * LOG_RANGE - 1e-3, log_m, torch.inf)


def conjugate(hamiltonian: Hamiltonian, t: Tensor, x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """K(a, b) at each point, which may be minus infinity. Its gradient is exact where finite."""
    log_m = best_log_density(hamiltonian, t, x, a, b)
    finite = log_m.isfinite()
    log_m = torch.where(finite, log_m, 0.0)
    K = (log_m.exp() * (a - hamiltonian.in_field(t, x, log_m).value(b))).clamp_max(0)
    return torch.where(finite, K, -torch.inf)


def _least_under(
    total: Callable[[Tensor], Tensor], slope: Callable[[Tensor], Tensor], log_most: Tensor
) -> Tensor:
    """Of a convex function of m that is 0 at 0, over m up to a limit. Both take log m."""
    middle = log_most - _LOG_DEPTH / 2
    return total(_increasing_root(slope, middle, _LOOSE, _LOG_DEPTH / 2)).clamp_max(0)


@torch.no_grad()
def limited_conjugate(
    hamiltonian: Hamiltonian, t: Tensor, x: Tensor, a: Tensor, b: Tensor, log_most: Tensor
) -> Tensor:
    """K(a, b) where m may not exceed exp(`log_most`), which makes it finite."""
    return _least_under(
        lambda log_m: log_m.exp() * (a - hamiltonian.in_field(t, x, log_m).value(b)),
        lambda log_m: a - _with_marginal(hamiltonian, t, x, log_m, lambda H: b),
        log_most,
    )


@torch.no_grad()
def limited_end_conjugate(end: Condition, x: Tensor, u: Tensor, log_most: Tensor) -> Tensor:
    """The same at the horizon: the least of m (g(m) - u), for a terminal cost g."""
    return _least_under(
        lambda log_m: log_m.exp() * (end.costs(x, FieldCrowd(x, log_m)).sum(0) - u),
        lambda log_m: end.marginal(x.expand(*log_m.shape, -1), log_m).detach() - u,
        log_most,
    )


def _marginals(hamiltonian: Hamiltonian) -> Tensor:
    """H + m dH/dm at probe points, for a rising sequence of densities along the first axis."""
    t, x = probe.points(hamiltonian.problem, 8, 22)
    units = scales.measure(hamiltonian.problem)
    p = 3 * sampling.normal(x.shape, sampling.generator(4)) * units.cost**0.5 / units.reach
    offsets = x.new_tensor([-12, -8, -4, -2, -1, 0, 1, 2, 4, 8, 12, 16, 20])
    log_m = (hamiltonian.typical_log_m + offsets)[:, None, None].expand(-1, *t.shape)
    return _with_marginal(hamiltonian, t, x, log_m, lambda H: p)


def is_convex(hamiltonian: Hamiltonian) -> bool:
    """Whether the cost is convex in (m, m v), which is when H + m dH/dm never rises with m."""
    marginal = _marginals(hamiltonian)
    return bool((marginal.diff(dim=0) <= 1e-9 * marginal[1:].abs()).all())


def has_finite_conjugate(hamiltonian: Hamiltonian) -> bool:
    """Whether K is finite everywhere, which is when H + m dH/dm falls without bound in m."""
    marginal = _marginals(hamiltonian)
    earlier, later = marginal[-3:].diff(dim=0)
    return bool(((later < -1e-9 * marginal[-1].abs()) & (later <= 0.9 * earlier)).all())
