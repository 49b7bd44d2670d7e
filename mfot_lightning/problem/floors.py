"""The geometry of a domain: polygons in the plane, and boxes and balls in other dimensions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from mfot_lightning.problem.costs.obstacles import Box, Disc
from mfot_lightning.problem.costs.polygon import Polygon

#: The thickness of a wall that is given as a line, as a share of the floor's size. Rounding to
#: single precision moves a point by less.
HAIRLINE = 1e-6
#: Agents are stopped this share of that thickness short of a wall, so that none is ever on one.
_GAP = 1e-3


class Floor(ABC):
    """Its methods take float64 points (n, d) on the CPU.

    Attributes:
        bounds: the corners (2, d) of the smallest box that holds it.
    """

    bounds: Tensor

    @property
    def size(self) -> float:
        return self.bounds.diff(dim=0).norm().item()

    @abstractmethod
    def contains(self, x: Tensor) -> Tensor:
        """Whether (n,) each point is on the floor, and not on its edge."""

    @abstractmethod
    def depth(self, x: Tensor) -> Tensor:
        """How far (...) points (..., d) are off the floor, or minus how far they are on it."""

    @abstractmethod
    def first_hit(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """How far (n,) along the step from x to y a wall is, or infinity; and its normal (n, d)."""

    @abstractmethod
    def nearest(self, x: Tensor) -> Tensor:
        """For points off the floor, about the nearest points on it, if it finds such."""

    @abstractmethod
    def rooms(self, x: Tensor) -> Tensor:
        """A number (n,) for each point of the floor. No route joins points whose numbers differ."""

    @abstractmethod
    def faces(self, axis: int) -> tuple[Tensor, Tensor]:
        """The coordinates of the flat walls that stand across an axis, and their extents."""


class Plan(Floor):
    """A shapely region."""

    def __init__(self, region: Any) -> None:
        self.region = region
        self.bounds = torch.from_numpy(shapely.bounds(region).reshape(2, 2))
        self.parts = [shapely.geometry.polygon.orient(p) for p in shapely.get_parts(region)]
        rings = shapely.get_rings(shapely.remove_repeated_points(self.parts))
        outlines = [shapely.get_coordinates(ring) for ring in rings]
        #: The two ends (edges, 2) of every edge, which has the floor on its left.
        self.starts = np.concatenate([corners[:-1] for corners in outlines])
        self.ends = np.concatenate([corners[1:] for corners in outlines])

    @cached_property
    def _edges(self) -> Any:
        from mfot_lightning.numerics.segments import Edges  # Numba is slow to load

        hairline = HAIRLINE * self.size
        return Edges(self.starts, self.ends, _GAP * hairline, hairline / 2)

    def contains(self, x: Tensor) -> Tensor:
        shapely.prepare(self.region)
        return torch.from_numpy(shapely.contains_xy(self.region, x.numpy()))

    @cached_property
    def _outside(self) -> Polygon:
        return Polygon(self.region, invert=True)

    def depth(self, x: Tensor) -> Tensor:
        return self._outside.depth(x)

    def first_hit(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        share, normal = self._edges.first_hit(x.numpy(), y.numpy())
        return torch.from_numpy(share), torch.from_numpy(normal)

    def nearest(self, x: Tensor) -> Tensor:
        inner = self.region.buffer(-HAIRLINE * self.size, join_style="mitre")
        lines = shapely.shortest_line(inner, shapely.points(x.numpy()))
        return torch.from_numpy(shapely.get_coordinates(lines)[::2].copy())

    def rooms(self, x: Tensor) -> Tensor:
        found = torch.zeros_like(x[:, 0], dtype=torch.long)
        for number, part in enumerate(self.parts[1:], 1):
            found[torch.from_numpy(shapely.contains_xy(part, x.numpy()))] = number
        return found

    def faces(self, axis: int) -> tuple[Tensor, Tensor]:
        sides = np.abs(self.ends - self.starts)
        across = sides[:, axis] <= HAIRLINE * sides[:, 1 - axis]
        where, extents = self.starts[across, axis], sides[across, 1 - axis]
        return torch.from_numpy(where), torch.from_numpy(extents)


def _passage(solid: Box | Disc, x: Tensor, step: Tensor, leaving: bool) -> tuple[Tensor, Tensor]:
    """Where (n,) the line x + s step enters or leaves a solid, and the outward normal there."""
    if isinstance(solid, Disc):
        z, squared = x - solid.center, step.square().sum(1)
        middle = -(z * step).sum(1) / squared
        half = (middle**2 - (z.square().sum(1) - solid.radius**2) / squared).sqrt()
        share = middle + half if leaving else middle - half
        return share, (z + share[:, None] * step) / solid.radius
    near, far = ((solid.bounds()[:, None] - x) / step).aminmax(dim=0)
    share, axis = far.min(1) if leaving else near.max(1)
    normal = torch.zeros_like(x).scatter(1, axis[:, None], step.sign().gather(1, axis[:, None]))
    return share.where(near.amax(1) <= far.amin(1), torch.nan), normal if leaving else -normal


class Solids(Floor):
    """A box or a ball, less others."""

    def __init__(self, outline: Box | Disc, walls: Sequence[Box | Disc]) -> None:
        self.outline, self.walls, self.bounds = outline, walls, outline.bounds()

    def depth(self, x: Tensor) -> Tensor:
        return torch.stack([-self.outline.depth(x), *(w.depth(x) for w in self.walls)]).amax(0)

    def contains(self, x: Tensor) -> Tensor:
        return self.depth(x) < 0

    def first_hit(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        step, hairline = y - x, HAIRLINE * self.size
        first, normals = torch.full_like(x[:, 0], torch.inf), torch.zeros_like(x)
        for solid in (self.outline, *self.walls):
            share, normal = _passage(solid, x, step, leaving := solid is self.outline)
            slack = hairline / (step * normal).sum(1).abs()
            hit = (share > -slack / 2) & (share - _GAP * slack < first.clamp_max(1))
            first = (share - _GAP * slack).clamp_min(0).where(hit, first)
            normals = (-normal if leaving else normal).where(hit[:, None], normals)
        return first, normals

    @torch.enable_grad()
    def nearest(self, x: Tensor) -> Tensor:
        for _ in range(2 * x.shape[1]):  # one wall at a time, and a corner may have d of them
            clearance = -self.depth(x := x.detach().requires_grad_())
            (inwards,) = torch.autograd.grad(clearance.sum(), x)
            inwards = torch.nn.functional.normalize(inwards)
            x = x + ((HAIRLINE * self.size - clearance) * (clearance <= 0))[:, None] * inwards
        return x.detach()

    def rooms(self, x: Tensor) -> Tensor:
        """Only on a line is it plain to see that a wall parts two points."""
        found = torch.zeros_like(x[:, 0], dtype=torch.long)
        for wall in self.walls if x.shape[1] == 1 else ():
            found += x[:, 0] > wall.bounds()[0, 0]
        return found

    def faces(self, axis: int) -> tuple[Tensor, Tensor]:
        boxes = [each for each in (self.outline, *self.walls) if isinstance(each, Box)]
        corners = torch.stack([self.bounds, *(box.bounds() for box in boxes)])
        sides = corners.diff(dim=1)[:, 0]
        return corners[..., axis].flatten(), (sides.prod(1) / sides[:, axis]).repeat_interleave(2)
