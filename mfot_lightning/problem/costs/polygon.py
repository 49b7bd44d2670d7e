"""Walls with straight edges."""

from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.io import shapes
from mfot_lightning.problem.costs.obstacles import Obstacle

#: Pairs of a point and an edge that are compared at once, which then stay in the cache. A GPU
#: gains more from few operations.
_PAIRS, _PAIRS_ON_GPU = 2**16, 2**25
#: With more edges than this, a compiled search is worth the second that it takes to load.
_FEW_EDGES = 32


class Polygon(Obstacle):
    """A region of the plane, convex or not.

        depth = the distance to its edge inside, and minus that distance outside

    Args:
        vertices: the corners (n, 2) in their order. Or any number of polygons, which may overlap
            and have holes: as WKT, GeoJSON, the path of a file of either, or a shapely geometry.
        weight: the size of the penalty, as in `Obstacle`.
        sharpness: as in `Obstacle`; by default 20 times the perimeter over the area.
        thickness: that of walls which WKT or GeoJSON gives as lines. They stay walls with `invert`.
        invert: the polygons are the floor, and all else is wall.

    >>> corner = Polygon("POLYGON ((0 0, 3 0, 3 1, 1 1, 1 3, 0 3, 0 0))")
    >>> corner.depth(torch.tensor([[2.0, 0.5], [2.0, 2.0]])).tolist()
    [0.5, -1.0]
    """

    file_arguments = ("vertices",)

    def __init__(
        self,
        vertices: Any,
        weight: float = 100.0,
        sharpness: float | None = None,
        thickness: float | None = None,
        invert: bool = False,
    ) -> None:
        if thickness is not None:
            thickness = checks.number(thickness, "Polygon thickness", 0, strict=True)
        self.invert = checks.flag(invert, "Polygon invert")
        #: The polygons, as a shapely geometry.
        self.region = region = shapes.read(vertices, "Polygon vertices", thickness, self.invert)
        rings = shapely.get_rings(shapely.get_parts(shapely.remove_repeated_points(region)))
        outlines = [shapely.get_coordinates(ring) for ring in rings]
        #: The two ends of every edge, each (edges, 2).
        self.starts, self.ends = (
            torch.from_numpy(np.concatenate([corners[part] for corners in outlines]))
            for part in (slice(-1), slice(1, None))
        )
        # Area over perimeter is half the width of a long wall, and is not misled by one thick pier.
        super().__init__(weight, sharpness, region.area / region.length)
        self._save_as(
            Polygon,
            vertices=shapely.to_wkt(region, rounding_precision=-1),
            weight=self.weight,
            sharpness=self.sharpness,
            invert=self.invert,
        )

    @torch.no_grad()
    def _compare_all(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`_locate` in torch alone. A point is inside if a ray crosses an odd number of edges."""
        (ax, ay), (bx, by) = self.starts.to(x).T, self.ends.to(x).T
        ex, ey, dx, dy = bx - ax, by - ay, x[:, :1] - ax, x[:, 1:] - ay
        crosses = ((dy < 0) != (x[:, 1:] < by)) & ((dx * ey < dy * ex) == (ey > 0))
        along = ((dx * ex + dy * ey) / (ex**2 + ey**2)).clamp(0, 1)
        squares = (dx - along * ex).square() + (dy - along * ey).square()
        return squares.argmin(1), crosses.sum(1) % 2 == 1

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For points (n, 2), the number of the nearest edge, and whether they are inside."""
        if torch.compiler.is_exporting():
            return self._compare_all(x)
        if len(self.starts) <= _FEW_EDGES or not x.is_cpu:
            rows = max(1, (_PAIRS if x.is_cpu else _PAIRS_ON_GPU) // len(self.starts))
            chunks = map(self._compare_all, x.split(rows))
            edge, inside = map(torch.cat, zip(*chunks, strict=True))
            return edge, inside
        from mfot_lightning.numerics.segments import Edges

        points, edges = x.detach().double().numpy(), Edges(self.starts.numpy(), self.ends.numpy())
        shapely.prepare(self.region)
        is_inside = shapely.contains_xy(self.region, points)
        return torch.from_numpy(edges.nearest(points)), torch.from_numpy(is_inside)

    def depth(self, x: Tensor) -> Tensor:
        edge, inside = self._locate(points := x.reshape(-1, 2))
        start, end = self.starts.to(x)[edge], self.ends.to(x)[edge]
        offset, side = points - start, end - start
        along = ((offset * side).sum(-1) / side.square().sum(-1)).clamp(0, 1)
        distance = torch.linalg.vector_norm(offset - along[:, None] * side, dim=-1)
        return torch.where(inside != self.invert, distance, -distance).reshape(x.shape[:-1])

    def bounds(self) -> Tensor:
        corners = torch.stack(self.starts.aminmax(dim=0))
        return corners + corners.new_tensor([[-torch.inf], [torch.inf]]) if self.invert else corners
