"""Whether the Gaussian mixtures that are built into m are close enough to the true ends."""

import torch
from torch import Tensor

from mfot_lightning.evaluation.metrics import wasserstein
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Distribution, Problem
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.scales import Scales

#: The share of the control's energy that the mixtures may put wrong.
MOST_MISSED = 0.01
#: Points that measure a divergence or an energy, and the fewer that exact transport pairs.
_POINTS, _PAIRED = 4096, 1024
#: A crowd that hardly moves is judged against this share of the problem's typical cost.
_LEAST_ENERGY = 0.05


def _flow_at(fields: FieldNetworks, t: Tensor, rng: torch.Generator) -> Tensor:
    normal = torch.special.ndtri(sampling.sobol(len(t), fields.dim + 1, rng))
    return fields.propose(t, normal)[0]


def _energy(fields: FieldNetworks, units: Scales, rng: torch.Generator) -> float:
    """Of the drift of the paths, beyond the free drift, in units of cost."""
    t = (torch.arange(_POINTS, dtype=torch.float64, device="cpu") + 0.5) * fields.horizon / _POINTS
    x, problem = _flow_at(fields, t, rng), fields.problem
    _, drift = fields.base_flow(fields.locate(t, x), fields.hamiltonian.nu)
    free = problem.drift(t, x, x.new_zeros(_POINTS, problem.control_dim), ParticleCrowd(x))
    return (fields.horizon * (drift - free) / units.reach).square().sum(-1).mean().item()


def replaced(problem: Problem) -> list[tuple[Distribution, float]]:
    """The ends that are not mixtures themselves, each with its time."""
    return [(law, time) for time, law in problem.laws.items() if law.components() is None]


@torch.no_grad()
def share_missed(fields: FieldNetworks, units: Scales) -> float:
    """About what share of the control's energy is wrong if the paths' ends stand for the true ones.

    Moving an end takes W2^2 / T. With noise, the target's detail takes 2 sigma^2 KL besides.
    """
    problem, rng, missed = fields.problem, sampling.generator(0), 0.0
    for law, time in replaced(problem):
        t = torch.full((_POINTS,), time, dtype=torch.float64, device="cpu")
        x, twin = (law.even_sample(_PAIRED, rng) / units.reach for _ in range(2))
        fitted = _flow_at(fields, t[:_PAIRED], rng) / units.reach
        missed += max(0.0, wasserstein(x, fitted) ** 2 - wasserstein(x, twin) ** 2)
        if time:
            x = law.even_sample(_POINTS, rng)
            divergence = (law.log_density(x) - fields.log_density(t, x)).mean().item()
            missed += 2 * (units.noise / units.reach).square().mean().item() * divergence
    return missed / max(_energy(fields, units, rng), _LEAST_ENERGY * units.cost)
