"""How far a lattice's cost may be from the problem's."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.reference.plane.chain import Chain
from mfot_lightning.reference.plane.ends import SPREAD, End

#: Halving the step divides the error by 4 where the cost is smooth, and by this at a hard wall.
_BEST_RATIO, _WORST_RATIO = 4.0, math.sqrt(2)
#: So many of the chain's steps are searched for walls, each in so many places.
_SEGMENTS, _PLACES = 2**16, 8


def extrapolated(costs: list[float]) -> tuple[float, float]:
    """The limit of costs at ever shorter steps, and its error.

    A last change that is small by chance is not believed: the one before sets a least error.
    """
    *earlier, change = (fine - coarse for coarse, fine in pairwise(costs))
    if not earlier:
        return costs[-1], abs(change)
    ratio, expected = earlier[-1] / change if change else math.inf, abs(earlier[-1]) / _BEST_RATIO
    if ratio < _WORST_RATIO:
        return costs[-1], max(abs(change), expected)
    correction = change / (min(ratio, _BEST_RATIO) - 1)
    return costs[-1] + correction, max(abs(correction), expected / (_BEST_RATIO - 1))


def skipped(chain: Chain) -> float:
    """The nats that the chain saves by stepping over what lies between its positions.

    A bump is paid for at its mean height, or else by dashing across, at sqrt(2 V) a length.
    """
    N, rng, total = chain.steps, sampling.generator(8), 0.0
    for k in range(N):
        start, end = chain.draw_steps(k, _SEGMENTS // N, rng)
        places = (
            torch.arange(_PLACES, device="cpu") + sampling.uniform((len(end), 1), rng)
        ) / _PLACES
        places = torch.cat([start.new_tensor([0, 1]).expand(len(end), 2), places], 1)
        z = torch.lerp(start[:, None], end[:, None], places[..., None])
        V = chain.rates.fixed((k + 0.5) / N, z)
        bump = (V[:, 2:] - V[:, :2].amax(1, keepdim=True)).nan_to_num(0, 1e30).clamp_min(0)
        dash = (end - start).norm(dim=1) * (2 * bump).sqrt().mean(1)
        total += torch.minimum(bump.mean(1) / N, dash).mean().item()
    return total


def _entropy(masses: Tensor) -> float:
    return torch.special.entr(masses).sum().item()


def of_spreading(chain: Chain, target: End) -> float:
    """The nats that a target of points would be cheaper by, if they were spread twice as wide."""
    if target.law.has_density:
        return 0.0
    return abs(_entropy(target.masses(chain.windows[-1], 2 * SPREAD)) - _entropy(chain.b))
