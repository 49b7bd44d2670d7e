"""The two ends as masses on a lattice."""

import math
from functools import partial

import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Distribution, Samples
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.plane.lattice import Window
from mfot_lightning.solvers.plane.rates import Rates

#: A density is cut off this far, in log, below its emptier samples: about a millionth is lost.
_DEPTH = 10.0
#: Points are spread by a Gaussian this wide, in units of the noise over the horizon. Noise cannot
#: be steered into a point at a finite cost, and a lattice of 100 steps resolves this width.
SPREAD = 0.1
#: Deviations of that Gaussian beyond which it is cut off.
_TAILS = 5.0
#: How many points stand for a law that can only be sampled.
_SAMPLES = 2**16
#: A density is looked at in about so many places along each axis, which resolve a picture.
_LOOKS = 768


class Marginal:
    """The law at the time s, in the coordinates of the rates. `box` holds nearly all of it."""

    def __init__(self, law: Distribution, rates: Rates, s: float) -> None:
        units, self.rate = rates.units, partial(rates.fixed, s)
        self.law, self.frame = law, units.frame
        mean, cov = law.moments()
        self.mean, self.variance = units.unframe @ mean, (units.unframe @ cov * units.unframe).sum()
        if law.has_density:
            self.box = grids.support(law, self.frame, _DEPTH)
            return
        if isinstance(law, Samples):
            x, self.weights = law.points[law.weights > 0], law.weights[law.weights > 0]
        else:
            x = law.even_sample(_SAMPLES, sampling.generator(0))
            self.weights = torch.full_like(x[:, 0], 1 / _SAMPLES)
        self.points = x @ units.unframe.T
        self.box = torch.stack([self.points.amin(0), self.points.amax(0)])
        self.box += _TAILS * SPREAD * self.box.new_tensor([[-1], [1]])

    def masses(self, window: Window, spread: float = SPREAD) -> Tensor:
        masses = (
            self._of_density(window) if self.law.has_density else self._of_points(window, spread)
        )
        if not 0 < masses.sum() < math.inf:
            raise UnsupportedProblemError(
                f"the density of {type(self.law).__name__} is infinite at a cell, or zero at all"
            )
        return masses / masses.sum()

    def _of_density(self, window: Window) -> Tensor:
        """Averages over cells, sharpened to undo the variance that averaging adds.

        Values at the centres would serve a smooth density, but miss a picture's thin lines.
        """
        n = 2 * math.ceil(_LOOKS / max(window.shape) / 2) + 1
        log_m = grids.log_density(self.law, self.frame, window.split(n).points())
        m = avg_pool2d((log_m - log_m.max()).exp()[None], n)[0]
        curvature = torch.from_numpy(ndimage.laplace(m.numpy()))
        return (m - (1 - n**-2) * curvature / 24).clamp(m / 2, 2 * m)

    def _of_points(self, window: Window, spread: float) -> Tensor:
        """No point is spread into a wall, where noise would not have survived either."""
        rate = self.rate(window.points())
        floor = ((rate.min() - rate) * spread**2).clamp_min(-(_TAILS**2)).exp()
        masses = torch.zeros_like(floor)
        for z, weights in zip(self.points.split(4096), self.weights.split(4096), strict=True):
            gaps = ((window.axis(axis) - z[:, axis, None]) / spread for axis in (0, 1))
            across, up = ((-gap.square() / 2).clamp_min(-2 * grids.EMPTY).exp() for gap in gaps)
            shares = weights / (across @ floor * up).sum(1)
            masses += (shares[:, None] * across).T @ up
        return masses * floor
