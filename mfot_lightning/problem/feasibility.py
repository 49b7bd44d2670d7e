"""Constraints that no control could meet, which are refused when a problem is stated."""

import math
from collections.abc import Mapping
from itertools import pairwise

import torch

from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.domain import Domain, extent
from mfot_lightning.problem.laws import samples
from mfot_lightning.problem.laws.distributions import MOMENT_POINTS, Distribution

#: This share of a law may be in the wrong room, or above the limit: a tail, or sampling error.
_NEGLIGIBLE = 0.01


def require_routes(domain: Domain, laws: Mapping[str, Distribution]) -> None:
    """Each room that is closed off must hold the same share of every law."""
    points = {
        name: law.even_sample(MOMENT_POINTS, sampling.generator(0)) for name, law in laws.items()
    }
    for (one, x), (other, y) in pairwise(points.items()):
        before, after = domain.floor.rooms(x), domain.floor.rooms(y)
        count = int(max(before.max(), after.max())) + 1
        had, needs = (each.bincount(minlength=count) / len(each) for each in (before, after))
        if (needs - had).relu().sum() > _NEGLIGIBLE:
            room = (needs - had).argmax()
            where = extent(torch.stack(y[after == room].aminmax(dim=0)))
            raise ProblemError(
                f"No route leads from {one} to all of {other}. A closed part of the domain holds "
                f"{needs[room]:.0%} of the latter, {where}, and {had[room]:.0%} of the former. "
                "Open a door in the walls, or move the crowd."
            )


def require_room(limit: float, law: Distribution, name: str) -> None:
    """The density of points is that among their neighbours, less what chance may add to it."""
    if isinstance(law, samples.Samples):
        m, neighbours = samples.local_densities(law)
        m = m / (1 + 2 / math.sqrt(neighbours))
    elif law.has_density:
        m = law.log_density(law.even_sample(MOMENT_POINTS, sampling.generator(0))).exp()
    else:
        return
    if (excess := (1 - limit / m).relu().mean().item()) > _NEGLIGIBLE:
        peak = m.quantile(1 - _NEGLIGIBLE, interpolation="higher")
        raise ProblemError(
            f"max_density is {limit:g}, but {name} is denser already: it reaches about {peak:.3g}, "
            f"and {excess:.0%} of its mass is above the limit. The whole crowd has mass 1, so "
            "divide a limit in people per unit area by the number of people."
        )
