"""A law as points to fit and points to hold out."""

import math

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.bridges.potential import Cloud
from mfot_lightning.numerics.bridges.search import End
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import ALONE, Ranks
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import ENOUGH, Samples, distinct

#: The most points of a law by default, and the most coordinates in all of them.
_POINTS, _COORDINATES = 2**15, 2**24
#: Up to this dimension, evenly spread points are worth so many times as many independent ones.
_LOW_DIM, _EVEN = 3, 4
#: One point in so many is held out.
_HELD = 5


def end_of(
    law: Distribution,
    frame: Tensor,
    points: int | None,
    rng: torch.Generator,
    like: Tensor,
    ranks: Ranks = ALONE,
) -> End:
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
        return End(fit, held, fit)
    rows, weights = distinct(law)
    if len(rows) > most:  # a heavy row is drawn several times, and must stay one point
        drawn = torch.searchsorted(weights.cumsum(0)[:-1], sampling.sobol(most, 1, rng)[:, 0])
        kept, counts = drawn.unique(return_counts=True)
        rows, weights = rows[kept], counts.to(weights)
    order = sampling.uniform((len(rows),), rng).argsort()
    x, weights, cut = law.points[rows[order]], weights[order], len(rows) // _HELD
    whole = cloud(x, weights, len(rows) >= ENOUGH)
    if len(rows) < ENOUGH:
        return End(whole, whole, whole)
    fit, held = (cloud(x[p], weights[p], True) for p in (slice(cut, None), slice(cut)))
    return End(fit, held, whole)
