"""An obstacle drawn as a picture."""

from typing import Any

import numpy as np
import shapely
import torch
from scipy import ndimage
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import images
from mfot_lightning.problem.costs.obstacles import Obstacle


def _signed_distance(walls: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The exact depth at the corners, edge midpoints and centres of the pixels.

    Those nodes include the ridge and both edges of every wall, so interpolation between them
    keeps a slope even in a wall one pixel thick.
    """
    quarters = np.pad(walls.repeat(2, 0).repeat(2, 1), 1)
    around = [quarters[:-1, :-1], quarters[1:, :-1], quarters[:-1, 1:], quarters[1:, 1:]]
    inside, touching = np.all(around, 0), np.any(around, 0)
    distance = ndimage.distance_transform_edt(inside == touching, sampling=spacing)
    return np.where(inside, distance, -distance)


class Mask(Obstacle):
    """Walls from a floor plan that covers a rectangle, with y upwards.

        depth = the distance to the walls' edge inside them, and minus that distance outside

    Args:
        image: a picture's path, in which dark pixels are walls; or an array (rows, columns) with
            row 0 at the top, in which the true or high entries are.
        low: the rectangle's lower left corner.
        high: its upper right corner.
        weight: the size of the penalty, as in `Obstacle`.
        sharpness: as in `Obstacle`; by default 20 over the greatest depth.
        invert: exchange walls and floor.

    Only the upper right pixel is a wall here:

    >>> plan = Mask([[0, 1], [0, 0]], low=[0, 0], high=[2, 2])
    >>> plan.depth(torch.tensor([[1.5, 1.5], [0.0, 1.5]])).tolist()
    [0.5, -1.0]
    """

    file_arguments = ("image",)

    def __init__(
        self,
        image: Any,
        low: Any,
        high: Any,
        weight: float = 100.0,
        sharpness: float | None = None,
        invert: bool = False,
    ) -> None:
        self.low, self.high = checks.corners(low, high, "Mask", dim=2)
        levels = images.read(image, "Mask image", checks.flag(invert, "Mask invert"), dark=True)
        least, most = levels.aminmax()
        if least == most:
            raise ProblemError(
                "Mask image is the same all over, so it shows no walls; draw them dark on a light "
                "floor, or use Box for a solid rectangle."
            )
        #: The walls (rows, columns), with row 0 at the top.
        self.walls = images.reduced(levels, keep_peaks=True) > (least + most) / 2
        if self.walls.all():
            raise ProblemError(
                f"Mask image has no floor left at {images.MAX_SIDE} pixels a side; widen the gaps."
            )
        grid = images.by_coordinates(self.walls)
        self._cells = 2 * self.low.new_tensor(grid.shape)
        self._spacing = (self.high - self.low) / self._cells
        self._depths = torch.from_numpy(_signed_distance(grid.numpy(), self._spacing.numpy()))
        super().__init__(weight, sharpness, self._depths.max().item())
        self._save_as(
            Mask,
            image=self.walls,
            low=self.low,
            high=self.high,
            weight=self.weight,
            sharpness=self.sharpness,
        )

    @property
    def region(self) -> Any:
        """The walls, as a shapely geometry."""
        grid = np.pad(images.by_coordinates(self.walls).numpy().astype(int), [(0, 0), (1, 1)])
        (i, first), (_, last) = ((np.diff(grid) == step).nonzero() for step in (1, -1))
        runs = shapely.union_all(shapely.box(i, first, i + 1, last)).simplify(0)
        return shapely.transform(runs, lambda z: self.low.numpy() + 2 * self._spacing.numpy() * z)

    def depth(self, x: Tensor) -> Tensor:
        low, cells = self.low.to(x), self._cells.to(x)
        nearest = x.clamp(low, self.high.to(x))
        place = (nearest - low) / self._spacing.to(x)
        corner = torch.minimum(place.detach().nan_to_num().floor(), cells - 1)
        (i, j), (across, up) = corner.long().unbind(-1), (place - corner).unbind(-1)
        at = [self._depths.to(x.device)[i + a, j + b].to(x.dtype) for b in (0, 1) for a in (0, 1)]
        within = torch.lerp(torch.lerp(at[0], at[1], across), torch.lerp(at[2], at[3], across), up)
        return within - torch.linalg.vector_norm(x - nearest, dim=-1)

    def bounds(self) -> Tensor:
        first, last = images.by_coordinates(self.walls).nonzero().aminmax(dim=0)
        return self.low + 2 * self._spacing * torch.stack([first, last + 1])
