"""The networks of the PDE methods: an MLP, a residual network, the DGM network, a quadratic head.

Each maps `Inputs` to a layer state of `numerics.jets`. Every parameter may carry a leading axis
with one copy for each point, which is how the Gauss-Newton step gets its Jacobian.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from mfot_lightning.networks.layers import random_weight, zeros
from mfot_lightning.numerics import jets, sampling
from mfot_lightning.numerics.jets import Calculus, Jet

#: Above this dimension, heads keep only the diagonal of their matrices.
FULL_MATRIX_LIMIT = 12


class LogDensity(Protocol):
    """A guess of log m at the points, rescaled: see `paths.PathDensity`."""

    def standard(self, operators: Sequence[Tensor] | None) -> Tensor: ...

    def standard_gradient(self) -> Tensor: ...


@dataclass(frozen=True)
class Inputs:
    """Rescaled coordinates z = (x - centre(t)) * stretch(t), and features of time.

    `z` (n, 2, d), `features` (n, 2, f) and `basis` (n, 2, j) hold a value and its d/dt.
    `stretch` is (n, d). Where all points share one time, these last three have one row.
    `crowd` is one more input, for networks that are built to take it.
    """

    z: Tensor
    stretch: Tensor
    features: Tensor
    basis: Tensor
    crowd: LogDensity | None = None


class Entry(nn.Module):
    """The affine map from the inputs to a layer."""

    def __init__(self, dim: int, features: int, width: int, rng: torch.Generator) -> None:
        super().__init__()
        self.space = random_weight(dim, width, rng, 0.6)
        self.time = nn.Parameter(0.6 * sampling.normal((features, width), rng))
        self.crowd: nn.Parameter | None = None

    def add_crowd(self, rng: torch.Generator) -> None:
        """Take `Inputs.crowd` too."""
        self.crowd = random_weight(1, self.space.shape[1], rng, 0.6)

    def forward(self, inputs: Inputs, calculus: Calculus) -> Tensor:
        h = self._of_place(inputs, calculus)
        if self.crowd is None or inputs.crowd is None:
            return h
        return h.addcmul(inputs.crowd.standard(calculus.operators), self.crowd)

    def pull_back(self, inputs: Inputs, pull: Tensor) -> Tensor:
        """The gradient (n, d) of a function whose gradient in the layer is `pull`."""
        gradient = pull @ self.space.T * inputs.stretch
        if self.crowd is None or inputs.crowd is None:
            return gradient
        return gradient + pull @ self.crowd.T * inputs.crowd.standard_gradient()

    def _of_place(self, inputs: Inputs, calculus: Calculus) -> Tensor:
        if calculus.operators is None:
            return inputs.z[:, :1] @ self.space + inputs.features[:, :1] @ self.time
        h = inputs.z @ self.space + inputs.features @ self.time
        gradient = (inputs.stretch.unsqueeze(-1) * self.space).expand(h.shape[0], -1, -1)
        traces = h.new_zeros((h.shape[0], len(calculus.operators), h.shape[-1]))
        return torch.cat([h, gradient, traces], 1)


class MLP(nn.Module):
    """Fully connected tanh layers. The output starts at zero."""

    activation, residual = "tanh", False

    def __init__(
        self, dim: int, features: int, width: int, depth: int, outputs: int, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.entry = Entry(dim, features, width, rng)
        self.weights = nn.ParameterList(random_weight(width, width, rng) for _ in range(depth - 1))
        self.biases = nn.ParameterList(zeros(width) for _ in range(depth - 1))
        self.last, self.offset = zeros(width, outputs), zeros(outputs)

    def forward(self, inputs: Inputs, calculus: Calculus) -> Tensor:
        h = calculus.activate(self.entry(inputs, calculus), self.activation)
        for weight, bias in zip(self.weights, self.biases, strict=True):
            layer = calculus.activate(h @ weight, self.activation, bias)
            h = h + layer if self.residual else layer
        return calculus.shift(h @ self.last, self.offset)

    def gradient(self, inputs: Inputs) -> Tensor:
        """The gradient (n, d) of the first output, by a reverse pass: cheaper than a jet."""
        function = jets.FUNCTIONS[self.activation]
        h, first, _ = function(self.entry(inputs, Calculus(0, None)).squeeze(1))
        slopes = []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            layer, slope, _ = function(h @ weight + bias)
            h = h + layer if self.residual else layer
            slopes.append((slope, weight))
        pull = self.last[:, 0]
        for slope, weight in reversed(slopes):
            through = (pull * slope) @ weight.T
            pull = pull + through if self.residual else through
        return self.entry.pull_back(inputs, pull * first)


class ResidualNetwork(MLP):
    """Sigmoid layers with skip connections, as in the paper's DeepADMM."""

    activation, residual = "sigmoid", True


