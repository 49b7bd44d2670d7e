"""Kernel density estimates that stay accurate in several dimensions.

In coordinates z where the sample has mean 0 and covariance I, the estimate is

    m(z) = mean over j of N(z; a z_j, h^2 I),   a^2 = 1 - h^2.

Shrinking the centres by `a` keeps the covariance, so a Gaussian is estimated without bias at any
bandwidth h. One extra pseudo-point carries N(0, I) itself, which keeps log m finite in the tails.
The bandwidth maximises the likelihood of held-out points: near 1 for a Gaussian, small for a
population with structure.

Points may have `masses` (..., n) from 0 to 1, such as each agent's chance of not having left. The
estimate then has their mean as its total.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.numerics.linalg import constant, identity, mean_and_covariance
from mfot_lightning.numerics.ranks import ALONE, Ranks

BANDWIDTHS = (0.03, 0.05, 0.08, 0.12, 0.18, 0.27, 0.4, 0.55, 0.7, 0.85)
_HELD_OUT = 256
_CHUNK_PAIRS = 2**22
#: The largest exponent in a sum of kernels, of either sign: well within single precision.
_RANGE = 60
_LOG2_E = math.log2(math.e)
#: So many points of mass are shared among all for the moments, lest the last few look packed.
_SHARED = 4


def moments(sample: Tensor, masses: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and the covariance that shape the kernels."""
    if masses is None:
        return mean_and_covariance(sample)
    weights = masses + _SHARED / sample.shape[-2]
    return mean_and_covariance(sample, weights / weights.sum(-1, keepdim=True))


