"""The parts of a domain where agents leave. One that has left stands still, just inside its exit."""

from collections.abc import Iterator, Sequence
from typing import Any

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
        places: (exits, d), a point in each.
    """

    def __init__(self, floor: Floor, others: Sequence[Floor], places: Tensor) -> None:
        self.floor, self.others, self.places = floor, others, places

    @classmethod
    def on_plan(cls, floor: Plan, parts: Sequence[tuple[Any, Any]]) -> "Exits":
        """From the areas and the lines of each."""
        hairline, others, places = HAIRLINE * floor.size, [], []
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
            places.append(shapely.get_coordinates(opening.representative_point())[0].tolist())
        return cls(floor, others, floor.bounds.new_tensor(places))

    @classmethod
    def among_solids(cls, floor: Solids, parts: Sequence[Box | Disc]) -> "Exits":
        growth, others, places = _AREA_GROWTH * HAIRLINE * floor.size, [], []
        for number, part in enumerate(parts):
            low, high = part.bounds()
            grown: Box | Disc = Box(low - growth, high + growth)
            if isinstance(part, Disc):
                grown = Disc(part.center, part.radius + growth)
            common = grown.bounds().clamp(*floor.bounds)
            if (common[0] == common[1]).any():
                raise _unreachable(number)
            others.append(Solids(_surroundings(floor), [grown]))
            places.append(common.mean(0))
        return cls(floor, others, torch.stack(places))

    def __len__(self) -> int:
        return len(self.others)

    def __iter__(self) -> Iterator[Floor]:
        return iter(self.others)

    def _rows(self, x: Tensor) -> Tensor:
        return x.detach().reshape(-1, x.shape[-1]).cpu().double()

    def taken(self, x: Tensor) -> Tensor:
        """The number (...) of the exit that each point is in, or -1."""
        is_in = ~torch.stack([each.contains(self._rows(x)) for each in self.others])
        return is_in.int().argmax(0).where(is_in.any(0), -1).to(x.device).view(x.shape[:-1])

    def first_hit(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """As `Floor.first_hit`, for an exit that no wall stands before."""
        shares, normals = map(
            torch.stack, zip(*(each.first_hit(x, y) for each in self.others), strict=True)
        )
        share, number = shares.min(0)
        rows = share.isfinite().nonzero()[:, 0]
        share[rows[self.floor.first_hit(x[rows], y[rows])[0] < share[rows]]] = torch.inf
        return share, normals.take_along_dim(number[None, :, None], 0)[0]

    def stop(self, x: Tensor, y: Tensor) -> Tensor:
        """Where straight steps from x to y end, if they stop in the first exit that they meet."""
        start, end = self._rows(x), self._rows(y)
        share, normal = self.first_hit(start, end)
        stopped = start.lerp(end, share[:, None]) - _INSIDE * HAIRLINE * self.floor.size * normal
        has_left = self.taken(start) >= 0
        stopped = start.where(has_left[:, None], stopped).to(y).view_as(y)
        return stopped.where((has_left | share.isfinite()).to(y.device).view_as(y[..., :1]), y)

    def nearest(self, x: Tensor, within: float) -> tuple[Tensor, Tensor]:
        """The distance (...) to the nearest exit, with a gradient; and the direction (..., d).

        It counts as infinitely far if a wall is in the way, or if it is not `within` this distance.
        """
        with torch.enable_grad():
            y = x.detach().requires_grad_()
            depth = torch.stack([each.depth(y) for each in self.others]).amax(0)
            direction = derivatives.gradient(depth, y).detach().nan_to_num()
        distance = -depth.detach()
        is_near = (distance > 0) & (distance < within)
        start, reach = self._rows(x[is_near]), self._rows((2 * within * direction)[is_near])
        is_seen = self.first_hit(start, start + reach)[0].isfinite().to(x.device)
        is_seen = is_near.masked_scatter(is_near, is_seen)
        moved = distance - ((x - x.detach()) * direction).sum(-1)
        return moved.where(is_seen, torch.inf).where(distance > 0, 0.0), direction
