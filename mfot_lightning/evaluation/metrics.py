"""The five metrics of the paper's section 4.1.2, as torchmetrics. Their states are float64."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from mfot_lightning.numerics import transport

#: Exact transport above 1-D is a linear program, so larger samples are thinned to this size.
W2_POINTS = 2048


def wasserstein(x: Tensor, y: Tensor) -> float:
    """The exact W2 distance (not squared) between two samples (n, d) and (k, d)."""
    x, y = x.detach().double().cpu(), y.detach().double().cpu()
    if x.shape[1] > 1:
        x, y = (
            z[:: -(-len(z) // W2_POINTS)] if len(z) > 2 * W2_POINTS else z[:W2_POINTS]
            for z in (x, y)
        )
    return transport.distance(x, y)


class _Mean(Metric):
    """A mean that keeps NaN, and stays in float64 whatever the parent module is cast to."""

    full_state_update = False
    total: Tensor
    count: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("total", "count"):
            self.add_state(name, torch.zeros((), dtype=torch.float64, device="cpu"), "sum")

    def _add(self, values: Tensor) -> None:
        self.total = self.total + values.detach().double().sum().to(self.total.device)
        self.count = self.count + values.numel()

    def compute(self) -> Tensor:
        return self.total / self.count


class TotalCost(_Mean):
    """The mean over agents of the running cost along their paths."""

    def update(self, path_costs: Tensor) -> None:
        """Add the cost (n,) of each agent's path."""
        self._add(path_costs)


class RelativeError(TotalCost):
    """|total cost - optimum| / |optimum|."""

    def __init__(self, optimum: float, **options: Any) -> None:
        super().__init__(**options)
        self.optimum = optimum

    def compute(self) -> Tensor:
        return (self.total / self.count - self.optimum).abs() / abs(self.optimum)


class ControlError(_Mean):
    """The integral over time of E|v - v*|^2, from points of the optimal flow at even times."""

    def __init__(self, horizon: float, **options: Any) -> None:
        super().__init__(**options)
        self.horizon = horizon

    def update(self, v: Tensor, optimal_v: Tensor) -> None:
        """Add the control and the optimal control (n, k) at the same points."""
        self._add(self.horizon * (v - optimal_v).square().sum(-1))


class DensityError(_Mean):
    """The integral of (m - target)^2, from points drawn with the density `proposal`."""

    def update(self, m: Tensor, target: Tensor, proposal: Tensor) -> None:
        """Add the three densities (n,) at the same points."""
        self._add((m - target) * ((m - target) / proposal))


class TerminalWasserstein(Metric):
    """The exact W2 distance between all the final positions and all the target's points."""

    full_state_update = False
    final: list[Tensor]
    target: list[Tensor]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("final", [], "cat")
        self.add_state("target", [], "cat")

    def update(self, final: Tensor, target: Tensor) -> None:
        """Add final positions (n, d), and points (any, d) of the target."""
        self.final.append(final.detach())
        self.target.append(target.detach())

    def compute(self) -> Tensor:
        final, target = dim_zero_cat(self.final), dim_zero_cat(self.target)
        return torch.tensor(wasserstein(final, target), dtype=torch.float64, device=final.device)
