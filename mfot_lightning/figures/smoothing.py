"""Densities on a grid of one or two dimensions, smoothed from points.

Around each cell, a Gaussian is fitted to the points that a kernel of width h sees there. With their
weight s, and their mean mu and covariance C measured from the cell, the estimate is

    m = s N(mu; 0, C).

This is local likelihood with a quadratic log density. It has no bias for a Gaussian of any shape
at any h, so h can be as wide as the room between modes, and a ring or a ridge keeps its thickness.
The kernel is round in the box. One that took its shape from the whole cloud would be stretched
along the line between two modes, and would comb each of them into stripes.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import toeplitz
from torch import Tensor

#: Cells along each side, by dimension: of a picture, and of the grid on which h is chosen.
CELLS = {1: 400, 2: 288}
_TRIAL_CELLS = {1: 200, 2: 96}
#: The kernel's widths that are tried, as shares of the cloud's extent.
_WIDTHS = np.geomspace(0.008, 0.5, 13)
#: A point's pull on its own estimate counts this many times. Once would be cross-validation, which
#: leaves ripples that the eye takes for structure.
_CAUTION = 1.7
#: The widest kernel is taken that loses no more log likelihood than this for each point.
_SLACK = 0.006
#: The estimate is checked with a kernel so many times narrower, and may be off by as much.
_CLOSER = 2.5
#: Below this share of the usual height, a density scores no worse, so outliers do not set h.
_FLOOR = 3e-3
#: The `prior` of a fit, in points; but of no more mass than would widen a mode visibly.
_PRIOR, _MOST_PRIOR = 0.4, 1e-3
#: A variance in cells that every fit gains, so that none slips between the cells' middles.
_THINNEST = 0.2
#: A cloud that is worth fewer distinct points than this is shown as dots, of this share of the box.
_HANDFUL, _DOT = 10, 0.01
#: A coordinate with at least so many values that repeat is a rounded measurement, not a category.
_LEVELS = 5


def finite_rows(x: np.ndarray) -> np.ndarray:
    return x[np.isfinite(x).all(-1)]


@dataclass(frozen=True)
class Clumps:
    """Agents that come from one row of data: their `share` of all, and their `spread` since."""

    share: float = 0.0
    spread: np.ndarray | float = 0.0


def centres(box: np.ndarray, cells: int | None = None) -> list[np.ndarray]:
    """Along each side of a box (2, d), the middles of its cells."""
    cells = cells or CELLS[box.shape[1]]
    return [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high in box.T]


def mesh(box: np.ndarray, cells: int | None = None) -> Tensor:
    """The middles of all cells, (cells, ..., d)."""
    return torch.from_numpy(np.stack(np.meshgrid(*centres(box, cells), indexing="ij"), -1))


def _rounding(x: np.ndarray) -> float:
    """The step that distinct points' coordinate (n,) was rounded to, or 0."""
    values = np.unique(x)
    return float(np.median(np.diff(values))) if _LEVELS <= len(values) <= len(x) / 2 else 0.0


def _kernels(cells: int, h: float) -> list[np.ndarray]:
    """Matrices that sum the kernel times the offset to the powers 0, 1 and 2."""
    u = np.arange(cells, dtype=float)
    bell = np.exp(-np.minimum((u / h) ** 2 / 2, 200))
    return [toeplitz(bell * (-u) ** power, bell * u**power) for power in range(3)]


