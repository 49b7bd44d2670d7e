"""Where agents leave a domain. One that has left stands still, just inside its exit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import shapes
from mfot_lightning.numerics import derivatives
from mfot_lightning.problem.costs.obstacles import Box, Disc
from mfot_lightning.problem.floors import HAIRLINE, Floor, Plan, Solids

#: Exits grow by so many hairlines, so that one which only touches the floor can be entered. An area
#: stays behind a wall that has no thickness, and a line that is drawn on one is a door in it.
_AREA_GROWTH, _LINE_GROWTH = 0.25, 1.0
#: An agent stops so many hairlines inside an exit.
_INSIDE = 0.05


def _surroundings(floor: Floor) -> Box:
    """A box whose sides are further from the floor than any exit is."""
    return Box(floor.bounds[0] - floor.size, floor.bounds[1] + floor.size)


def _unreachable(number: int) -> ProblemError:
    return ProblemError(
        f"Domain exits[{number}] does not touch the floor, so nobody could take it. Move it so "
        "that it overlaps the floor, or draw it as a line on a wall."
    )


class Exits:
    """Exits are numbered from 0. Points are (..., d), on any device.

    Attributes:
        others: for each exit, all the space that is not in it. So its walls are the exit's edges.
        boxes: (exits, 2, d), the corners of a box round the part of each that is on the floor.
    """

    def __init__(self, floor: Floor, others: Sequence[Floor], boxes: Tensor) -> None:
        self.floor, self.others, self.boxes = floor, others, boxes

    @classmethod
    def on_plan(cls, floor: Plan, parts: Sequence[tuple[Any, Any]]) -> "Exits":
        """From the areas and the lines of each."""
        hairline, others, boxes = HAIRLINE * floor.size, [], []
        around = shapely.box(*_surroundings(floor).bounds().flatten().tolist())
        for number, part in enumerate(parts):
            grown = zip(part, (_AREA_GROWTH, _LINE_GROWTH), strict=True)
            region = shapely.union_all(
                [shapes.thickened(each, 2 * k * hairline) for each, k in grown if each]
            )
            if (opening := region.intersection(floor.region)).area == 0:
                raise _unreachable(number)
            if floor.region.difference(region).area == 0:
                raise ProblemError(f"Domain exits[{number}] covers the whole floor. Shrink it.")
            others.append(Plan(around.difference(region)))
            boxes.append(opening.bounds)
        return cls(floor, others, floor.bounds.new_tensor(boxes).view(-1, 2, 2))

    @classmethod
    def among_solids(cls, floor: Solids, parts: Sequence[Box | Disc]) -> "Exits":
        growth, others, boxes = _AREA_GROWTH * HAIRLINE * floor.size, [], []
        for number, part in enumerate(parts):
            low, high = part.bounds()
            grown: Box | Disc = Box(low - growth, high + growth)
            if isinstance(part, Disc):
                grown = Disc(part.center, part.radius + growth)
            common = grown.bounds().clamp(*floor.bounds)
            if (common[0] == common[1]).any():
                raise _unreachable(number)
            others.append(Solids(_surroundings(floor), [grown]))
            boxes.append(common)
        return cls(floor, others, torch.stack(boxes))

    def __len__(self) -> int:
        return len(self.others)

    def __iter__(self) -> Iterator[Floor]:
        return iter(self.others)

    def _rows(self, x: Tensor) -> Tensor:
        return x.detach().reshape(-1, x.shape[-1]).cpu().double()

    def _near(self, x: Tensor, y: Tensor, reach: float = 0.0) -> Iterator[tuple[int, Tensor]]:
        """Each exit's number, with the rows whose step from x to y comes near its box, if any."""
        low, high = (f(x.numpy(), y.numpy()).T for f in (np.minimum, np.maximum))
        for number, (first, last) in enumerate(self.boxes.numpy()[..., None]):
            (rows,) = ((high >= first - reach) & (low <= last + reach)).all(0).nonzero()
            if len(rows):
                yield number, torch.from_numpy(rows)

    def taken(self, x: Tensor) -> Tensor:
        """The number (...) of the exit that each point is in, or -1."""
        points = self._rows(x)
        found = torch.full_like(points[:, 0], -1, dtype=torch.long)
        for number, rows in self._near(points, points):
            found[rows[~self.others[number].contains(points[rows])]] = number
        return found.to(x.device).view(x.shape[:-1])

    def first_hit(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """As `Floor.first_hit`, for an exit that no wall stands before."""
        shares, normals = torch.full_like(x[:, 0], torch.inf), torch.zeros_like(x)
        for number, rows in self._near(x, y):
            share, normal = self.others[number].first_hit(x[rows], y[rows])
            is_sooner = share < shares[rows]
            rows, share, normal = rows[is_sooner], share[is_sooner], normal[is_sooner]
            is_open = share <= self.floor.first_hit(x[rows], y[rows])[0]
            shares[rows[is_open]], normals[rows[is_open]] = share[is_open], normal[is_open]
        return shares, normals

    def stop(self, x: Tensor, y: Tensor) -> Tensor:
        """Where straight steps from x (n, d) to y end, if an exit on the way stops them."""
        start, end = self._rows(x), self._rows(y)
        share, normal = self.first_hit(start, end)
        if not len(rows := share.isfinite().nonzero()[:, 0]):
            return y
        depth = _INSIDE * HAIRLINE * self.floor.size
        stopped = start[rows].lerp(end[rows], share[rows, None]) - depth * normal[rows]
        return y.index_copy(0, rows.to(y.device), stopped.to(y))

    def nearest(self, x: Tensor, within: float) -> tuple[Tensor, Tensor]:
        """The distance (...) to the nearest exit, with a gradient; and the direction (..., d).

        It counts as infinitely far if a wall is in the way, or if it is not `within` this distance.
        """
        points = self._rows(x)
        has_left = self.taken(points) >= 0
        distances = torch.full_like(points[:, 0], torch.inf).where(~has_left, 0.0)
        directions = torch.zeros_like(points)
        for number, rows in self._near(points, points, within):
            rows = rows[~has_left[rows]]
            with torch.enable_grad():
                depth = self.others[number].depth(y := points[rows].requires_grad_())
                direction = derivatives.gradient(depth, y).detach().nan_to_num()
            y, distance = y.detach(), -depth.detach()
            is_seen = self.first_hit(y, y + within * direction)[0].isfinite()
            is_best = is_seen & (distance < distances[rows])
            distances[rows[is_best]] = distance[is_best]
            directions[rows[is_best]] = direction[is_best]
        directions = directions.to(x).view_as(x)
        closer = ((x - x.detach()) * directions).sum(-1)
        return distances.to(x).view_as(closer) - closer, directions
