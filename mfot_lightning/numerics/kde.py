"""Kernel density estimates that stay accurate in several dimensions.

In coordinates z where the sample has mean 0 and covariance I, the estimate is

    m(z) = mean over j of N(z; a z_j, h^2 I),   a^2 = 1 - h^2.

Shrinking the centres by `a` keeps the covariance, so a Gaussian is estimated without bias at any
bandwidth h. One extra pseudo-point carries N(0, I) itself, which keeps log m finite in the tails.
The bandwidth maximises the likelihood of held-out points: near 1 for a Gaussian, small for a
population with structure.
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


def _whiten(sample: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """`x` in the sample's whitened coordinates, and the log of the normal density's constant."""
    mean, cov = mean_and_covariance(sample)
    variance = cov.diagonal(dim1=-2, dim2=-1)
    floor = 1e-9 * variance + 1e-12 * variance.amax(-1, keepdim=True) + 1e-200
    factor = torch.linalg.cholesky_ex(cov + floor.unsqueeze(-1) * identity(x.shape[-1], x)).L
    z = torch.linalg.solve_triangular(factor.mT, x - mean.unsqueeze(-2), upper=True, left=False)
    log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    return z, -log_volume - x.shape[-1] * math.log(2 * math.pi) / 2


def log_gaussian(sample: Tensor) -> Tensor:
    """log m (..., n) at a sample's own points, under the Gaussian that has its moments."""
    z, log_scale = _whiten(sample, sample)
    return log_scale - z.square().sum(-1) / 2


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


def _log_estimate(z: Tensor, centres: Tensor, h: Tensor) -> Tensor:
    """log m at z (..., n, d), up to the constant, from centres (..., k, d); h is (..., 1, 1)."""
    query, centres = z / h, centres * (1 - h**2).sqrt() / h
    tail, height = -z.square().sum(-1) / 2, -z.shape[-1] * h.squeeze(-1).log()
    # Terms are taken relative to the pseudo-point's, as far as they cannot overflow.
    shift = (height - tail).detach().clamp_max(_RANGE)
    own = shift - query.square().sum(-1) / 2
    left = torch.cat([query, torch.ones_like(query[..., :1]), own.unsqueeze(-1)], -1)
    half_square = -centres.square().sum(-1, keepdim=True) / 2
    right = torch.cat([centres, half_square, torch.ones_like(half_square)], -1)
    total = _SumOfExponentials.apply(left, right)
    near = total.where(total > 0, 1.0).log().where(total > 0, -math.inf) + height - shift
    return torch.logaddexp(near, tail) - math.log(centres.shape[-2] + 1)


@torch.no_grad()
def choose_bandwidth(sample: Tensor, centres: int, held_out: int = _HELD_OUT) -> Tensor:
    """The bandwidth (...) for estimates from `centres` points of a sample (..., n, d).

    It is taken one notch below the likelihood's maximum: costs average over the population, so
    bias hurts them more than variance does.
    """
    z = _whiten(sample, sample)[0].float()
    half = z.shape[-2] // 2
    held, rest = z[..., : min(half, held_out), :], z[..., half : half + centres, :]
    options = constant(BANDWIDTHS, z)
    scores = torch.stack([_log_estimate(held, rest, h.view(1, 1)).mean(-1) for h in options], -1)
    return options.take((scores.argmax(-1) - 1).clamp_min(0)).to(sample)


def over_partners(
    function: Callable[[Tensor, Tensor], Tensor], x: Tensor, block: int, ranks: Ranks = ALONE
) -> Tensor:
    """`function(blocks, partners)` at this rank's share of the points x (..., n, d).

    The points are cut into blocks (..., b, size, d), each partnered from the other half, so pair
    sums cost O(n block) and never pair a point with itself. Points repeat to fill the last block.
    """
    n = x.shape[-2]
    count = 2 * math.ceil(n / (2 * block))
    size = math.ceil(n / count)
    if count * size != n:
        x = torch.cat([x, x[..., n - count * size :, :]], -2)
    blocks, rows = x.unflatten(-2, (count, size)), n // ranks.size
    first, skipped = divmod(ranks.rank * rows, size)
    own = slice(first, first + math.ceil((skipped + rows) / size))
    values = function(blocks[..., own, :, :], blocks.roll(count // 2, -3)[..., own, :, :])
    return values.flatten(-2)[..., skipped : skipped + rows]


def log_density_within(
    sample: Tensor, block: int, bandwidth: Tensor | None = None, ranks: Ranks = ALONE
) -> Tensor:
    """log m at this rank's share of a sample's own points (..., n, d), with gradients to all."""
    if bandwidth is None:
        bandwidth = choose_bandwidth(sample, block)
    z, log_scale = _whiten(sample, sample)
    estimate = partial(_log_estimate, h=bandwidth[..., None, None, None])
    return over_partners(estimate, z.to(bandwidth.dtype), block, ranks).to(sample) + log_scale


def log_density_at(sample: Tensor, x: Tensor, held_out: int = _HELD_OUT) -> Tensor:
    """log m (k,) at any points (k, d), from a sample (n, d)."""
    h = choose_bandwidth(sample, len(sample), held_out).view(1, 1)
    centres, log_scale = _whiten(sample, sample)
    chunks = _whiten(sample, x)[0].split(max(1, _CHUNK_PAIRS // len(sample)))
    return torch.cat([_log_estimate(z, centres, h) for z in chunks]) + log_scale
