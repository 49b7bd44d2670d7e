"""Cost terms that are made from a law's density."""

from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.costs.terms import StateCost
from mfot_lightning.problem.crowd import Crowd
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.torch_distribution import TorchDistribution

#: A law's support is searched for an edge at so many points, spread so many times as wide.
_POINTS, _WIDER = 256, 4
#: exp(-this) is negligible, and still clear of the slow denormal numbers.
_FAR = 60.0


def _with_density(law: Any, name: str, otherwise: str) -> Distribution:
    if isinstance(law, torch.distributions.Distribution):
        law = TorchDistribution(law)
    if not isinstance(law, Distribution) or not law.has_density:
        raise ProblemError(
            f"{name} law must have a density, as Gaussian(mean, cov) has; got "
            f"{type(law).__name__}. {otherwise}"
        )
    return law


class RelativeEntropy(StateCost):
    """A cost of differing from a law. Its mean over the population is weight · KL(m ‖ law).

        f = weight · log(m(x) / law(x))

    As a terminal cost it is a soft target: the larger the weight, the closer the population ends.

    Args:
        law: one with a density that is positive everywhere.
        weight: the size of the cost.

    The mean goes from 0 to the y with the least y² / 2 + 3 (y − 2)² / 2:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> soft = RelativeEntropy(Gaussian([2.0], 1.0), weight=3.0)
    >>> exact = solve(Problem(Gaussian([0.0], 1.0), terminal_cost=[soft]), "reference")
    >>> round(exact.transport([[0.0]]).item(), 3)
    1.5
    """

    def __init__(
        self, law: Distribution | torch.distributions.Distribution, weight: float = 1.0
    ) -> None:
        advice = "Give it to Problem as the target, or fit a GaussianMixture to it."
        self.law = _with_density(law, "RelativeEntropy", advice)
        self.weight = checks.number(weight, "RelativeEntropy weight")
        x = self.law.even_sample(_POINTS, sampling.generator(0))
        if not self.law.log_density(x.mean(0) + _WIDER * (x - x.mean(0))).isfinite().all():
            raise ProblemError(
                f"RelativeEntropy law must be positive everywhere, but {type(law).__name__} is "
                f"zero in places, where one agent would cost infinitely much. {advice}"
            )

    def check(self, dim: int, control_dim: int) -> None:
        if self.law.dim != dim:
            raise ProblemError(
                f"RelativeEntropy law has dimension {self.law.dim}, but the state has dimension "
                f"{dim}; give it the same coordinates."
            )

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * (crowd.log_density - self.law.log_density(x))


class Hill(StateCost):
    """A smooth obstacle in the shape of a law's density.

        f = weight · law(x)

    Args:
        law: one with a density. If it has fewer coordinates than the state, it sees the first ones.
        weight: the hill's volume. A negative one makes a hollow.

    The top of this hill is at the height weight / 2π:

    >>> from mfot_lightning import Gaussian
    >>> mound = Hill(Gaussian([0.0, 0.0], 1.0), weight=10 * torch.pi)
    >>> round(mound.state_cost(t=0, x=torch.zeros(1, 2), crowd=None).item(), 3)
    5.0
    """

    def __init__(
        self, law: Distribution | torch.distributions.Distribution, weight: float = 1.0
    ) -> None:
        self.law = _with_density(law, "Hill", "For a shape with edges, use an obstacle.")
        self.weight = checks.number(weight, "Hill weight")

    def check(self, dim: int, control_dim: int) -> None:
        if self.law.dim > dim:
            raise ProblemError(
                f"Hill law has dimension {self.law.dim}, but the state has only {dim}; give it at "
                "most as many coordinates."
            )

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * self.law.log_density(x[..., : self.law.dim]).clamp_min(-_FAR).exp()
