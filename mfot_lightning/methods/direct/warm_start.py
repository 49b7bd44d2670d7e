"""A first control for the direct method, by regression on Brownian bridges between the ends."""

import math

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from mfot_lightning.data.particles import ParticleBatch
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem
from mfot_lightning.problem.crowd import ParticleCrowd

#: The times at which each bridge is sampled in one iteration.
BRIDGE_TIMES = 3
#: Exact transport takes cubic time, so it pairs this many points at once.
_BLOCK = 128
#: Regression is steadier than simulation, and takes a learning rate so many times higher.
_SPEED = 4
#: A bridge's drift is unbounded at its end, so its weight fades over this last share of the time.
_FADE = 0.25


def bridge_rate(learning_rate: float, share_left: float) -> float:
    """Constant for the first half of the warm start, and then falling to zero."""
    return _SPEED * learning_rate * min(1, 2 * share_left)


def paired(start: Tensor, target: Tensor, unit: Tensor) -> Tensor:
    """The target's points, reordered by exact optimal transport within small blocks."""
    count, ends = math.ceil(len(start) / _BLOCK), []
    for x, y in zip(start.cpu().chunk(count), target.cpu().chunk(count), strict=True):
        overlap = ((x - x.mean(0)) / unit) @ ((y - y.mean(0)) / unit).T
        ends.append(y[linear_sum_assignment(overlap.numpy(), maximize=True)[1]])
    return constant(torch.cat(ends), target)


def bridge_matching_loss(
    problem: Problem, policy: Policy, batch: ParticleBatch, unit: Tensor, ranks: Ranks
) -> Tensor:
    """The squared gap between the controlled drift and that of a bridge to a paired end point.

    It needs no simulation, so it is cheap, and it sends the right share of the mass to each mode
    of the target, which gradients along paths are slow to do. It ignores the cost.
    """
    start, groups = batch.start, len(batch.noise)
    end = ranks.share(paired(ranks.gather(start), ranks.gather(batch.target), unit.cpu()))
    s = torch.arange(groups, dtype=start.dtype, device=start.device)
    s = ((s + 0.5 + batch.shift) / groups)[:, None, None]
    t, horizon = s[..., 0] * problem.horizon, problem.horizon
    noise = batch.noise @ constant(problem.sigma[:, : problem.noise_dim], start).T
    x = torch.lerp(start, end, s) + noise * (horizon * s * (1 - s)).sqrt()
    drift = problem.drift(t, x, policy.control(t, x), ParticleCrowd(x, ranks))
    miss = (horizon * drift - (end - x) / (1 - s)) / unit
    return (miss.square() * ((1 - s) / _FADE).clamp_max(1)).sum(-1).mean()
