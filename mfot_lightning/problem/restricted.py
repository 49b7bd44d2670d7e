"""A law within a domain."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.domain import Domain, moved_in, off_the_floor
from mfot_lightning.problem.laws.distributions import MOMENT_POINTS, Distribution
from mfot_lightning.problem.laws.samples import Samples, table_of

#: A law with less of its mass in the domain was not meant for it.
_LEAST_INSIDE = 0.01


class Restricted(Distribution):
    """A law cut to a domain, and scaled to mass 1."""

    def __init__(self, law: Distribution, domain: Domain) -> None:
        self.law, self.domain, self.dim = law, domain, law.dim
        x = law.even_sample(MOMENT_POINTS, sampling.generator(0))
        self.inside = domain.contains(x).double().mean().item()

    @property
    def latent_dim(self) -> int:
        return self.law.latent_dim

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    def _redrawn(self, x: Tensor, generator: torch.Generator) -> Tensor:
        missing = (~self.domain.contains(x)).nonzero()[:, 0]
        while len(missing):
            more = self.law.sample(math.ceil(len(missing) / self.inside), generator).double()
            more = more[self.domain.contains(more)][: len(missing)]
            x, missing = x.index_copy(0, missing[: len(more)], more), missing[len(more) :]
        return x

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        return self._redrawn(self.law.sample(n, generator).double(), generator)

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        return self._redrawn(self.law.place(z, generator), generator)

    def log_density(self, x: Tensor) -> Tensor:
        log_m = self.law.log_density(x) - math.log(self.inside)
        return log_m.where(self.domain.contains(x), -math.inf)


def uncut(law: Distribution) -> Distribution:
    return law.law if isinstance(law, Restricted) else law


def within(law: Distribution, domain: Domain | None, name: str) -> Distribution:
    """Points are moved in, and any other law is cut. One that is far outside is refused."""
    if domain is None:
        return law
    if isinstance(law, Samples):
        moved = moved_in(domain, law.points, name)
        return law if moved is law.points else Samples(replace(table_of(law), points=moved))
    if (cut := Restricted(uncut(law), domain)).inside < _LEAST_INSIDE:
        x = cut.law.even_sample(MOMENT_POINTS, sampling.generator(0))
        what = f"Under {_LEAST_INSIDE:.0%} of {name} is inside the domain"
        raise ProblemError(off_the_floor(what, x, domain.bounds()))
    return cut
