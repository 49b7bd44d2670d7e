"""A population drawn as a picture."""

from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import images
from mfot_lightning.numerics.linalg import mean_and_covariance
from mfot_lightning.problem.laws.distributions import Transformed

_EDGE = 1e-9


def _invert(total: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """The cells where a running total that starts at zero passes `level`, and how far into them."""
    cell = torch.searchsorted(total, level) - 1
    return cell, ((level - total[cell]) / (total[cell + 1] - total[cell])).clamp(_EDGE, 1 - _EDGE)


class ImageDensity(Transformed):
    """A density on a rectangle that is proportional to a picture's brightness.

        m(x) = brightness of the pixel at x / (total brightness · area of a pixel)

    Args:
        image: a picture's path, or an array (rows, columns) with row 0 at the top.
        low: the rectangle's lower left corner.
        high: its upper right corner.
        invert: the dark pixels hold the mass.

    All the mass is in the upper right pixel here, so the mean is that pixel's centre:

    >>> ImageDensity([[0, 1], [0, 0]], low=[0, 0], high=[2, 2]).moments()[0].tolist()
    [1.5, 1.5]
    """

    file_arguments = ("image",)

    def __init__(
        self, image: Any, low: Any = (0.0, 0.0), high: Any = (1.0, 1.0), invert: bool = False
    ) -> None:
        self.low, self.high = checks.corners(low, high, "ImageDensity", dim=2)
        invert = checks.flag(invert, "ImageDensity invert")
        self.image = images.reduced(images.read(image, "ImageDensity image", invert))
        if not self.image.any():
            raise ProblemError(
                "ImageDensity image is blank, so it holds no mass. Bright pixels hold the mass; "
                "for a dark drawing, pass invert=True."
            )
        self.dim = 2
        mass = images.by_coordinates(self.image / self.image.max())
        self._mass = mass / mass.sum()
        self._cells = self.low.new_tensor(mass.shape)
        self._pixel = (self.high - self.low) / self._cells
        self._total = torch.cat([mass.new_zeros(1), self._mass.flatten().cumsum(0)])
        self._save_as(ImageDensity, image=self.image, low=self.low, high=self.high)

    @property
    def latent_dim(self) -> int:
        return 2

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """x by its inverse CDF, then y by the inverse CDF within that column of pixels."""
        first, second = torch.special.ndtr(z).clamp(_EDGE, 1 - _EDGE).unbind(-1)
        height = self._mass.shape[1]
        edges = self._total[::height].contiguous()
        i, across = _invert(edges, first * edges[-1])
        level = torch.lerp(edges[i], edges[i + 1], second)
        cell, up = _invert(self._total, level.maximum(edges[i].nextafter(edges[-1])))
        return self.low + self._pixel * torch.stack([i + across, cell % height + up], -1)

    def log_density(self, x: Tensor) -> Tensor:
        low, cells = self.low.to(x), self._cells.to(x)
        inside = ((x >= low) & (x <= self.high.to(x))).all(-1)
        place = ((x.detach() - low) / self._pixel.to(x)).nan_to_num().clamp_min(0)
        i, j = torch.minimum(place, cells - 1).long().unbind(-1)
        mass = self._mass.to(x.device)[i, j] * inside
        return (mass.log() - self._pixel.log().sum().item()).to(x)

    def moments(self) -> tuple[Tensor, Tensor]:
        used = self._mass > 0
        centres = self.low + self._pixel * (used.nonzero().double() + 0.5)
        mean, between = mean_and_covariance(centres, self._mass[used])
        return mean, between + (self._pixel**2 / 12).diag()
