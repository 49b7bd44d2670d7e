"""What the density and the adjoint of a PDE method say about their own solution."""

import torch
from torch import Tensor

from mfot_lightning.evaluation.outcome import Outcome
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import kde, sampling, sde
from mfot_lightning.problem import proximal
from mfot_lightning.problem.hamiltonian import Hamiltonian

#: Points are drawn from the learned flow at these widths, so that the integral is over all space.
_WIDENING = ((0.5, 1.2), (0.2, 2.0), (0.1, 4.0), (0.1, 8.0), (0.1, 16.0))
_REPLICATES, _POINTS, _CHUNK = 8, 2**13, 2**11


def _dual_value(fields: FieldNetworks, rng: torch.Generator) -> float:
    """One quasi-random estimate of -F(u) - G(Lambda u)."""
    hamiltonian, problem, d = fields.hamiltonian, fields.problem, fields.dim
    cube = sampling.sobol(_POINTS, d + 2, rng)
    times = problem.horizon * sde.graded(cube[:, 0], 0.7)
    spacing, normals = sde.graded_spacing(cube[:, 0], 0.7), torch.special.ndtri(cube[:, 1:])
    least = []
    for t, normal in zip(times.split(_CHUNK), normals.split(_CHUNK), strict=True):
        x, log_proposal = fields.propose(t, normal, _WIDENING)
        u = fields.u_jet(fields.locate(t, x), [hamiltonian.nu])
        K = proximal.conjugate(hamiltonian, t, x, u.rate + u.traces[:, 0], u.gradient)
        least.append(K * (-log_proposal).exp())
    minus_G = problem.horizon * (spacing * torch.cat(least)).mean()

    def mean_u(time: float, x: Tensor) -> Tensor:
        t = x.new_tensor(time)
        return torch.cat(
            [fields.u_jet(fields.locate(t, y), []).value for y in x.split(_CHUNK)]
        ).mean()

    start, end = (law.even_sample(2 * _POINTS, rng) for law in problem.ends)
    return (mean_u(0.0, start) - mean_u(problem.horizon, end) + minus_G).item()


def lower_bound(fields: FieldNetworks, seed: int) -> tuple[float, float] | None:
    """-F(u) - G(Lambda u) and its standard error, where G is finite.

    Among walls there is none: the points could miss a narrow way through that u knows nothing of.
    """
    problem = fields.problem
    if not (fields.base and problem.is_local and problem.target) or problem.structure.rough:
        return None
    hamiltonian = Hamiltonian(problem)  # which refuses a form that the networks only assumed
    if not (proximal.has_finite_conjugate(hamiltonian) and proximal.is_convex(hamiltonian)):
        return None  # without convexity, the root that gives K may not be its minimum
    values = [_dual_value(fields, sampling.generator(seed, -5, k)) for k in range(_REPLICATES)]
    each = fields.unit.new_tensor(values)
    return each.mean().item(), each.std().item() / _REPLICATES**0.5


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
