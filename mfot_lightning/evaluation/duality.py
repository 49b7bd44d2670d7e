"""What the density and the adjoint of a PDE method say about their own solution."""

import torch
from torch import Tensor

from mfot_lightning.evaluation.simulation import Outcome
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import kde, sampling, sde
from mfot_lightning.problem import proximal

#: The share of the learned mass, where it is thinnest, that the bound leaves outside its domain.
OUTSIDE = 1e-3
_REPLICATES, _POINTS, _CHUNK = 8, 2**14, 2**11


def _dual_value(fields: FieldNetworks, rng: torch.Generator) -> float:
    """One quasi-random estimate of -F(u) - G(Lambda u)."""
    hamiltonian, problem, d = fields.hamiltonian, fields.hamiltonian.problem, fields.dim
    cube = sampling.sobol(_POINTS, d + 2, rng)
    times = problem.horizon * sde.graded(cube[:, 0], 0.7)
    spacing, normals = sde.graded_spacing(cube[:, 0], 0.7), torch.special.ndtri(cube[:, 1:])
    rows = []
    for t, normal in zip(times.split(_CHUNK), normals.split(_CHUNK), strict=True):
        x, log_proposal = fields.propose(t, normal, fields.widening)
        place = fields.locate(t, x)
        u, log_m = fields.u_jet(place, [hamiltonian.nu]), fields.log_m(place)
        a, b = u.rate + u.traces[:, 0], u.gradient
        least = proximal.conjugate(hamiltonian, t, x, a, b)
        learned = log_m.exp() * (a - hamiltonian.in_field(t, x, log_m).value(b))
        scale = (-log_proposal).exp()
        rows.append(torch.stack([least * scale, learned * scale, log_m.exp() * scale, log_m]))
    least, learned, mass, log_m = torch.cat(rows, 1)
    order = log_m.argsort()
    outside = torch.zeros_like(mass).bool()
    outside[order] = (mass * spacing)[order].cumsum(0) < OUTSIDE * (mass * spacing).sum()
    minus_G = problem.horizon * (spacing * torch.where(outside, learned, least)).mean()

    def mean_u(time: float, x: Tensor) -> Tensor:
        t = x.new_tensor(time)
        return torch.cat(
            [fields.u_jet(fields.locate(t, y), []).value for y in x.split(_CHUNK)]
        ).mean()

    start, end = (law.even_sample(_POINTS, rng) for law in (problem.initial, problem.target))
    return (mean_u(0.0, start) - mean_u(problem.horizon, end) + minus_G).item()


def lower_bound(fields: FieldNetworks, seed: int) -> tuple[float, float] | None:
    """A bound under the optimal cost and its standard error, where G is finite.

    Three standard errors are already taken off, since a good u leaves less room than that.
    """
    hamiltonian = fields.hamiltonian
    if not hamiltonian.problem.is_local or not proximal.has_finite_conjugate(hamiltonian):
        return None
    if not proximal.is_convex(hamiltonian):  # the root that gives K may not be its minimum
        return None
    values = [_dual_value(fields, sampling.generator(seed, -5, k)) for k in range(_REPLICATES)]
    each = fields.unit.new_tensor(values)
    error = each.std().item() / _REPLICATES**0.5
    return (each.mean().item() - 3 * error, error) if each.isfinite().all() else None


def density_mismatch(fields: FieldNetworks, outcome: Outcome, seed: int) -> str | None:
    """Say so if the learned density is not the one that following the control produces."""
    normal = sampling.matched_normal(4096, fields.dim + 1, sampling.generator(seed, -6))
    for time, x in outcome.snapshots.items():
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
