"""Whether mass must pass between groups that are well apart, unless the groups grow."""

from collections.abc import Mapping
from itertools import pairwise, starmap

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mfot_lightning.numerics import clusters, sampling, transport
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import ENOUGH, effective_points

#: The points of a law that are looked at, and the most cells that they are cut into.
_POINTS, _CELLS = 1024, 16
#: Two cells are apart if their means are, by so many times the sum of their deviations that way.
#: For two halves of one Gaussian it is 1.3, and for two of an even spread 1.7.
_APART = 2.5
#: Less than this share of the mass is not worth a word, nor less than so many sampling errors.
_LEAST, _ERRORS = 0.03, 2.5


def _groups(x: Tensor, rows: float, rng: torch.Generator) -> Tensor:
    """The number (n,) of each point's group, in a sample of a law that has so many rows."""
    centres = clusters.centres(x, int(min(_CELLS, 2 * rows / ENOUGH)), rng)
    kept, cell = torch.cdist(x, centres).argmin(1).unique(return_inverse=True)
    centres, member = centres[kept], torch.nn.functional.one_hot(cell).to(x)
    along = (x - centres[cell]) @ centres.T
    along = along - along.gather(1, cell[:, None])
    # Each cell's deviation towards each other one, times the distance between them.
    spread = (member.T @ along.square() / member.sum(0)[:, None]).sqrt()
    touch = torch.cdist(centres, centres).square() <= _APART * (spread + spread.T)
    return torch.from_numpy(connected_components(touch.numpy())[1]).long()[cell]


def crossing(before: Distribution, after: Distribution) -> float:
    """The share of the mass that optimal transport takes to other groups than its own, on balance.

    A later group belongs to the earlier one that sends it most. Chance differences count as 0.
    """
    rng, rows = sampling.generator(0), [effective_points(law) for law in (before, after)]
    if min(rows) < ENOUGH:
        return 0.0
    x, y = (law.even_sample(_POINTS, rng) for law in (before, after))
    source, goal = (_groups(z - z.mean(0), n, rng) for z, n in zip((x, y), rows, strict=True))
    if not (source.any() and goal.any()):
        return 0.0
    sizes = int(source.max()) + 1, int(goal.max()) + 1
    pairs = source * sizes[1] + goal[transport.matching(x, y)]
    flows = pairs.bincount(minlength=sizes[0] * sizes[1]).view(sizes) / _POINTS
    heirs = torch.nn.functional.one_hot(flows.argmax(0), sizes[0]).to(flows)
    gains = (flows.sum(0) @ heirs - flows.sum(1))[heirs.any(0)]
    share = min(gains.clamp_min(0).sum().item(), -gains.clamp_max(0).sum().item())
    error = sum(0.25 / n for n in rows) ** 0.5
    return share if share > max(_LEAST, _ERRORS * error) else 0.0


def show_growth(laws: Mapping[float, Distribution]) -> bool:
    return any(starmap(crossing, pairwise(laws.values())))
