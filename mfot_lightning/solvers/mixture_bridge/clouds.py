"""A law as points to fit and points to hold out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics import clusters, sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import ALONE, Ranks
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import ENOUGH, Samples, distinct
from mfot_lightning.solvers.mixture_bridge.potential import Cloud

#: The most points of a law by default, and the most coordinates in all of them.
_POINTS, _COORDINATES = 2**15, 2**24
#: Up to this dimension, evenly spread points are worth so many times as many independent ones.
_LOW_DIM, _EVEN = 3, 4
#: One point in so many is held out.
_HELD = 5
#: The most regions in which the two parts get equal mass, the fewest points for each, and the most
#: points that they are found from.
_REGIONS, _POINTS_EACH, _LOOKED_AT = 16, 40, 2048


@dataclass(frozen=True)
class Split:
    """A law's points: those to `fit`, those `held` out, and the `whole` of them."""

    fit: Cloud
    held: Cloud
    whole: Cloud


def _parts(x: Tensor, weights: Tensor, rng: torch.Generator) -> list[tuple[Tensor, Tensor]]:
    """The points to fit and those to hold out, with their weights. The rows are in random order.

    Both parts have the whole's mass in each region. To carry a chance difference from one mode to
    another would cost more than any fit gains, and so would decide the size.
    """
    some, count = x[:_LOOKED_AT], min(_REGIONS, max(2, len(x) // _POINTS_EACH))
    origin, unit = some.mean(0), clusters.robust_units(some.std(0))
    centres = clusters.centres((some - origin) / unit, count, rng)
    region = torch.cat(
        [torch.cdist((y - origin) / unit, centres).argmin(1) for y in x.split(_LOOKED_AT)]
    )
    is_held = region.argsort(stable=True).argsort() % _HELD == _HELD - 1
    mass, parts = region.bincount(weights), []
    for rows in (~is_held, is_held):
        own = region[rows].bincount(weights[rows], len(mass))
        parts.append((x[rows], weights[rows] * (mass / own)[region[rows]]))
    return parts


def split_of(
    law: Distribution,
    frame: Tensor,
    points: int | None,
    rng: torch.Generator,
    like: Tensor,
    ranks: Ranks = ALONE,
) -> Split:
    """At most so many `points`, centred and times `frame` (d, d), as tensors `like` this one.

    No point is both fitted and held out, unless there are too few to be a sample of anything.
    """

    def cloud(x: Tensor, weights: Tensor, is_sample: bool) -> Cloud:
        weights = weights / weights.sum()
        count = 1 / weights.square().sum().item() if is_sample else math.inf
        x = constant((x - weights @ x) @ frame.cpu().T, like)
        return Cloud(x, constant(weights, like), count, ranks)

    most = points or min(_POINTS, _COORDINATES // law.dim)
    if not isinstance(law, Samples):
        n = most // (_EVEN if law.dim <= _LOW_DIM and not points else 1)
        fit, held = (
            cloud(x, torch.ones_like(x[:, 0]), False)
            for x in (law.even_sample(size, rng) for size in (n, n // 2))
        )
        return Split(fit, held, fit)
    rows, weights = distinct(law)
    if len(rows) > most:  # a heavy row is drawn several times, and must stay one point
        drawn = torch.searchsorted(weights.cumsum(0)[:-1], sampling.sobol(most, 1, rng)[:, 0])
        kept, counts = drawn.unique(return_counts=True)
        rows, weights = rows[kept], counts.to(weights)
    order = sampling.uniform((len(rows),), rng).argsort()
    x, weights = law.points[rows[order]], weights[order]
    whole = cloud(x, weights, len(rows) >= ENOUGH)
    if len(rows) < ENOUGH:
        return Split(whole, whole, whole)
    fit, held = (cloud(*part, True) for part in _parts(x, weights, rng))
    return Split(fit, held, whole)
