"""A cost written as a quadratic function of the control."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics.linalg import identity


def _add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return a if b is None else b if a is None else a + b


@dataclass(frozen=True)
class Quadratic:
    """f(v) = scalar |v|^2 + v' matrix v + linear . v + constant, at each point.

    Each field broadcasts against the points, and None stands for zero.
    """

    scalar: Tensor | None = None
    matrix: Tensor | None = None
    linear: Tensor | None = None
    constant: Tensor | None = None

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            _add(self.scalar, other.scalar),
            _add(self.matrix, other.matrix),
            _add(self.linear, other.linear),
            _add(self.constant, other.constant),
        )

    def __call__(self, v: Tensor) -> Tensor:
        f = torch.zeros_like(v[..., 0]) if self.constant is None else self.constant
        if self.scalar is not None:
            f = f + self.scalar * v.square().sum(-1)
        if self.matrix is not None:
            f = f + (v * (v.unsqueeze(-2) @ self.matrix).squeeze(-2)).sum(-1)
        return f if self.linear is None else f + (self.linear * v).sum(-1)

    def weight(self, like: Tensor) -> Tensor:
        """The whole matrix R (..., k, k) of v' R v, for controls shaped `like`."""
        eye = identity(like.shape[-1], like)
        R = 0 * eye if self.matrix is None else self.matrix
        return R if self.scalar is None else R + self.scalar[..., None, None] * eye

    def solve(self, y: Tensor) -> Tensor:
        """R^-1 y for y (..., k)."""
        if self.matrix is None and self.scalar is not None:
            return y / self.scalar.unsqueeze(-1)
        return (y.unsqueeze(-2) @ torch.linalg.inv_ex(self.weight(y)).inverse).squeeze(-2)
