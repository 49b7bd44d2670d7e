"""Any `torch.distributions` object as an end, and the families that are saved as parameters."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.laws.distributions import Distribution, GaussianMixture

_LOCATION = ("loc", "scale")
_BETA = ("concentration1", "concentration0")

#: The constructor arguments that fix each family's law.
FAMILIES: dict[type, tuple[str, ...]] = {
    D.Bernoulli: ("probs",),
    D.Beta: _BETA,
    D.Binomial: ("total_count", "probs"),
    D.Categorical: ("probs",),
    D.Cauchy: _LOCATION,
    D.Chi2: ("df",),
    D.Dirichlet: ("concentration",),
    D.Exponential: ("rate",),
    D.FisherSnedecor: ("df1", "df2"),
    D.Gamma: ("concentration", "rate"),
    D.Geometric: ("probs",),
    D.Gumbel: _LOCATION,
    D.HalfNormal: ("scale",),
    D.Independent: ("base_distribution", "reinterpreted_batch_ndims"),
    D.InverseGamma: ("concentration", "rate"),
    D.Kumaraswamy: _BETA,
    D.Laplace: _LOCATION,
    D.LogNormal: _LOCATION,
    D.LowRankMultivariateNormal: ("loc", "cov_factor", "cov_diag"),
    D.MixtureSameFamily: ("mixture_distribution", "component_distribution"),
    D.MultivariateNormal: ("loc", "scale_tril"),
    D.Normal: _LOCATION,
    D.Pareto: ("scale", "alpha"),
    D.Poisson: ("rate",),
    D.StudentT: ("df", "loc", "scale"),
    D.Uniform: ("low", "high"),
    D.VonMises: ("loc", "concentration"),
    D.Weibull: ("scale", "concentration"),
}
_NOT_TENSORS = ("reinterpreted_batch_ndims", "validate_args")
#: Supports that have no volume in the coordinates that a sample is written in.
_FLAT = ("simplex", "corr_cholesky", "lower_cholesky", "positive_definite", "positive_semidefinite")


def parameters(law: D.Distribution) -> dict[str, Any]:
    """The arguments that build a law of one of the `FAMILIES` again."""
    attribute = {"base_distribution": "base_dist"}
    return {name: getattr(law, attribute.get(name, name)) for name in FAMILIES[type(law)]}


def build(family: type, arguments: dict[str, Any]) -> D.Distribution:
    """A law of any family, with its parameters in float64 on the CPU."""
    arguments = {
        name: checks.array(value, f"{family.__name__} {name}")
        if isinstance(value, Tensor | list | int | float) and name not in _NOT_TENSORS
        else value
        for name, value in arguments.items()
    }
    law = family(**arguments)
    probs = arguments.get("probs")
    if family is D.Categorical and probs is not None and torch.allclose(law.probs, probs, 1e-14, 0):
        law.probs = probs  # normalising a second time would change the last digit
    return law


def _private_copy(law: Any) -> Any:
    """A copy that accepts points outside its support; in float64, if its family is known."""
    if not isinstance(law, D.Distribution):
        return law
    if type(law) in FAMILIES:
        given = {name: _private_copy(value) for name, value in parameters(law).items()}
        return build(type(law), given | {"validate_args": False})
    law = copy.copy(law)
    vars(law).update({name: _private_copy(value) for name, value in vars(law).items()})
    law._validate_args = False
    return law


def _base(law: D.Distribution) -> D.Distribution:
    return _base(law.base_dist) if type(law) is D.Independent else law


def _normal_parts(law: D.Distribution, count: int) -> tuple[Tensor, Tensor] | None:
    """Means (count, d) and covariances (count, d, d), if the law is a batch of Gaussians."""
    base: Any = _base(law)
    if type(base) is D.Normal:
        return base.loc.reshape(count, -1), base.variance.reshape(count, -1).diag_embed()
    if type(base) in (D.MultivariateNormal, D.LowRankMultivariateNormal):
        blocks = base.covariance_matrix.reshape(count, -1, *base.event_shape, *base.event_shape)
        return base.mean.reshape(count, -1), torch.stack([torch.block_diag(*b) for b in blocks])
    return None


def _as_mixture(law: D.Distribution) -> GaussianMixture | None:
    weights = torch.ones(1, dtype=torch.float64, device="cpu")
    if type(law) is D.MixtureSameFamily and law.batch_shape.numel() == 1:
        weights, law = law.mixture_distribution.probs.flatten(), law.component_distribution
    parts = _normal_parts(law, len(weights))
    return None if parts is None else GaussianMixture(weights, *parts)


@contextmanager
def _seeded(generator: torch.Generator) -> Iterator[None]:
    """Seed the global generators that `torch.distributions` draws from, and restore them after."""
    seed = int(sampling.uniform((), generator).item() * 2**53)
    in_use = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with torch.random.fork_rng(devices=in_use):
        torch.default_generator.manual_seed(seed)
        if in_use:
            torch.cuda.manual_seed_all(seed)
        yield


class TorchDistribution(Distribution):
    """A `torch.distributions` law, whose batch and event entries together are the coordinates.

    `Problem` wraps such a law itself, so users need not name this class.
    """

    def __init__(self, distribution: D.Distribution) -> None:
        if not isinstance(distribution, D.Distribution):
            raise ProblemError(f"Expected a torch.distributions object; got {distribution!r:.80}.")
        self._name = f"torch.distributions.{type(distribution).__name__}"
        self._shape = (*distribution.batch_shape, *distribution.event_shape)
        self.dim = math.prod(self._shape)
        checks.size(1, self.dim, self._name)
        try:
            self.distribution: D.Distribution = _private_copy(distribution)
            with _seeded(sampling.generator(0)):
                self._typical = self.distribution.sample().detach()
        except (NotImplementedError, RuntimeError) as error:
            raise ProblemError(f"{self._name} cannot be sampled: {error!r}.") from error
        with suppress(NotImplementedError):
            is_labels = isinstance(distribution, D.Categorical)  # torch gives it a NaN variance
            if not is_labels and not self.distribution.variance.isfinite().all():
                raise ProblemError(
                    f"{self._name} has no finite variance, so its W2 distance from any population "
                    "is infinite. Use a law with lighter tails, or Samples drawn from it."
                )
        self._mixture = _as_mixture(self.distribution)
        self._support = self._find_support()
        self._has_density, self._has_quantiles = self._find_density(), False
        base = _base(self.distribution)
        if type(base) in FAMILIES and not base.event_shape:
            with suppress(NotImplementedError):
                base.icdf(torch.full_like(self._typical, 0.5, dtype=torch.float64))
                self._has_quantiles = True
        self._save_as(TorchDistribution, distribution=self.distribution)

    def _find_support(self) -> Any:
        with suppress(NotImplementedError):
            support = self.distribution.support
            return None if D.constraints.is_dependent(support) else support
        return None

    def _find_density(self) -> bool:
        support = self._support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        is_flat = any(support is getattr(D.constraints, name) for name in _FLAT)
        if is_flat or (support is not None and support.is_discrete):
            return False
        with suppress(NotImplementedError):
            self.distribution.log_prob(self._typical)
            return True
        return False

    @property
    def has_density(self) -> bool:
        return self._has_density

    @property
    def latent_dim(self) -> int:
        if self._mixture is None:
            return self.dim if self._has_quantiles else 0
        return self.dim + (len(self._mixture.parts) > 1)

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        if self.latent_dim:
            return self.from_normal(sampling.normal((n, self.latent_dim), generator), generator)
        with _seeded(generator):
            x = self.distribution.sample(torch.Size([n]))
        return x.detach().reshape(n, self.dim).to("cpu", torch.float64)

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        if self._mixture is not None:
            parts = self._mixture.parts
            return (parts[0] if len(parts) == 1 else self._mixture).from_normal(z, generator)
        if not self._has_quantiles:
            return self.sample(len(z), generator)
        level = torch.special.ndtr(z).clamp(1e-15, 1 - 1e-15).reshape(len(z), *self._shape)
        return _base(self.distribution).icdf(level).reshape(z.shape)

    def log_density(self, x: Tensor) -> Tensor:
        if not self.has_density:
            raise UnsupportedProblemError(f"{self._name} has no density in its coordinates.")
        if self._mixture is not None:
            return self._mixture.log_density(x)
        points = x.reshape(-1, self.dim).to(self._typical)
        n, shape = len(points), (len(points), *self._shape)
        inside = torch.ones_like(points[:, 0], dtype=torch.bool)
        if self._support is not None:
            inside = self._support.check(points.reshape(shape)).unsqueeze(-1).flatten(1).all(1)
        # Points outside are replaced, so that neither the value nor its gradient is NaN.
        safe = torch.where(inside[:, None], points, self._typical.flatten())
        each = self.distribution.log_prob(safe.reshape(shape))
        log_m = each.reshape(n, self.distribution.batch_shape.numel()).sum(1)
        return log_m.masked_fill(~inside | log_m.isnan(), -math.inf).reshape(x.shape[:-1]).to(x)

    def moments(self) -> tuple[Tensor, Tensor]:
        if self._mixture is not None:
            return self._mixture.moments()
        base = _base(self.distribution)
        if type(base) in FAMILIES and not base.event_shape and self.has_density:
            with suppress(NotImplementedError):
                if type(base) is not D.VonMises:  # its mean and variance are circular ones
                    return base.mean.flatten().double(), base.variance.flatten().double().diag()
        return super().moments()

    def components(self) -> tuple[Tensor, Tensor, Tensor] | None:
        return None if self._mixture is None else self._mixture.components()
