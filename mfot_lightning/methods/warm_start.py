"""A first control for the direct method, by regression on Brownian bridges between the ends."""

import math

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mfot_lightning.data.particles import ParticleBatch
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem
from mfot_lightning.problem.crowd import ParticleCrowd

_BLOCK = 128


def _paired(start: Tensor, target: Tensor, unit: Tensor) -> Tensor:
    """The target's points, reordered by exact optimal transport within small blocks."""
    count, ends = math.ceil(len(start) / _BLOCK), []
    for x, y in zip(start.chunk(count), target.chunk(count), strict=True):
        overlap = ((x - x.mean(0)) / unit) @ ((y - y.mean(0)) / unit).T
        ends.append(y[linear_sum_assignment(overlap.cpu().numpy(), maximize=True)[1]])
    return torch.cat(ends)


def bridge_matching_loss(
    problem: Problem, policy: Policy, batch: ParticleBatch, unit: Tensor, ranks: Ranks
) -> Tensor:
    """The squared gap between the controlled drift and that of a bridge to a paired end point.

    It needs no simulation, so it is cheap, and it sends the right share of the mass to each mode
    of the target, which gradients along paths are slow to do. It ignores the cost.
    """
    start, groups = batch.start, len(batch.noise)
    end = ranks.share(_paired(ranks.gather(start), ranks.gather(batch.target), unit))
    s = torch.arange(groups, dtype=start.dtype, device=start.device)
    s = ((s + 0.5 + batch.shift) / groups)[:, None, None]
    t, horizon = s[..., 0] * problem.horizon, problem.horizon
    noise = batch.noise @ problem.sigma.to(start)[:, : problem.noise_dim].T
    x = torch.lerp(start, end, s) + noise * (horizon * s * (1 - s)).sqrt()
    drift = problem.drift(t, x, policy.control(t, x), ParticleCrowd(x, ranks))
    miss = (horizon * drift - (end - x) / (1 - s)) / unit
    return (miss.square() * (4 * (1 - s)).clamp_max(1)).sum(-1).mean()
