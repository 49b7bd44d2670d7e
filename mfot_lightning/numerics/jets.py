"""Carry a value and its derivatives through a network in one forward pass.

A layer's state has shape (n, channels, width). The channels are the value, d/dt, the d components
of the gradient in x, and tr(M Hessian) for each operator M. No Hessian is formed, so the work is
linear in d when the operators are diagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics.linalg import is_diagonal


@dataclass(frozen=True)
class Jet:
    """A scalar field at n points: value (n,), rate d/dt (n,), gradient (n, d), traces (n, ops)."""

    value: Tensor
    rate: Tensor
    gradient: Tensor
    traces: Tensor

    def __add__(self, other: "Jet") -> "Jet":
        return Jet(
            self.value + other.value,
            self.rate + other.rate,
            self.gradient + other.gradient,
            self.traces + other.traces,
        )

    def times(self, factor: Tensor, factor_rate: Tensor | float = 0.0) -> "Jet":
        """The product with a function of time."""
        rate, column = self.rate * factor + self.value * factor_rate, factor.unsqueeze(-1)
        return Jet(self.value * factor, rate, self.gradient * column, self.traces * column)

    def to(self, like: Tensor) -> "Jet":
        return Jet(*(z.to(like) for z in (self.value, self.rate, self.gradient, self.traces)))


def as_operator(matrix: Tensor) -> Tensor:
    """A (d, d) matrix in the form that `apply` takes fastest."""
    return matrix.diagonal()[:, None] if is_diagonal(matrix) else matrix


def as_matrix(operator: Tensor) -> Tensor:
    return operator.squeeze(-1).diag_embed() if operator.shape[-1] == 1 else operator


def apply(operator: Tensor, vectors: Tensor) -> Tensor:
    """M applied to columns (..., d, w). M is (..., d, d), or (..., d, 1) for a diagonal."""
    return operator * vectors if operator.shape[-1] == 1 else operator @ vectors


def diagonal(operator: Tensor) -> Tensor:
    return operator.squeeze(-1) if operator.shape[-1] == 1 else operator.diagonal(dim1=-2, dim2=-1)


def stack(columns: Sequence[Tensor], like: Tensor) -> Tensor:
    """Columns (n,) side by side; there may be none."""
    return torch.stack(list(columns), -1) if columns else like.new_zeros((len(like), 0))


def _tanh(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    y = 2 * torch.sigmoid(2 * z) - 1  # several times faster than torch.tanh on some CPUs
    slope = 1 - y * y
    return y, slope, -2 * y * slope


def _sigmoid(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    y = torch.sigmoid(z)
    slope = y * (1 - y)
    return y, slope, slope * (1 - 2 * y)


def _log_sigmoid(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = torch.sigmoid(-z)
    return torch.nn.functional.logsigmoid(z), slope, slope * (slope - 1)


#: Each gives a function's value and its first two derivatives.
FUNCTIONS = {"tanh": _tanh, "sigmoid": _sigmoid, "log_sigmoid": _log_sigmoid}


class Calculus:
    """The chain and product rules on layer states. `operators=None` carries the value only."""

    def __init__(self, dim: int, operators: Sequence[Tensor] | None) -> None:
        self.dim, self.operators = dim, operators

    def _parts(self, h: Tensor) -> Sequence[Tensor]:
        return h.split([1, 1, self.dim, len(self.operators or ())], 1)

    def _pairings(self, a: Tensor, b: Tensor) -> Tensor:
        """a' M b for gradients (n, d, w), for each operator."""
        each = [(a * apply(M, b)).sum(1, keepdim=True) for M in self.operators or ()]
        return torch.cat(each, 1) if each else a[:, :0]

    def shift(self, h: Tensor, bias: Tensor | float) -> Tensor:
        bias = bias.unsqueeze(-2) if isinstance(bias, Tensor) else bias
        is_value = torch.arange(h.shape[1], device=h.device)[:, None] == 0
        return h + is_value.to(h) * bias

    def activate(self, h: Tensor, name: str, bias: Tensor | None = None) -> Tensor:
        if self.operators is None:
            h = h if bias is None else h + bias.unsqueeze(-2)
            return 2 * torch.sigmoid(2 * h) - 1 if name == "tanh" else FUNCTIONS[name](h)[0]
        value, rate, gradient, traces = self._parts(h)
        y, slope, bend = FUNCTIONS[name](value if bias is None else value + bias.unsqueeze(-2))
        traces = slope * traces + bend * self._pairings(gradient, gradient)
        return torch.cat([y, slope * rate, slope * gradient, traces], 1)

    def multiply(self, a: Tensor, b: Tensor) -> Tensor:
        if self.operators is None:
            return a * b
        (a0, at, ax, a2), (b0, bt, bx, b2) = self._parts(a), self._parts(b)
        traces = a0 * b2 + b0 * a2 + 2 * self._pairings(ax, bx)
        return torch.cat([a0 * b0, a0 * bt + b0 * at, a0 * bx + b0 * ax, traces], 1)

    def jet(self, h: Tensor) -> Jet:
        """The field of a state of width 1."""
        value, rate, gradient, traces = self._parts(h.squeeze(-1))
        return Jet(value.squeeze(-1), rate.squeeze(-1), gradient, traces)