def _whiten(sample: Tensor, x: Tensor, masses: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """`x` in the sample's whitened coordinates, and the log of the normal density's constant."""
    mean, cov = moments(sample, masses)
    variance = cov.diagonal(dim1=-2, dim2=-1)
    floor = 1e-9 * variance + 1e-12 * variance.amax(-1, keepdim=True) + 1e-200
    factor = torch.linalg.cholesky_ex(cov + floor.unsqueeze(-1) * identity(x.shape[-1], x)).L
    z = torch.linalg.solve_triangular(factor.mT, x - mean.unsqueeze(-2), upper=True, left=False)
    log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    return z, -log_volume - x.shape[-1] * math.log(2 * math.pi) / 2


def _log(masses: Tensor) -> Tensor:
    return masses.clamp_min(math.exp(-_RANGE / 2)).log()


def log_gaussian(sample: Tensor, at: Tensor | None = None, masses: Tensor | None = None) -> Tensor:
    """log m (..., n) of the Gaussian with a sample's moments, `at` points or else at its own."""
    z, log_scale = _whiten(sample, sample if at is None else at, masses)
    log_m = log_scale - z.square().sum(-1) / 2
    return log_m if masses is None else log_m + _log(masses.mean(-1, keepdim=True))


class _SumOfExponentials(torch.autograd.Function):
    """The row sums of exp(left right'), with one matrix of pairs made for both passes."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        # Dropping the least terms keeps exp away from denormal results, which are many times
        # slower. The power of 2 is three times faster than that of e.
        pairs = torch.threshold_(left * _LOG2_E @ right.mT, -_RANGE * _LOG2_E, -math.inf).exp2_()
        ctx.save_for_backward(left, right, pairs)
        return pairs.sum(-1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        left, right, pairs = ctx.saved_tensors
        gradient = gradient.unsqueeze(-1)
        return gradient * (right.mT @ pairs.mT).mT, ((gradient * left).mT @ pairs).mT


def _log_estimate(z: Tensor, centres: Tensor, masses: Tensor | None, h: Tensor) -> Tensor:
    """log m at z (..., n, d), up to the constant, from centres (..., k, d); h is (..., 1, 1)."""
    query, centres = z / h, centres * (1 - h**2).sqrt() / h
    tail, height = -z.square().sum(-1) / 2, -z.shape[-1] * h.squeeze(-1).log()
    # Terms are taken relative to the pseudo-point's, as far as they cannot overflow.
    shift = (height - tail).detach().clamp_max(_RANGE)
    own = shift - query.square().sum(-1) / 2
    left = torch.cat([query, torch.ones_like(query[..., :1]), own.unsqueeze(-1)], -1)
    half_square = -centres.square().sum(-1, keepdim=True) / 2
    if masses is not None:
        half_square = half_square + _log(masses.to(z)).unsqueeze(-1)
        tail = tail + _log(masses.to(z).mean(-1, keepdim=True))
    right = torch.cat([centres, half_square, torch.ones_like(half_square)], -1)
    total = _SumOfExponentials.apply(left, right)
    near = total.where(total > 0, 1.0).log().where(total > 0, -math.inf) + height - shift
    return torch.logaddexp(near, tail) - math.log(centres.shape[-2] + 1)


@torch.no_grad()
def choose_bandwidth(
    sample: Tensor, centres: int, held_out: int = _HELD_OUT, masses: Tensor | None = None
) -> Tensor:
    """The bandwidth (...) for estimates from `centres` points of a sample (..., n, d).

    It is taken one notch below the likelihood's maximum: costs average over the population, so
    bias hurts them more than variance does.
    """
    z = _whiten(sample, sample, masses)[0].float()
    half = z.shape[-2] // 2
    held, rest = slice(min(half, held_out)), slice(half, half + centres)
    counts, others = (1, None) if masses is None else (masses[..., held], masses[..., rest])
    options = constant(BANDWIDTHS, z)
    each = (_log_estimate(z[..., held, :], z[..., rest, :], others, h.view(1, 1)) for h in options)
    scores = torch.stack([(counts * log_m).mean(-1) for log_m in each], -1)
    return options.take((scores.argmax(-1) - 1).clamp_min(0)).to(sample)


def over_partners(
    function: Callable[[Tensor, Tensor, Tensor | None], Tensor],
    x: Tensor,
    sample: Tensor,
    masses: Tensor | None,
    block: int,
    ranks: Ranks = ALONE,
) -> Tensor:
    """`function(blocks, partners, their masses)` at this rank's share of the points x (..., n, d).

    The points are cut into blocks (..., b, size, d), each partnered from the other half of as many
    in the `sample`. So pair sums cost O(n block), and never pair an agent with itself. Points
    repeat to fill the last block.
    """
    n = x.shape[-2]
    count = 2 * math.ceil(n / (2 * block))
    size, rows = math.ceil(n / count), n // ranks.size
    first, skipped = divmod(ranks.rank * rows, size)
    own = slice(first, first + math.ceil((skipped + rows) / size))

    def in_blocks(z: Tensor, turn: int) -> Tensor:
        if count * size != n:
            z = torch.cat([z, z[..., n - count * size :, :]], -2)
        z = z.unflatten(-2, (count, size))
        return (z.roll(turn, -3) if turn else z)[..., own, :, :]

    theirs = None if masses is None else in_blocks(masses.unsqueeze(-1), count // 2).squeeze(-1)
    values = function(in_blocks(x, 0), in_blocks(sample, count // 2), theirs)
    return values.flatten(x.ndim - 2, x.ndim - 1).narrow(x.ndim - 2, skipped, rows)


def log_density_within(
    sample: Tensor,
    block: int,
    bandwidth: Tensor | None = None,
    ranks: Ranks = ALONE,
    at: Tensor | None = None,
    masses: Tensor | None = None,
) -> Tensor:
    """log m at this rank's share of a sample's own points (..., n, d), with gradients to all.

    Or it is taken `at` another point for each of the sample's agents.
    """
    if bandwidth is None:
        bandwidth = choose_bandwidth(sample, block, masses=masses)
    centres, log_scale = _whiten(sample, sample, masses)
    centres = centres.to(bandwidth.dtype)
    z = centres if at is None or at is sample else _whiten(sample, at, masses)[0].to(centres)
    estimate = partial(_log_estimate, h=bandwidth[..., None, None, None])
    return over_partners(estimate, z, centres, masses, block, ranks).to(sample) + log_scale


def log_density_at(
    sample: Tensor, x: Tensor, held_out: int = _HELD_OUT, masses: Tensor | None = None
) -> Tensor:
    """log m (k,) at any points (k, d), from a sample (n, d)."""
    h = choose_bandwidth(sample, len(sample), held_out, masses).view(1, 1)
    centres, log_scale = _whiten(sample, sample, masses)
    chunks = _whiten(sample, x, masses)[0].split(max(1, _CHUNK_PAIRS // len(sample)))
    return torch.cat([_log_estimate(z, centres, masses, h) for z in chunks]) + log_scale
