"""The `torch.distributions` families that are saved as plain parameters."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from mfot_lightning import checks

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
