"""Small matrix helpers. A 0-d tensor stands for that multiple of the identity."""

from typing import Any

import torch
from torch import Tensor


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
