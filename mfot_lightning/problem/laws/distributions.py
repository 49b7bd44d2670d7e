"""The laws of the population at the two ends."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import dense, mean_and_covariance
from mfot_lightning.problem.part import Part

#: Moments that have no closed form are those of so many points.
MOMENT_POINTS = 2**14


class Distribution(Part, ABC):
    """A law on R^d. A subclass defines `sample`, and `log_density` if it has one.

    >>> class Coin(Distribution):
    ...     def sample(self, n, generator):
    ...         return torch.randint(2, (n, 1), generator=generator).double()
    >>> Coin().dim, Coin().has_density
    (1, False)
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that changes a law does not inherit the closed forms of the old one."""
        super().__init_subclass__(**options)
        own = set(vars(cls))
        if own & {"sample", "from_normal", "log_density"}:
            for name in {"moments", "components"} - own:
                setattr(cls, name, vars(Distribution)[name])

    @abstractmethod
    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """`n` independent points (n, d) on the CPU, drawn with `generator`."""

    def log_density(self, x: Tensor) -> Tensor:
        """log m (...) at points (..., d)."""
        raise UnsupportedProblemError(f"{type(self).__name__} has no density.")

    @property
    def has_density(self) -> bool:
        return type(self).log_density is not Distribution.log_density

    @cached_property
    def dim(self) -> int:
        return self.sample(2, sampling.generator(0)).shape[-1]

    @property
    def latent_dim(self) -> int:
        """How many normal numbers `from_normal` uses for each point."""
        return 0

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """Points made from normal numbers (n, latent_dim), which keep their stratification."""
        return self.sample(len(z), generator).double()

    def even_sample(self, n: int, generator: torch.Generator) -> Tensor:
        """`n` points that cover the law more evenly than independent ones, where it allows."""
        return self.place(sampling.matched_normal(n, self.latent_dim, generator), generator)

    def place(self, z: Tensor, generator: torch.Generator) -> Tensor:
        """`from_normal`, unless a subclass has since replaced `sample`."""
        latest = next(
            vars(cls) for cls in type(self).__mro__ if {"sample", "from_normal"} & set(vars(cls))
        )
        if "from_normal" in latest:
            return self.from_normal(z, generator)
        return self.sample(len(z), generator).double()

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean (d,) and the covariance (d, d)."""
        return mean_and_covariance(self.even_sample(MOMENT_POINTS, sampling.generator(0)))

    def components(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Weights (k,), means (k, d) and covariances (k, d, d), for a Gaussian mixture."""
        return None


class Transformed(Distribution):
    """A law that is a function of normal numbers."""

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        return self.from_normal(sampling.normal((n, self.latent_dim), generator), generator)


def pick(weights: Tensor, z: Tensor) -> Tensor:
    """Indices with the given probabilities, from normal numbers."""
    return pick_cumulative(weights.cumsum(0), z)


def pick_cumulative(total: Tensor, z: Tensor) -> Tensor:
    """`pick`, given the running total of the weights."""
    level = torch.special.ndtr(z).clamp(1e-15, 1 - 1e-15) * total[-1]
    return torch.searchsorted(total, level)


class Gaussian(Transformed):
    """The normal law N(mean, cov).

        m(x) = exp(−(x − mean)ᵀ cov⁻¹ (x − mean) / 2) / √det(2π cov)

    Args:
        mean: a point (d,).
        cov: a variance, a diagonal (d,) or a positive definite matrix (d, d).

    In the plane, the density at the mean is 1 / (2π variance):

    >>> law = Gaussian(mean=[0.0, 1.0], cov=1 / (8 * math.pi))
    >>> round(law.log_density(law.mean).exp().item(), 6)
    4.0
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        self.mean = checks.point(mean, "Gaussian mean")
        given = checks.symmetric(cov, "Gaussian cov", definite=True)
        self.dim = len(self.mean)
        checks.fits(given, "Gaussian cov", self.dim, self.dim, "mean")
        self.cov = dense(given, self.dim)
        self._factor = torch.linalg.cholesky(self.cov)

    @property
    def latent_dim(self) -> int:
        return self.dim

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        return self.mean + z @ self._factor.T

    def log_density(self, x: Tensor) -> Tensor:
        factor = self._factor.to(x)
        z = (x - self.mean.to(x)) @ torch.linalg.inv(factor).T
        constant = factor.diagonal().log().sum() + self.dim * math.log(2 * math.pi) / 2
        return -z.square().sum(-1) / 2 - constant

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.cov

    def components(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.mean.new_ones(1), self.mean[None], self.cov[None]


class GaussianMixture(Transformed):
    """A weighted sum of normal laws.

        m(x) = Σₖ weights[k] N(x | means[k], covs[k])

    Args:
        weights: k numbers, which are normalised.
        means: k points (k, d).
        covs: k covariances, each as in `Gaussian`; or one number that serves as all of them.

    Two groups at ±2 have the variance 2² between them, and 1 within each:

    >>> mean, cov = GaussianMixture([1, 1], means=[[-2.0], [2.0]], covs=1.0).moments()
    >>> mean.item(), cov.item()
    (0.0, 5.0)
    """

    def __init__(self, weights: Any, means: Any, covs: Any) -> None:
        self.weights = checks.probabilities(weights, "GaussianMixture weights")
        centres = checks.array(means, "GaussianMixture means")
        k = len(self.weights)
        if not isinstance(covs, list | tuple):
            covs = checks.array(covs, "GaussianMixture covs")
            covs = [covs] * k if covs.ndim == 0 else covs
        if centres.ndim not in (1, 2) or len(centres) != k or len(covs) != k:
            raise ProblemError(
                f"GaussianMixture has {k} weights, means of shape {tuple(centres.shape)} and "
                f"{len(covs)} covs; give one mean and one cov for each weight."
            )
        if k * centres[0].numel() ** 2 > checks.MAX_VALUES:
            raise ProblemError(
                f"GaussianMixture's covariances would hold over {checks.MAX_VALUES:,} numbers; "
                "use fewer components or fewer coordinates."
            )
        self.parts = []
        for index, (mean, cov) in enumerate(zip(centres, covs, strict=True)):
            try:
                self.parts.append(Gaussian(mean, cov))
            except ProblemError as error:
                raise ProblemError(f"GaussianMixture component {index}: {error}") from None
        self.dim = self.parts[0].dim

    @property
    def latent_dim(self) -> int:
        return self.dim + 1

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        chosen, x = pick(self.weights, z[:, 0]), torch.empty_like(z[:, 1:])
        for index, part in enumerate(self.parts):
            x[chosen == index] = part.from_normal(z[chosen == index, 1:], generator)
        return x

    def log_density(self, x: Tensor) -> Tensor:
        each = torch.stack([part.log_density(x) for part in self.parts], -1)
        return (each + self.weights.to(x).log()).logsumexp(-1)

    def moments(self) -> tuple[Tensor, Tensor]:
        weights, means, covs = self.components()
        mean, between = mean_and_covariance(means, weights)
        return mean, between + (weights[:, None, None] * covs).sum(0)

    def components(self) -> tuple[Tensor, Tensor, Tensor]:
        used = self.weights > 0
        means = torch.stack([part.mean for part in self.parts])
        covs = torch.stack([part.cov for part in self.parts])
        return self.weights[used], means[used], covs[used]


class Uniform(Transformed):
    """The uniform law on a box.

        m(x) = 1 / Πᵢ (high[i] − low[i]) inside the box, and 0 outside

    Args:
        low: the box's lowest corner (d,).
        high: its highest corner (d,).

    >>> law = Uniform(low=[0, 0], high=[1, 4])
    >>> law.log_density(torch.tensor([[0.5, 1.0], [2.0, 1.0]])).exp()
    tensor([0.2500, 0.0000])
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = checks.corners(low, high, "Uniform")
        self.dim = len(self.low)

    @property
    def latent_dim(self) -> int:
        return self.dim

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        return torch.lerp(self.low, self.high, torch.special.ndtr(z))

    def log_density(self, x: Tensor) -> Tensor:
        inside = ((x >= self.low.to(x)) & (x <= self.high.to(x))).all(-1)
        return inside.to(x).log() - (self.high - self.low).to(x).log().sum()

    def moments(self) -> tuple[Tensor, Tensor]:
        return (self.low + self.high) / 2, ((self.high - self.low) ** 2 / 12).diag()
