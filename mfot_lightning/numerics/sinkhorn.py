"""Log-domain Sinkhorn between two grids, for a Gaussian kernel that acts on one axis at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics.anderson import Anderson

#: The steps that Anderson's method remembers.
_MEMORY = 12
#: How far a potential may move before its absorbed kernel is rebuilt.
_DRIFT = 60.0


def _log_kernel(source: Tensor, destination: Tensor, variance: float) -> Tensor:
    squares = (destination[:, None] - source).square()
    return -squares / (2 * variance) - math.log(2 * math.pi * variance) / 2


def _absorb(rows: Tensor, log_kernel: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """exp(rows + log_kernel - top) and its top. The floor avoids slow denormal numbers."""
    terms = rows[:, None] + log_kernel
    top = terms.amax(-1)
    return terms.sub_(top[..., None]).clamp_min_(floor).exp_(), top


def heat(potential: Tensor, source: Tensor, destination: Tensor, variance: float) -> Tensor:
    """log of the sum over y of exp(potential(y)) N(x - y; variance), between axes (d, cells)."""
    for start, end in zip(source.flip(0), destination.flip(0), strict=True):
        log_kernel, sums = _log_kernel(start, end, variance), []
        for rows in potential.reshape(-1, len(start)).split(max(1, 2**16 // log_kernel.numel())):
            terms, top = _absorb(rows, log_kernel, -40)
            sums.append(terms.sum(-1).log() + top)
        potential = torch.cat(sums).reshape(*potential.shape[:-1], -1).movedim(-1, 0)
    return potential


class _RepeatedHeat:
    """`heat` for potentials that change little, as products with kernels that absorbed one."""

    def __init__(self, source: Tensor, destination: Tensor, variance: float) -> None:
        pairs = zip(source.flip(0), destination.flip(0), strict=True)
        self.log_kernels = [_log_kernel(start, end, variance) for start, end in pairs]
        self.absorbed: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def __call__(self, potential: Tensor) -> Tensor:
        for axis, log_kernel in enumerate(self.log_kernels):
            rows = potential.reshape(-1, potential.shape[-1])
            if axis not in self.absorbed or (rows - self.absorbed[axis][0]).abs().max() > _DRIFT:
                self.absorbed[axis] = (rows, *_absorb(rows, log_kernel, -2 * _DRIFT - 40))
            old, kernel, top = self.absorbed[axis]
            sums = ((rows - old).exp()[:, None] @ kernel.mT)[:, 0].log() + top
            potential = sums.reshape(*potential.shape[:-1], -1).movedim(-1, 0)
        return potential


@dataclass(frozen=True)
class Potentials:
    """The coupling is exp(f(x) + g(y)) N(x - y; variance). `miss` is the mass that it misplaces."""

    f: Tensor
    g: Tensor
    miss: float
    iterations: int


def iterate(
    log_masses: Tensor, axes: Tensor, variance: float, g: Tensor, tolerance: float, limit: int
) -> Potentials:
    """Sinkhorn's iteration from `g`, with Anderson steps wherever they raise the dual value."""
    back, forth = (_RepeatedHeat(axes[end], axes[1 - end], variance) for end in (1, 0))
    a, b = log_masses.exp()
    root = b.sqrt().flatten()
    anderson, image = Anderson(_MEMORY), g
    best, result = -math.inf, Potentials(g, g, math.inf, 0)
    for count in range(1, limit + 1):
        f = log_masses[0] - back(g)
        value = ((a * f).sum() + (b * g).sum()).item()
        if anderson.is_mixing and not value >= best - 1e-13 * (1 + abs(best)):
            g = image
            anderson.forget()
            continue
        image, best = log_masses[1] - forth(f), value
        miss = ((log_masses[1] + g - image).exp() - b).abs().sum().item()
        result = Potentials(f, g, miss, count)
        if miss < tolerance:
            break
        g = anderson.next(image, root * (image - g).flatten())
    return result


def solve(
    log_masses: Tensor, axes: Tensor, g: Tensor | None, tolerance: float, limit: int
) -> Potentials:
    """Potentials for the unit variance. Without a guess, it is lowered to that from a large one.

    `log_masses` (2, cells, ...) and `axes` (2, d, cells) describe the two ends.
    """
    if g is None:
        g, width = log_masses[1], (axes[..., -1] - axes[..., 0]).max().item()
        for level in range(math.floor(math.log(max(width / 8, 1), 2)), 0, -1):
            g = iterate(log_masses, axes, 4.0**level, g, 1e-3, min(limit, 100)).g
            g = log_masses[1] + 4 * (g - log_masses[1])
    return iterate(log_masses, axes, 1.0, g, tolerance, limit)
