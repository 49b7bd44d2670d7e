"""An initializer finds a rough flow between the ends, which a trained method then learns."""

import ast
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError, refuse_unknown, suggestion
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.scales import Scales

#: The most points in a sample of a flow, and the most coordinates in all of them.
_POINTS, _COORDINATES = 2**19, 2**22
#: A warm start takes so many points of its flow for each agent of a batch.
POINTS_EACH = 3
#: Beyond so many times the noise over the horizon, a miss counts by its size and not its square.
#: The drift beside a wall is unbounded, and must not rule the fit.
_LARGE_MISS = 3.0
#: The noise is taken as at least the distance between the ends over this. A lattice that is so
#: many times as wide as the noise is solved in seconds.
_WIDEST = 20.0


def span(units: Scales) -> float:
    """How far the crowd goes, in units of `reach`."""
    gap = (units.means[1] - units.means[0]).abs()
    return ((gap + 2 * units.deviations.sum(0)) / units.reach).max().item()


def blur(units: Scales) -> float:
    """The noise over the horizon in units of `reach`, but no less than a lattice can resolve."""
    return max((units.noise / units.reach).square().mean().sqrt().item(), span(units) / _WIDEST)


def sample_size(problem: Problem) -> int:
    return min(_POINTS, _COORDINATES // problem.dim)


class Flow(ABC):
    """Where a population is on its way between the ends, and its drift there."""

    #: That of the terms which ignore the crowd, if the flow is the optimal one.
    cost: float | None = None
    #: Whether it was found for the problem's own costs, and not for a stand-in.
    is_optimal: bool = False

    @abstractmethod
    def draw(self, n: int, rng: torch.Generator, ranks: Ranks) -> tuple[Tensor, Tensor, Tensor]:
        """This rank's share of n points x (..., d), as t, x and the drift. t broadcasts."""

    @abstractmethod
    def penalty(self, t: Tensor, miss: Tensor, units: Scales) -> Tensor:
        """What it counts (...) to miss the drift by so much."""

    def matching_loss(
        self,
        problem: Problem,
        policy: ControlNetwork,
        units: Scales,
        n: int,
        rng: torch.Generator,
        ranks: Ranks,
    ) -> Tensor:
        """How far a control is from giving this drift, on n points over all ranks."""
        t, x, wanted = (constant(z, next(policy.buffers())) for z in self.draw(n, rng, ranks))
        drift = problem.drift(t, x, policy.free_control(t, x), ParticleCrowd(x, ranks))
        return self.penalty(t, drift - wanted, units).mean()


@dataclass(frozen=True)
class SampledFlow(Flow):
    """Drifts (n, d) at times (n,) and points (n, d), and perhaps the `growth` rates (n,)."""

    t: Tensor
    x: Tensor
    drift: Tensor
    cost: float | None = None
    is_optimal: bool = False
    growth: Tensor | None = None

    def _rows(self, n: int, rng: torch.Generator, ranks: Ranks) -> Tensor:
        return ranks.share((sampling.uniform((n,), rng) * len(self.t)).long())

    def draw(self, n: int, rng: torch.Generator, ranks: Ranks) -> tuple[Tensor, Tensor, Tensor]:
        rows = self._rows(n, rng, ranks)
        return self.t[rows], self.x[rows], self.drift[rows]

    def matching_loss(
        self,
        problem: Problem,
        policy: ControlNetwork,
        units: Scales,
        n: int,
        rng: torch.Generator,
        ranks: Ranks,
    ) -> Tensor:
        loss = super().matching_loss(problem, policy, units, n, rng, ranks)
        if self.growth is None:
            return loss
        rows, like = self._rows(n, rng, ranks), next(policy.buffers())
        t, x, wanted = (constant(z[rows], like) for z in (self.t, self.x, self.growth))
        return loss + (units.horizon * (policy.growth(t, x) - wanted)).square().mean()

    def penalty(self, t: Tensor, miss: Tensor, units: Scales) -> Tensor:
        unit = _LARGE_MISS * blur(units) * units.reach * units.narrowing / units.horizon
        return 2 * ((1 + (miss / constant(unit, miss)).square().sum(-1)).sqrt() - 1)


@dataclass(frozen=True)
class Initializer(ABC):
    """A start for any method that descends. A subclass is a frozen dataclass of its options.

    Once it has been imported, configs and checkpoints can name it, as "Tubes(starts=96)". So its
    options must be numbers, strings or the like.
    """

    #: Whether its flow goes round walls. The direct method then only polishes it.
    finds_routes: ClassVar[bool] = False
    #: Every subclass that has been imported, by its name.
    known: ClassVar[dict[str, type["Initializer"]]] = {}

    def __init_subclass__(cls) -> None:
        Initializer.known[cls.__name__] = cls

    @abstractmethod
    def flow(self, problem: Problem, seed: int) -> Flow:
        """For a problem of one leg. Every rank, and a resumed run, must find the same.

        It declines by raising `UnsupportedProblemError`, with a clause that says why not.
        """

    def __str__(self) -> str:
        options = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self))
        return f"{type(self).__name__}({', '.join(options)})"


def parse(text: object) -> Initializer:
    """From its name, with any options as in a call. Nothing is run or imported."""
    name, _, rest = str(text).strip().partition("(")
    if name not in Initializer.known:
        raise ProblemError(
            f"There is no initializer {name!r:.80}.{suggestion(name, Initializer.known)} Use one "
            f"of {', '.join(Initializer.known)}, or import the module that defines it."
        )
    try:
        call = ast.parse(f"f({rest or ')'}", mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise ValueError
        options = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
    except (SyntaxError, ValueError):
        raise ProblemError(
            f"Give an initializer's options by name, as plain values, as in Tubes(starts=96); got "
            f"{text!r:.80}."
        ) from None
    cls = Initializer.known[name]
    refuse_unknown(options, [each.name for each in fields(cls)], name)
    return cls(**options)
