"""Near neighbours between two large clouds in many dimensions, where a tree is of no use."""

import math

import torch
from torch import Tensor

from mfot_lightning.numerics import clusters, sampling

#: A block holds about so many points, and its centre is found from so many.
_BLOCK, _LOOKED_AT = 1024, 64
#: The most distances that are held at once.
_PAIRS = 2**23


def ball_volumes(radii: Tensor, dim: int) -> Tensor:
    """The power comes last, since in hundreds of dimensions the factors overflow on their own."""
    return (radii * math.sqrt(math.pi) * math.exp(-math.lgamma(dim / 2 + 1) / dim)) ** dim


def _squares(x: Tensor, y: Tensor) -> Tensor:
    return torch.addmm(y.square().sum(1), x, y.T, alpha=-2).add_(x.square().sum(1, keepdim=True))


def nearest(x: Tensor, y: Tensor) -> Tensor:
    """The row (n,) of y that is nearest to each of x."""
    sizes, rows = y.square().sum(1), max(1, _PAIRS // len(y))
    return torch.cat([torch.addmm(sizes, z, y.T, alpha=-2).min(1).indices for z in x.split(rows)])


class Blocks:
    """Points (n, d) in k-means cells. A neighbour is sought within one, so it is only near."""

    def __init__(self, points: Tensor) -> None:
        self.origin, rng = points.mean(0), sampling.generator(0)
        self.unit = (points - self.origin).abs().max().item() or 1.0
        y, count = self._scaled(points), math.ceil(len(points) / _BLOCK)
        some = y[sampling.uniform((len(y),), rng).argsort()[: _LOOKED_AT * count]]
        centres = clusters.centres(some.double(), count, rng).float()
        self.centres = centres[nearest(y, centres).unique()]
        self.rows = self._by_block(y)
        self.points = [y[rows] for rows in self.rows]

    def _scaled(self, x: Tensor) -> Tensor:
        return ((x - self.origin) / self.unit).float()

    def _by_block(self, y: Tensor) -> list[Tensor]:
        block = nearest(y, self.centres)
        return [*block.argsort(stable=True).split(block.bincount(None, len(self.centres)).tolist())]

    def links(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For each of x (k, d) its nearest point (k,); and for each point its nearest x, or -1."""
        x = self._scaled(x)
        ahead = torch.zeros(len(x), dtype=torch.long, device="cpu")
        back = ahead.new_full((sum(map(len, self.rows)),), -1)
        for rows, points, guests in zip(self.rows, self.points, self._by_block(x), strict=True):
            least = torch.full_like(points[:, 0], math.inf)
            for some in guests.split(max(1, _PAIRS // len(rows))) if len(guests) else ():
                squares = _squares(x[some], points)
                ahead[some] = rows[squares.numpy().argmin(1)]
                closest, which = squares.min(0)
                back[rows] = some[which].where(closest < least, back[rows])
                least = least.minimum(closest)
        return ahead, back
