"""A smooth function through noisy values at scattered points, in any dimension."""

import torch
from torch import Tensor

from mfot_lightning.numerics import clusters, sampling
from mfot_lightning.numerics.linalg import constant, identity

#: The most cells, the fewest points for each, and the most points that are fitted.
_CELLS, _POINTS_EACH, _FITTED = 64, 16, 2**13
#: Each coefficient is drawn to 0 as if by so many points.
_RIDGE = 0.3


class Smoother:
    """A linear function plus a level for each soft k-means cell, by ridge regression.

    It stays within the range of the values (n,), which are NaN where they are missing.
    """

    def __init__(self, x: Tensor, values: Tensor) -> None:
        rng, known = sampling.generator(0), values.isfinite().nonzero()[:, 0]
        self.range = values[known].min().item(), values[known].max().item()
        known = known[sampling.uniform(known.shape, rng).argsort()[:_FITTED]]
        x, values = x[known], values[known]
        self.origin, self.unit = x.mean(0), clusters.robust_units(x.std(0, correction=0))
        z, self.mean = (x - self.origin) / self.unit, values.mean().item()
        self.centres = clusters.centres(z, max(1, min(_CELLS, len(z) // _POINTS_EACH)), rng)
        # Cells overlap by about their own width along one line, whatever the dimension.
        offsets = z - self.centres[torch.cdist(z, self.centres).argmin(1)]
        self.variance = 2 * torch.linalg.eigvalsh(offsets.T @ offsets / len(z))[-1].item() + 1e-9
        features = self._features(x)
        gram = features.T @ features
        gram = gram + _RIDGE * identity(len(gram), gram)
        self.weights = torch.linalg.solve(gram, features.T @ (values - self.mean))

    def _features(self, x: Tensor) -> Tensor:
        origin, unit, centres = (constant(y, x) for y in (self.origin, self.unit, self.centres))
        z = (x - origin) / unit
        nearness = (z @ centres.T - centres.square().sum(1) / 2) / self.variance
        return torch.cat([z, nearness.softmax(-1)], -1)

    def __call__(self, x: Tensor) -> Tensor:
        """The values (...) at points (..., d)."""
        return (self.mean + self._features(x) @ constant(self.weights, x)).clamp(*self.range)
