"""Where agents may be, and how its walls turn them back."""

from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError, warn
from mfot_lightning.io import shapes
from mfot_lightning.problem.costs.mask import Mask
from mfot_lightning.problem.costs.obstacles import Box, Disc, Obstacle
from mfot_lightning.problem.costs.polygon import Polygon
from mfot_lightning.problem.exits import Exits
from mfot_lightning.problem.floors import HAIRLINE, Floor, Plan, Solids
from mfot_lightning.problem.part import Part

#: A quarter of a disc is drawn with so many sides, which are within a 3,000th of its radius.
_SIDES = 32
#: A step is mirrored at most so many times. One that still meets a wall goes half way to it.
_BOUNCES = 4
#: A point within this share of the floor's size of it was measured badly, and is moved in.
_NEAR = 0.01


def _areas_and_lines(part: Any, name: str) -> tuple[Any, Any]:
    if isinstance(part, Box):
        return shapely.box(*part.bounds().flatten().tolist()), None
    if isinstance(part, Disc):
        return shapely.Point(part.center.tolist()).buffer(part.radius, _SIDES), None
    if isinstance(part, Polygon | Mask):
        return part.region, None
    if isinstance(part, Obstacle):
        raise ProblemError(
            f"{name} cannot be a {type(part).__name__}. Use a Box, a Disc, a Polygon or a Mask, or "
            "put it in the cost as a penalty."
        )
    return shapes.areas_and_lines(part, name)


def _on_floor(part: Any, name: str, floor: Any) -> tuple[Any, Any]:
    """The same for what stands on a floor, where an inverted polygon is the rest of it."""
    area, lines = _areas_and_lines(part, name)
    return floor.difference(area) if isinstance(part, Polygon) and part.invert else area, lines


def _plan(outline: Any, walls: list[Any]) -> Plan:
    region, lines = _areas_and_lines(outline, "Domain outline")
    if isinstance(outline, Mask):
        region = shapely.box(*outline.low.tolist(), *outline.high.tolist()).difference(region)
    elif region.is_empty:  # a drawing of lines alone, whose floor is what they enclose
        region = shapely.union_all(shapely.get_parts(shapely.polygonize(shapely.get_parts(lines))))
    if region.is_empty:
        raise ProblemError("Domain outline encloses no area. Close its lines, or give a polygon.")
    hairline, blocked = HAIRLINE * Plan(region).size, [lines]
    for k, wall in enumerate(walls):
        blocked += _on_floor(wall, f"Domain walls[{k}]", region)
    # Walls grow by a hairline, which gives lines an area and closes the cracks of rounding.
    solid = shapely.union_all([shapes.thickened(each, hairline) for each in blocked if each])
    if (region := region.difference(solid)).is_empty:
        raise ProblemError("The Domain's walls cover all of its outline, and leave no floor.")
    return Plan(shapely.normalize(region))


def _dimension(part: Any) -> int:
    return part.bounds().shape[1] if isinstance(part, Obstacle) else 2


def _parts(given: Any, name: str, dim: int) -> list[Any]:
    parts = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    for k, part in enumerate(parts):
        if _dimension(part) != dim:
            raise ProblemError(
                f"Domain outline has {dim} coordinates, and {name}[{k}] has {_dimension(part)}; "
                "give them the same."
            )
    return parts


def _text(*geometries: Any) -> str:
    whole = geometries[0] if len(geometries) == 1 else shapely.GeometryCollection(geometries)
    return shapely.to_wkt(whole, rounding_precision=-1)


