"""Densities on a grid of one or two dimensions, smoothed from points."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from mfot_lightning.figures.flow import finite_rows

#: Cells along each side, by dimension.
CELLS = {1: 400, 2: 144}
_BANDWIDTHS = (0.03, 0.05, 0.08, 0.13, 0.2, 0.3, 0.45)


def centres(box: np.ndarray, cells: int | None = None) -> list[np.ndarray]:
    """Along each side of a box (2, d), the middles of its cells."""
    cells = cells or CELLS[box.shape[1]]
    return [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in box.T]


def mesh(box: np.ndarray, cells: int | None = None) -> Tensor:
    """The middles of all cells, (cells, ..., d)."""
    return torch.from_numpy(np.stack(np.meshgrid(*centres(box, cells), indexing="ij"), -1))


def density(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """A kernel estimate from points (n, d), whose mass is the share of them in the box (2, d).

    The bandwidth is cross-validated, with copies of a point held out together. The estimate is
    then corrected once by its own residual, which keeps peaks from being flattened.
    """
    d = box.shape[1]
    cells, sides = CELLS[d], box[1] - box[0]
    z = (finite_rows(points) - box[0]) / sides * cells
    z = z[((z >= 0) & (z <= cells)).all(1)]
    if not len(z):
        return np.zeros((cells,) * d)
    mass = np.histogramdd(z, cells, [(0, cells)] * d)[0] / len(z)
    copies = np.unique(z @ [1, 1j][:d], return_counts=True)[1]
    own = ((copies / len(z)) ** 2).sum()

    def risk(width: np.ndarray) -> float:
        smooth = gaussian_filter(mass, width, mode="constant", truncate=3)
        held_out = (smooth * mass).sum() - own / np.prod(np.sqrt(2 * np.pi) * width)
        return float((smooth**2).sum() - 2 * held_out)

    widths = [np.maximum(h * z.std(0), 0.8) for h in _BANDWIDTHS]
    widths = widths[:1] if own > 0.1 else widths  # a handful of points are shown as points
    risks = np.array([risk(width) for width in widths])
    # The least risk is often at a width that shows noise, so take the widest that is close to it.
    width = 1.2 * widths[np.flatnonzero(risks <= risks.min() + 0.002 * abs(risks.min()))[-1]]
    smooth = gaussian_filter(mass, width, mode="constant")
    smooth *= gaussian_filter(mass / np.maximum(smooth, 1e-12), width, mode="constant")
    return smooth / smooth.sum() * len(z) / len(points) / np.prod(sides / cells)


def level(m: np.ndarray, share: float) -> float:
    """The height above which this share of the mass lies."""
    ordered = np.sort(m, None)[::-1]
    total = ordered.cumsum()
    return float(ordered[np.searchsorted(total, share * total[-1])])