def _fit(mass: np.ndarray, h: float, prior: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, which sums to 1, and the change of its log for each unit of a cell's own mass.

    `h` is in cells, and `prior` is the mass of a made-up point, as wide as the kernel, that joins
    each fit. Where points are few, the result is then a plain kernel estimate, and not a spike.
    """
    kernels = _kernels(len(mass), h)
    if mass.ndim == 1:
        s, x, xx = (kernel @ mass for kernel in kernels)
        total = s + prior
        x = x / total
        det = (xx + prior * h**2) / total - x**2 + _THINNEST
        q = x**2 / det
    else:
        across = [kernel @ mass for kernel in kernels]
        s = across[0] @ kernels[0].T
        total = s + prior
        powers = (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
        x, y, xx, xy, yy = (across[i] @ kernels[j].T / total for i, j in powers)
        xx += prior / total * h**2 - x**2 + _THINNEST
        yy += prior / total * h**2 - y**2 + _THINNEST
        xy -= x * y
        det = xx * yy - xy**2
        q = (yy * x**2 - 2 * xy * x * y + xx * y**2) / det
    m = s * np.exp(-q / 2) / np.sqrt(det)
    return m / m.sum(), (1 + mass.ndim / 2 + q**2 / 2) / s


def _binned(z: np.ndarray, cells: int, weights: np.ndarray | None = None) -> np.ndarray:
    """The share of the points (n, d) in each cell of the unit box, each times its weight."""
    return np.histogramdd(z, cells, [(0, 1)] * z.shape[1], weights=weights)[0] / len(z)


def _width(z: np.ndarray, shares: np.ndarray, clumps: Clumps) -> float:
    """The h under which points (n, d) of the unit box are likeliest, each left out of its own fit.

    A point is left out with its copies, which together have its `shares` (n,), or with its clump.
    """
    d = z.shape[1]
    low, high = np.quantile(z, [0.002, 0.998], axis=0)
    cells, extent = _TRIAL_CELLS[d], max(1.3 * (high - low).max(), 8 / CELLS[d])
    z = (z - (low + high) / 2) / extent + 0.5
    mass = _binned(z, cells)
    held = mass > 0
    copies = _binned(z, cells, shares)[held] / mass[held]
    floor = _FLOOR * np.exp(mass[held] @ np.log(mass[held]))

    def score(h: float) -> float:
        clump = clumps.share * np.prod(h / np.hypot(h, 2**0.5 * clumps.spread / extent))
        m, pull = _fit(mass, h * cells, min(_PRIOR * max(shares.mean(), clump), _MOST_PRIOR))
        kept = (1 - np.maximum(copies, clump) * pull[held]).clip(0)
        return mass[held] @ np.log(m[held] * kept**_CAUTION + floor)

    scores = np.array([score(h) for h in _WIDTHS])
    return extent * _WIDTHS[scores >= scores.max() - _SLACK].max()


def _without_ghosts(m: np.ndarray, mass: np.ndarray, h: float, one: float) -> np.ndarray:
    """Take out what the estimate has where a closer look finds far fewer points.

    Midway between two modes, the kernel sees a little of both, and fits a faint third.
    """
    bell = _kernels(len(m), h / _CLOSER)[0]
    found, fitted = (bell @ a if a.ndim == 1 else bell @ a @ bell for a in (mass, m))
    m = m * np.minimum((_CLOSER * found + _PRIOR * one) / (fitted + _PRIOR * one), 1) ** 2
    return m / m.sum()


def density(points: np.ndarray, box: np.ndarray, clumps: Clumps | None = None) -> np.ndarray:
    """An estimate from points (n, d), whose mass is the share of them in the box (2, d)."""
    d, clumps = box.shape[1], clumps or Clumps()
    cells, sides = CELLS[d], box[1] - box[0]
    z = (finite_rows(points) - box[0]) / sides
    rows, copies = np.unique(z[((z >= 0) & (z <= 1)).all(1)], axis=0, return_counts=True)
    if not len(rows):
        return np.zeros((cells,) * d)
    z, shares = rows.repeat(copies, 0), (copies / copies.sum()).repeat(copies)
    h, prior = _DOT, 1.0
    if shares.mean() < 1 / _HANDFUL:
        within_step = np.random.default_rng(0).uniform(-0.5, 0.5, z.shape)
        z = (z + within_step * [_rounding(x) for x in rows.T]).clip(0, 1)
        h = _width(z, shares, Clumps(clumps.share, clumps.spread / sides))
        prior = min(_PRIOR * shares.mean(), _MOST_PRIOR)
    mass = _binned(z, cells)
    m = _without_ghosts(_fit(mass, h * cells, prior)[0], mass, h * cells, shares.mean())
    return m * len(z) / len(points) / np.prod(sides / cells)


def level(m: np.ndarray, share: float) -> float:
    """The height above which this share of the mass lies."""
    ordered = np.sort(m, None)[::-1]
    total = ordered.cumsum()
    return float(ordered[np.searchsorted(total, share * total[-1])])