class Domain(Part):
    """Where agents may be: inside the outline, and outside the walls, which reflect, and the exits.

    Each part is a `Box`, a `Disc`, a `Polygon` or a `Mask`; a list of corners; a shapely geometry;
    or WKT or GeoJSON, as text or as the path of a file. Only boxes and discs serve outside the
    plane. A line is a wall with no thickness. No part's `weight` or `sharpness` matters.

    Args:
        outline: the floor. A `Mask` stands for its rectangle less its walls.
        walls: what stands on the floor.
        exits: where agents leave, and pay nothing more. Each must touch the floor. A line that is
            drawn on a wall is a door in it.

    >>> hall = Domain(Box([0, 0], [8, 6]), walls=["LINESTRING (4 0, 4 5)"])
    >>> hall.contains(torch.tensor([[1.0, 1.0], [9.0, 1.0]])).tolist()
    [True, False]
    >>> hall.reflect(torch.tensor([[3.5, 1.0]]), torch.tensor([[5.0, 2.0]])).round()
    tensor([[3., 2.]])
    """

    file_arguments = ("outline", "walls", "exits")
    _saves_itself = True
    floor: Floor
    exits: Exits | None = None

    def __init__(self, outline: Any, walls: Any = (), exits: Any = ()) -> None:
        self.dim = _dimension(outline)
        walls, exits = _parts(walls, "walls", self.dim), _parts(exits, "exits", self.dim)
        if self.dim == 2:
            self.floor = plan = _plan(outline, walls)
            drawn = [_on_floor(e, f"Domain exits[{k}]", plan.region) for k, e in enumerate(exits)]
            self.exits = Exits.on_plan(plan, drawn) if exits else None
            saved: dict[str, Any] = {"outline": _text(plan.region)}
            exits = [_text(*filter(None, each)) for each in drawn]
        elif all(isinstance(part, Box | Disc) for part in (outline, *walls, *exits)):
            self.floor = solids = Solids(outline, walls)
            self.exits = Exits.among_solids(solids, exits) if exits else None
            saved = {"outline": outline, "walls": walls}
        else:
            raise ProblemError("Outside the plane, each part of a Domain must be a Box or a Disc.")
        self._save_as(Domain, **saved, **({"exits": exits} if exits else {}))

    def _rows(self, x: Tensor) -> Tensor:
        return x.detach().reshape(-1, self.dim).cpu().double()

    def bounds(self) -> Tensor:
        """Corners (2, d) of the smallest box that holds the domain."""
        return self.floor.bounds

    def contains(self, x: Tensor) -> Tensor:
        """Whether (...) points (..., d) are inside."""
        found = self.floor.contains(self._rows(x)).to(x.device).view(x.shape[:-1])
        return found & (self.exits.taken(x) < 0) if self.exits else found

    def is_clear(self, x: Tensor, y: Tensor) -> Tensor:
        """Whether (...) no wall stands between points x (..., d) of the domain and points y."""
        share = self.floor.first_hit(self._rows(x), self._rows(y))[0]
        return share.isinf().to(x.device).view(x.shape[:-1])

    def sight(self, x: Tensor, steps: Tensor) -> Tensor:
        """The share (...) of each step (..., d) from x that is short of a wall, with a gradient."""
        x, steps = torch.broadcast_tensors(x, steps.detach())
        share, normal = self.floor.first_hit(self._rows(x), self._rows(x + steps))
        share, normal = share.to(x).view(x.shape[:-1]), normal.to(x).view(x.shape)
        closing = (-(steps * normal).sum(-1)).clamp_min(1e-30)
        return share.clamp_max(1) + ((x - x.detach()) * normal).sum(-1) * (share < 1) / closing

    def reflect(self, x: Tensor, y: Tensor) -> Tensor:
        """Where steps from x (..., d) to y end, if walls are mirrors and exits stop them.

        Each end is in sight of x. An agent that has left stays where it is.
        """
        if not self.exits:
            return self._mirrored(x, y)
        is_inside = self.exits.taken(x) < 0
        return x.detach().index_put((is_inside,), self._mirrored(x[is_inside], y[is_inside]))

    def _mirrored(self, x: Tensor, y: Tensor) -> Tensor:
        start = self._rows(x)
        for bounce in range(_BOUNCES + 1):
            y = self.exits.stop(x, y) if self.exits else y
            share, normal = self.floor.first_hit(start, self._rows(y))
            if share.isinf().all():
                break
            hit = share.isfinite().to(y.device).view(*y.shape[:-1], 1)
            share, normal = share.to(y).view_as(hit).where(hit, 0.0), normal.to(y).view_as(y)
            wall = x.lerp(y, share).detach()
            mirrored = y - 2 * normal * ((y - wall) * normal).sum(-1, keepdim=True)
            y = mirrored if bounce < _BOUNCES else x.lerp(y, share / 2).where(hit, y)
        return y


def extent(box: Tensor) -> str:
    """A box (2, d) in words."""
    low, high = (", ".join(f"{each:.6g}" for each in corner.tolist()) for corner in box)
    return f"from ({low}) to ({high})"


def off_the_floor(what: str, x: Tensor, floor: Tensor) -> str:
    """Says `what` of a crowd with points x, and a likely cause, given the floor's bounds."""
    crowd = torch.stack(x.aminmax(dim=0))
    overlaps = bool(((crowd[0] >= floor[0]) & (crowd[1] <= floor[1])).all())
    cause = (
        "that the plan shows the floor and not the walls, and that its axes are the crowd's"
        if overlaps
        else "that both have the same units, origin and order of coordinates"
    )
    return (
        f"{what}. The crowd reaches {extent(crowd)}, and the floor {extent(floor)}. Check {cause}."
    )


def moved_in(domain: Domain | None, x: Tensor, name: str) -> Tensor:
    """Points (n, d), with any that are a hair outside moved in. Others outside are refused."""
    if domain is None or not (outside := ~domain.contains(x)).any():
        return x
    moved, floor = x.clone(), domain.floor
    if domain.exits and (count := int((floor.contains(x) & outside).sum())):
        raise ProblemError(
            f"{count:,} of the {len(x):,} points of {name} are in an exit, and so have left "
            "already. Leave them out, or move the exit."
        )
    moved[outside] = floor.nearest(x[outside])
    distance = (moved - x).norm(dim=1)
    if count := int(((distance > _NEAR * floor.size) | ~domain.contains(moved)).sum()):
        what = f"{count:,} of the {len(x):,} points of {name} are well outside the domain"
        raise ProblemError(off_the_floor(what, x, floor.bounds))
    warn(
        f"{int(outside.sum()):,} of the {len(x):,} points of {name} were just outside the domain, "
        f"and were moved in, by at most {distance.max():.2g}."
    )
    return moved
