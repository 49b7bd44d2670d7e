"""What the density and the adjoint of a PDE method say about their own solution."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfot_lightning.evaluation.outcome import Outcome
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import kde, sampling, sde
from mfot_lightning.problem import proximal
from mfot_lightning.problem.crowd import Crowd, FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian

#: Points are drawn from the learned flow at these widths, so that the integral is over all space.
_WIDENING = ((0.5, 1.2), (0.2, 2.0), (0.1, 4.0), (0.1, 8.0), (0.1, 16.0))
#: Independent estimates, the points in each over all space and near the flow, and those at once.
_REPLICATES, _POINTS, _NEAR_POINTS, _CHUNK = 8, 2**13, 2**11, 2**11


def _least_on_the_way(fields: FieldNetworks, n: int, denser: float, rng: torch.Generator) -> Tensor:
    """-G(Lambda u), among flows that are nowhere more than `denser` times the learned one."""
    hamiltonian, is_near = fields.hamiltonian, math.isfinite(denser)
    s, spacing, normals = sde.graded_draw(n, 1, fields.dim, rng)
    least = []
    for t, normal in zip(
        (fields.horizon * s).split(_CHUNK), normals[:, 0].split(_CHUNK), strict=True
    ):
        x, log_proposal = fields.propose(t, normal, fields.widening if is_near else _WIDENING)
        u = fields.u_jet(place := fields.locate(t, x), [hamiltonian.nu_at(t, x, hamiltonian.nu)])
        at = hamiltonian, t, x, u.rate + u.traces[:, 0], u.gradient
        if is_near:
            K = proximal.limited_conjugate(*at, fields.log_m(place) + math.log(denser))
        else:
            K = proximal.conjugate(*at)
        least.append(K * (-log_proposal).exp())
    return fields.horizon * (spacing * torch.cat(least)).mean()


def _at_ends(fields: FieldNetworks, n: int, denser: float, rng: torch.Generator) -> Tensor:
    """-F(u). A free end takes its cheapest density among those allowed."""
    problem, horizon = fields.problem, fields.unit.new_tensor(fields.horizon)

    def mean_u(t: Tensor, x: Tensor) -> Tensor:
        return torch.cat([fields.u_value(fields.locate(t, y)) for y in x.split(_CHUNK)]).mean()

    first = mean_u(0 * horizon, problem.initial.even_sample(n, rng))
    if problem.target is not None:
        return first - mean_u(horizon, problem.target.even_sample(n, rng))
    normal = torch.special.ndtri(sampling.sobol(n, fields.dim + 1, rng))
    x, log_proposal = fields.propose(horizon, normal, fields.widening)
    place = fields.locate(horizon, x)
    log_most = fields.log_m(place) + math.log(denser)
    least = proximal.limited_end_conjugate(problem.end, x, fields.u_value(place), log_most)
    return first + (least * (-log_proposal).exp()).mean()


def dual_value(fields: FieldNetworks, seed: int, denser: float = math.inf) -> tuple[float, float]:
    """-F(u) - G(Lambda u) and its standard error, for a convex problem with local costs.

    By weak duality, no flow costs less that is nowhere more than `denser` times the learned one.
    """
    n = _NEAR_POINTS if math.isfinite(denser) else _POINTS
    rngs = (sampling.generator(seed, -5, k) for k in range(_REPLICATES))
    each = torch.stack(
        [_least_on_the_way(fields, n, denser, g) + _at_ends(fields, 2 * n, denser, g) for g in rngs]
    )
    return each.mean().item(), each.std().item() / _REPLICATES**0.5


def own_cost(fields: FieldNetworks, seed: int) -> float:
    """What the control would cost if the crowd were the learned one."""
    rng, problem = sampling.generator(seed, -13), fields.problem
    s, spacing, normals = sde.graded_draw(_POINTS, 1, fields.dim, rng)

    def mean_cost(t: Tensor, weights: Tensor, cost: Callable[[Tensor, Crowd], Tensor]) -> float:
        x, log_proposal = fields.propose(t, normals[:, 0], fields.widening)
        log_m = fields.log_density(t, x)
        weights = weights * (log_m - log_proposal).exp()
        return (weights @ cost(x, FieldCrowd(x, log_m)) / weights.sum()).item()

    t = s * fields.horizon
    rate = mean_cost(t, spacing, lambda x, m: problem.running_cost(t, x, fields.control(t, x), m))
    last = mean_cost(0 * t + fields.horizon, 0 * t + 1, lambda x, m: problem.end.costs(x, m).sum(0))
    return fields.horizon * rate + last


def lower_bound(fields: FieldNetworks, seed: int) -> tuple[float, float] | None:
    """The dual value among all flows, where G is finite.

    Among walls there is none: the points could miss a narrow way through that u knows nothing of.
    """
    problem = fields.problem
    if not (fields.base and problem.is_local and problem.target) or problem.structure.rough:
        return None
    hamiltonian = Hamiltonian(problem)  # which refuses a form that the networks only assumed
    if not (proximal.has_finite_conjugate(hamiltonian) and proximal.is_convex(hamiltonian)):
        return None  # without convexity, the root that gives K may not be its minimum
    return dual_value(fields, seed)


def density_mismatch(fields: FieldNetworks, outcome: Outcome, seed: int) -> str | None:
    """Say so if the learned density is not the one that following the control produces."""
    normal = sampling.matched_normal(4096, fields.dim + 1, sampling.generator(seed, -6))
    quarter, stop = len(outcome.snapshots) // 4, -1 if fields.problem.target else None
    for time, x in list(outcome.snapshots.items())[quarter:stop:quarter]:
        t = x.new_tensor(time)
        nodes, log_proposal = fields.propose(t.expand(len(normal)), normal, fields.widening)
        mass = (fields.log_density(t, nodes) - log_proposal).exp().mean().item()
        if (fields.base or fields.dim <= 2) and not abs(mass - 1) < 0.1:
            return f"the learned density has mass {mass:.3g} at t = {time:.3g}"
        divergence = (kde.log_density_within(x, 1024) - fields.log_density(t, x)).mean().item()
        if not divergence < 0.1 + 0.02 * fields.dim:
            return (
                f"the agents stray from the learned density (KL {divergence:.2g} at t = {time:.3g})"
            )
    return None
