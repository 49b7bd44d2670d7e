"""Agents who leave by an exit. Noise can take one there and back within a step, unseen."""

import math

import torch
from scipy.special import zeta
from torch import Tensor

from mfot_lightning.problem import Problem

#: Looking only after each step is as if the exits were so many of the step's deviations further off
#: (Gobet and Menozzi, "Stopped diffusion processes: boundary corrections and overshoot").
_OVERSHOOT = -zeta(0.5).item() / math.sqrt(2 * math.pi)
#: From so many of a step's deviations away, an exit is out of reach.
_REACH = 3.0


def _noise_towards(sigma: Tensor, direction: Tensor) -> Tensor:
    return (direction.unsqueeze(-2) @ sigma).squeeze(-2).norm(dim=-1)


def _most(sigma: Tensor) -> float:
    return sigma.flatten(-2).norm(dim=-1).max().item()


def absorb(problem: Problem, t: Tensor, dt: Tensor, x: Tensor) -> Tensor:
    """Points (n, d) at the end of a step, with those that are close to an exit moved into it."""
    if not (problem.exits and problem.noise_dim):
        return x
    shift, sigma = _OVERSHOOT * dt.sqrt().item(), problem.sigma_at(t, x)
    distance, direction = problem.exits.nearest(x, most := shift * _most(sigma))
    is_close = (distance > 0) & (distance < shift * _noise_towards(sigma, direction))
    ahead = (x + most * direction)[is_close]
    return x.index_put((is_close,), problem.exits.stop(x[is_close], ahead))


def chances(problem: Problem, times: Tensor, x: Tensor, least: float) -> Tensor:
    """Each agent's chance (times, n) of being inside, given paths (times, n, d) never absorbed.

    Between two times a path is a Brownian bridge, whose deviation is taken as no less than `least`.
    Unlike a count of those inside, the chances have a gradient, which shows what leaving saves.
    """
    assert problem.exits
    root, sigma = times.diff().sqrt()[:, None], problem.sigma_at(times[1:, None], x[1:].detach())
    within = _REACH * max(least, _most(sigma) * root.max().item())
    distance, direction = problem.exits.nearest(x, within)
    deviation = (_noise_towards(sigma, direction[1:]) * root).clamp_min(least)
    before, after = (each.clamp_max(within) / deviation for each in (distance[:-1], distance[1:]))
    missed = -(-2 * before * after).expm1()
    return torch.cat([torch.ones_like(missed[:1]), missed.cumprod(0)])
