"""The mean field optimal transport problem."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics.linalg import dense
from mfot_lightning.problem import probe
from mfot_lightning.problem.costs.terms import CostTerm, Kinetic
from mfot_lightning.problem.crowd import Crowd
from mfot_lightning.problem.dynamics import Dynamics, LinearDynamics
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples
from mfot_lightning.problem.laws.torch_distribution import TorchDistribution
from mfot_lightning.problem.part import Part
from mfot_lightning.problem.placement import beside, moved

_CPU = torch.device("cpu")


def _expect(value: Any, kind: type, name: str, example: str) -> Any:
    if not isinstance(value, kind):
        raise ProblemError(
            f"{name} must be a {kind.__name__}, such as {example}; got {value!r:.80}."
        )
    return value


def _end(value: Any, name: str) -> Distribution:
    if isinstance(value, torch.distributions.Distribution):
        value = TorchDistribution(value)
    law = _expect(value, Distribution, name, "Gaussian(mean, cov) or Samples(points)")
    probe.distribution(law, name)
    return law


def _check_column_order(initial: Distribution, target: Distribution) -> None:
    first, last = (
        [name.casefold() for name in law.columns or ()] if isinstance(law, Samples) else []
        for law in (initial, target)
    )
    if first != last and sorted(first) == sorted(last):
        raise ProblemError(
            f"initial has the columns {first} and target has them in the order {last}; pass the "
            "same columns=[...] to both."
        )


class Problem(Part):
    """Minimise E of the integral of f(t, X, v, crowd) dt over feedback controls v(t, x), where

        dX = drift(t, X, v, crowd) dt + sigma dW,   X(0) ~ initial,   X(horizon) ~ target.

    Args:
        initial: the population's law at time 0.
        target: the law that it must have at the horizon.
        dynamics: the drift and sigma; by default dX = v dt.
        cost: the terms that add up to f; by default `Kinetic(0.5)`.
        horizon: the final time.

    Every part is tried on a few points here, so a mistake is refused before any training.

    >>> from mfot_lightning import Gaussian
    >>> Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 0.5)).dim
    1
    """

    def __init__(
        self,
        initial: Distribution | torch.distributions.Distribution,
        target: Distribution | torch.distributions.Distribution,
        dynamics: Dynamics | None = None,
        cost: Sequence[CostTerm] | CostTerm | None = None,
        horizon: float = 1.0,
    ) -> None:
        self.initial, self.target = _end(initial, "initial"), _end(target, "target")
        if self.initial.dim != self.target.dim:
            raise ProblemError(
                f"initial has dimension {self.initial.dim} and target has dimension "
                f"{self.target.dim}; both ends need the same coordinates."
            )
        _check_column_order(self.initial, self.target)
        self.dim = self.initial.dim
        self.horizon = checks.number(horizon, "horizon", 0, strict=True)

        dynamics = LinearDynamics() if dynamics is None else dynamics
        _expect(dynamics, Dynamics, "dynamics", "LinearDynamics(sigma=1)")
        self.dynamics: Dynamics = moved(dynamics, _CPU)
        self.dynamics.check(self.dim)
        self.control_dim = self.dynamics.control_dim or self.dim
        self.sigma = dense(self.dynamics.sigma, self.dim)
        #: sigma sigma' / 2, the matrix that the PDEs call nu.
        self.diffusion = self.sigma @ self.sigma.T / 2
        self.noise_dim = self.sigma.shape[1] if self.sigma.any() else 0

        cost = Kinetic(0.5) if cost is None else cost
        terms = cost if isinstance(cost, list | tuple) else [cost]
        self.cost: tuple[CostTerm, ...] = tuple(
            moved(_expect(term, CostTerm, "Each cost term", "Kinetic(R=0.5)"), _CPU)
            for term in terms
        )
        for term in self.cost:
            term.check(self.dim, self.control_dim)
        drift, *self.term_dependences = probe.dynamics_and_cost(self)
        #: Which of "mean", "density" and "kernel" the drift and the cost depend on.
        self.drift_coupling = drift.crowd
        self.cost_coupling = frozenset().union(*(term.crowd for term in self.term_dependences))
        names = ("initial", "target", "dynamics", "cost", "horizon")
        self._save_as(Problem, **{name: getattr(self, name) for name in names})

    @property
    def coupling(self) -> frozenset[str]:
        return self.drift_coupling | self.cost_coupling

    @property
    def is_local(self) -> bool:
        """Whether an agent feels the crowd only through the density at its own position."""
        return self.coupling <= {"density"}

    @property
    def term_names(self) -> list[str]:
        """One distinct name for each cost term."""
        seen: Counter[str] = Counter()
        names = []
        for name in (type(term).__name__ for term in self.cost):
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name} {seen[name]}")
        return names

    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        """The drift at points x (..., n, d); t broadcasts to (..., n)."""
        return beside(x, self.dynamics).drift(t.expand(x.shape[:-1]), x, v, crowd)

    def cost_terms(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        """Each term's cost rate, of shape (terms, ..., n)."""
        t = t.expand(x.shape[:-1])
        return torch.stack([term.cost(t, x, v, crowd).to(x) for term in beside(x, self.cost)])

    def running_cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.cost_terms(t, x, v, crowd).sum(0)