class DGMNetwork(nn.Module):
    """The gated network of Sirignano and Spiliopoulos. With S = tanh(entry), each layer makes

    Z, G, R = tanh(entry + S W),   H = tanh(entry + (S R) W),   S <- (1 - G) H + Z S.
    """

    def __init__(
        self, dim: int, features: int, width: int, depth: int, outputs: int, rng: torch.Generator
    ) -> None:
        super().__init__()
        self.entry = Entry(dim, features, width * (1 + 4 * depth), rng)
        self.gates = nn.ParameterList(random_weight(width, 3 * width, rng) for _ in range(depth))
        self.updates = nn.ParameterList(random_weight(width, width, rng) for _ in range(depth))
        self.last, self.offset = zeros(width, outputs), zeros(outputs)

    def forward(self, inputs: Inputs, calculus: Calculus) -> Tensor:
        width = self.last.shape[-2]
        first, *rest = self.entry(inputs, calculus).split(
            [width] + [3 * width, width] * len(self.gates), -1
        )
        S = calculus.activate(first, "tanh")
        for gate, update, a, b in zip(self.gates, self.updates, rest[::2], rest[1::2], strict=True):
            Z, G, R = calculus.activate(a + S @ gate, "tanh").chunk(3, -1)
            H = calculus.activate(b + calculus.multiply(S, R) @ update, "tanh")
            S = H - calculus.multiply(G, H) + calculus.multiply(Z, S)
        return calculus.shift(S @ self.last, self.offset)

    def gradient(self, inputs: Inputs) -> Tensor:
        return self(inputs, Calculus(inputs.z.shape[-1], []))[:, 2:, 0]


BODIES: dict[str, type[MLP] | type[DGMNetwork]] = {
    "mlp": MLP,
    "residual": ResidualNetwork,
    "dgm": DGMNetwork,
}


def scatter_matrix(dim: int, diagonal: bool) -> Tensor:
    """Places packed entries in the lower triangle of a flattened (dim, dim) matrix."""
    rows, columns = torch.tril_indices(dim, dim, 0 if diagonal else -1, device="cpu")
    return torch.eye(dim * dim, dtype=torch.float64, device="cpu")[rows * dim + columns]


class QuadraticHead(nn.Module):
    """c(t) + b(t) . z + z' P(t) z / 2, with coefficients that are polynomials in time."""

    scatter: Tensor

    def __init__(self, dim: int, terms: int) -> None:
        super().__init__()
        self.dim, self.full = dim, 1 < dim <= FULL_MATRIX_LIMIT
        self.register_buffer("scatter", scatter_matrix(dim if self.full else 1, False), False)
        self.coefficients = zeros(terms, 1 + 2 * dim + len(self.scatter))

    def forward(self, inputs: Inputs, operators: list[Tensor]) -> Jet:
        d, (z, z_rate), stretch = self.dim, inputs.z.unbind(1), inputs.stretch
        sizes = [1, d, d, len(self.scatter)]
        c, b, diagonal, packed = (inputs.basis @ self.coefficients).split(sizes, -1)
        Pz = diagonal * z.unsqueeze(1)
        traces = [(jets.diagonal(M) * diagonal[:, 0] * stretch**2).sum(-1) for M in operators]
        if self.full:
            lower = (packed @ self.scatter.to(z)).unflatten(-1, (d, d))
            mixed = (lower + lower.mT) / d**0.5
            Pz = Pz + (mixed * z[:, None, None]).sum(-1)
            hessian = mixed[:, 0] * stretch.unsqueeze(-1) * stretch.unsqueeze(-2)
            traces = [
                trace if M.shape[-1] == 1 else trace + (M * hessian).sum((-2, -1))
                for trace, M in zip(traces, operators, strict=True)
            ]
        value, rate = (c.squeeze(-1) + ((b + Pz / 2) * z.unsqueeze(1)).sum(-1)).unbind(1)
        slope = b[:, 0] + Pz[:, 0]
        rate = rate + (slope * z_rate).sum(-1)
        stacked = jets.stack([t.expand_as(value) for t in traces], z) if traces else z[:, :0]
        return Jet(value, rate, slope * stretch, stacked)


class VectorField(nn.Module):
    """A body with several outputs, plus an affine function of z that is polynomial in time."""

    def __init__(self, body: nn.Module, dim: int, outputs: int, terms: int) -> None:
        super().__init__()
        self.body, self.dim = body, dim
        self.full = dim <= FULL_MATRIX_LIMIT or outputs != dim
        self.affine = zeros(terms, outputs * (1 + dim if self.full else 2)) if terms else None

    def forward(self, inputs: Inputs) -> Tensor:
        out, z = self.body(inputs, Calculus(self.dim, None)).squeeze(1), inputs.z[:, 0]
        if self.affine is None:
            return out
        table = (inputs.basis[:, :1] @ self.affine)[:, 0].unflatten(-1, (out.shape[-1], -1))
        linear = (table[..., 1:] * z.unsqueeze(1)).sum(-1) if self.full else table[..., 1] * z
        return out + table[..., 0] + linear
