"""Rectangles of a square lattice, and Brownian motion's step between two of them."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfot_lightning.solvers import grids

#: The most cells that one step moves along an axis. Noise alone has a deviation of one cell.
REACH = 16
#: A row is exponentiated in blocks of this many cells, each scaled by its own largest value. The
#: logarithms then have no limit on their range, and the step is still a product of matrices.
_BLOCK = 32
#: The logarithm of nothing.
NOTHING = -1e6
#: A block's exponents lie within plus and minus this, clear of overflow and of denormal numbers.
_RANGE = 570.0


@dataclass(frozen=True)
class Window:
    """The points cell * (i, j), for (i, j) from `low` up to but not including `high`."""

    cell: float
    low: tuple[int, ...]
    high: tuple[int, ...]

    @classmethod
    def around(cls, box: Tensor, cell: float) -> Self:
        low, high = (box / cell).tolist()
        return cls(cell, tuple(map(math.floor, low)), tuple(math.ceil(i) + 1 for i in high))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(high - low for low, high in zip(self.low, self.high, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def box(self) -> Tensor:
        corners = [self.low, [i - 1 for i in self.high]]
        return self.cell * torch.tensor(corners, dtype=torch.float64, device="cpu")

    def axis(self, axis: int) -> Tensor:
        numbers = torch.arange(self.low[axis], self.high[axis], dtype=torch.float64, device="cpu")
        return self.cell * numbers

    def points(self) -> Tensor:
        return grids.points([self.axis(0), self.axis(1)])

    def within(self, outer: "Window") -> tuple[slice, ...]:
        """Where this window's cells are in an array over `outer`."""
        limits = zip(self.low, self.high, outer.low, strict=True)
        return tuple(slice(low - first, high - first) for low, high, first in limits)

    def moved(self, axis: int, other: "Window") -> "Window":
        """This window, with the other's extent along one axis."""
        first, second = (other, self) if axis == 0 else (self, other)
        return Window(self.cell, (first.low[0], second.low[1]), (first.high[0], second.high[1]))

    def split(self, n: int) -> "Window":
        """The centres of n by n parts of each cell, for an odd n."""
        low, high = (tuple(n * i - n // 2 for i in corner) for corner in (self.low, self.high))
        return Window(self.cell / n, low, high)

    def hull(self, other: "Window") -> "Window":
        low, high = map(min, self.low, other.low), map(max, self.high, other.high)
        return Window(self.cell, tuple(low), tuple(high))

    def overlap(self, other: "Window") -> "Window":
        low, high = map(max, self.low, other.low), map(min, self.high, other.high)
        return Window(self.cell, tuple(low), tuple(high))


@cache
def _kernel() -> Tensor:
    offsets = torch.arange(-REACH, _BLOCK + REACH, dtype=torch.float64, device="cpu")
    moves = offsets[:, None] - offsets[REACH:-REACH]
    return (-moves.square() / 2).exp() * (moves.abs() <= REACH) / math.sqrt(2 * math.pi)


def move(log_values: Tensor, axis: int, source: Window, destination: Window) -> Tensor:
    """log of the sum over y of exp(log_values(y)) P(y moves to x along this axis), for each x."""
    count, rows = destination.shape[axis], log_values.movedim(axis, 1)
    before = source.low[axis] - destination.low[axis] + REACH
    after = count + -count % _BLOCK + 2 * REACH - before - source.shape[axis]
    rows = pad(rows, (max(before, 0), max(after, 0)), value=NOTHING)
    rows = rows[:, max(-before, 0) : rows.shape[1] + min(after, 0)]
    blocks = rows.unfold(1, _BLOCK + 2 * REACH, _BLOCK)
    top = blocks.amax(-1, keepdim=True) - _RANGE
    sums = (blocks - top).clamp_min_(-_RANGE).exp_() @ _kernel()
    return sums.log_().add_(top).flatten(1)[:, :count].movedim(1, axis)


def resampled(values: Tensor, source: Window, destination: Window) -> Tensor:
    """Linear interpolation, which is constant beyond the source's edges."""
    for axis in (0, 1):
        last = source.shape[axis] - 1
        place = (destination.axis(axis) / source.cell - source.low[axis]).clamp(0, last)
        left = place.floor().long().clamp_max(last - 1)
        share = (place - left).to(values)[:, None]
        values = torch.lerp(values[left], values[left + 1], share).T
    return values
