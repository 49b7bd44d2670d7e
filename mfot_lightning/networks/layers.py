"""Seeded parameters and features of time, shared by the networks."""

import torch
from torch import Tensor, nn

from mfot_lightning.numerics import sampling


def random_weight(rows: int, columns: int, rng: torch.Generator, gain: float = 1.0) -> nn.Parameter:
    return nn.Parameter(sampling.normal((rows, columns), rng) * gain / rows**0.5)


def zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64, device="cpu"))


def parameters_of(*networks: nn.Module | None) -> list[nn.Parameter]:
    return [p for network in networks if network is not None for p in network.parameters()]


def chebyshev(s: Tensor, count: int) -> Tensor:
    """T_0 .. T_{count-1} of 2s - 1, (..., count). They resolve fast changes near s = 0 and 1."""
    orders = torch.arange(count, dtype=s.dtype, device=s.device)
    return torch.cos(orders * torch.acos((2 * s - 1).clamp(-1, 1)).unsqueeze(-1))


def chebyshev_with_slope(s: Tensor, count: int) -> Tensor:
    """`chebyshev` and its derivative in s, stacked as (..., 2, count)."""
    orders = torch.arange(count, dtype=s.dtype, device=s.device)
    angle = torch.acos((2 * s - 1).clamp(-1, 1)).unsqueeze(-1)
    near = torch.minimum(angle, torch.pi - angle).clamp_min(1e-12)
    sign = torch.where(angle > torch.pi / 2, -torch.cos(orders * torch.pi), 1.0)
    slope = 2 * sign * orders * torch.sin(orders * near) / torch.sin(near)
    return torch.stack([torch.cos(orders * angle), slope], -2)


def follow_average(average: nn.Module, current: nn.Module, rate: float) -> None:
    """Move one copy of a network towards another by the fraction `rate`."""
    with torch.no_grad():
        for slow, fast in zip(average.parameters(), current.parameters(), strict=True):
            slow.lerp_(fast, rate)
