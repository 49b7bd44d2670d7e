"""Where the lines of a grid go: on the walls, and closest together where the crowd is densest."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mfot_lightning.problem.floors import HAIRLINE
from mfot_lightning.solvers.grid.costs import Costs

#: The pixels along the side of a cell, by the dimension.
PIXELS = {1: 4, 2: 4, 3: 2}
#: A line goes on a wall unless another is within this share of a cell of it.
_NARROWEST = 0.4
#: The most walls across one axis that get a line of pixels. The longest do.
_MOST_WALLS = 512
#: The width of cells falls as this power of the density,
_GRADING = 0.4
#: and changes by at most this share from one cell to the next.
_GROWTH = 0.2
#: Widths are known at so many places along an axis.
_PLACES = 2048


def _walls_across(costs: Costs, axis: int) -> np.ndarray:
    """Their coordinates, the longest first. A hairline's two sides are one, and exits count."""
    if (domain := costs.problem.domain) is None:
        return np.zeros(0)
    faces = [each.faces(axis) for each in (domain.floor, *(domain.exits or ()))]
    where, extents = (np.concatenate(each) for each in zip(*faces, strict=True))
    order = where.argsort()
    group = np.cumsum(np.diff(where[order], prepend=-np.inf) > 4 * HAIRLINE * domain.floor.size) - 1
    extents = np.bincount(group, extents[order])
    where = np.bincount(group, where[order]) / np.bincount(group)
    where = where[np.argsort(-extents, kind="stable")[:_MOST_WALLS]]
    return (where - costs.origin[axis].item()) / costs.length[axis].item()


def _apart(kept: np.ndarray, candidates: np.ndarray, gap: float) -> np.ndarray:
    """Those that are kept, and in turn each candidate among them that is not too near another."""
    for each in candidates:
        if kept[0] < each < kept[-1] and np.abs(kept - each).min() > gap:
            kept = np.insert(kept, kept.searchsorted(each), each)
    return kept


def _divided(lines: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """With each gap cut into so many equal parts."""
    numbers = np.r_[0, np.broadcast_to(counts, len(lines) - 1).cumsum()]
    return np.interp(np.arange(numbers[-1] + 1), numbers, lines)


@dataclass(frozen=True)
class Spacing:
    """The relative `widths` (d, places) of cells, at `places` (d, places) that span a box.

    No cell is wider than `widest`, so that the routes which the crowd has not taken stay open.
    """

    costs: Costs
    places: np.ndarray
    widths: np.ndarray
    widest: float = np.inf

    @classmethod
    def even(cls, costs: Costs, box: np.ndarray) -> Self:
        places = np.linspace(box[0], box[1], _PLACES).T
        return cls(costs, places, np.ones_like(places))

    def following(self, low: np.ndarray, high: np.ndarray, density: np.ndarray) -> Self:
        """For a crowd with this density, over its usual one, in boxes with corners (n, d)."""
        widths, own = np.full_like(self.widths, np.inf), density.clip(1e-30) ** -_GRADING
        for axis, places in enumerate(self.places):
            spans, span = np.unique(np.c_[low[:, axis], high[:, axis]], axis=0, return_inverse=True)
            least = np.full(len(spans), np.inf)
            np.minimum.at(least, span.ravel(), own)
            for (first, last), width in zip(places.searchsorted(spans), least, strict=True):
                part = widths[axis, max(first - 1, 0) : last + 1]
                np.minimum(part, width, out=part)
        return replace(self, widths=widths)

    def lines(self, axis: int, h: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of the grid and those of the pixels, if a relative width of 1 is `h`."""
        places, widths = self.places[axis], np.minimum(h * self.widths[axis], self.widest)
        rise = _GROWTH * places
        widths = np.minimum.accumulate(widths - rise) + rise
        widths = np.minimum.accumulate((widths + rise)[::-1])[::-1] - rise
        count = np.r_[0, np.cumsum(2 * np.diff(places) / (widths[1:] + widths[:-1]))]
        walls = _walls_across(self.costs, axis)
        stops = _apart(count[[0, -1]], np.interp(walls, places, count), _NARROWEST)
        grid = _divided(stops, np.rint(np.diff(stops)).clip(1))
        grid = np.interp(grid, count, places)
        pixels = _divided(grid, PIXELS[len(self.places)])
        return grid, _apart(pixels, walls, 4 * HAIRLINE * np.ptp(places))

    def rectangles(self, h: float) -> float:
        return math.prod(len(self.lines(axis, h)[0]) - 1 for axis in range(len(self.places)))

    def width_for(self, rectangles: float) -> float:
        """The h that gives about so many."""
        low, high = np.log(np.ptp(self.places, axis=1).max() * np.array([1e-6, 1e2]))
        while high - low > 0.01:
            middle = (low + high) / 2
            is_fine = self.rectangles(np.exp(middle)) > rectangles
            low, high = (middle, high) if is_fine else (low, middle)
        return float(np.exp(high))
