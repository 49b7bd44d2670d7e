"""Matrices and covariances. A 0-d tensor stands for that multiple of the identity."""

from typing import Any

import torch
from torch import Tensor

#: The power of the smoothing's width, as Ledoit and Wolf choose it.
_WIDTH_POWER = 0.35
#: An eigenvalue under this share of the largest is rounding error.
_FLAT = 1e-12


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """Apply one matrix to the last axis of `x`."""
    matrix = matrix.to(x)
    return x * matrix if matrix.ndim == 0 else x @ matrix.T


def constant(values: Any, like: Tensor) -> Tensor:
    """Numbers from the CPU, in the type and on the device of `like`, with no wait for a GPU."""
    tensor = torch.as_tensor(values, dtype=like.dtype, device="cpu")
    return tensor.to(like.device, non_blocking=True)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def dense(matrix: Tensor, size: int) -> Tensor:
    """Write a multiple of the identity out in full."""
    return matrix * identity(size, matrix) if matrix.ndim == 0 else matrix


def is_diagonal(matrix: Tensor) -> bool:
    square = matrix.shape[0] == matrix.shape[1]
    return square and torch.equal(matrix, matrix.diagonal().diag())


def mean_and_covariance(x: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Moments of points (..., n, d), under weights (..., n) that sum to one."""
    w = x.new_full((1,), 1 / x.shape[-2]) if weights is None else weights.unsqueeze(-1)
    mean = (w * x).sum(-2)
    centred = x - mean.unsqueeze(-2)
    return mean, (w * centred).mT @ centred


def shrunk_covariance(cov: Tensor, count: float) -> Tensor:
    """The estimate (d, d) from a sample covariance with `count` degrees of freedom.

    The eigenvalues of the correlations are moved by the quadratic-inverse rule of Ledoit and Wolf,
    "Quadratic shrinkage for large covariance matrices". Those that chance explains come together,
    and one that stands out stays. The variances are kept, so units do not matter.
    """
    d, scale = len(cov), cov.diagonal().sqrt()
    if d == 1 or count == torch.inf:
        return cov
    values, axes = torch.linalg.eigh(cov / scale / scale[:, None])
    ratio, unseen = d / count, max(0, d - int(count))
    inverse = 1 / values[unseen:].clamp_min(_FLAT * values[-1])
    width = (min(ratio, 1 / ratio) ** 2 / d) ** _WIDTH_POWER
    # A smoothed Stieltjes transform of the inverse eigenvalues, at each of them.
    transform = (inverse / torch.complex(inverse - inverse[:, None], -width * inverse)).mean(1)
    if unseen:
        rest = 1 / ((ratio - 1) * inverse.mean())
        values = torch.cat([rest.expand(unseen), 1 / (inverse * transform.abs().square())])
    else:
        values = 1 / (inverse * (1 - ratio + ratio * transform).abs().square())
    correlations = axes * values @ axes.T
    scale = scale / correlations.diagonal().sqrt()
    return correlations * scale * scale[:, None]
