"""What a solver leaves behind: a feedback control, and perhaps a density and an adjoint."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mfot_lightning.numerics import derivatives
from mfot_lightning.problem import Problem
from mfot_lightning.problem.controls import limited


class Policy(nn.Module, ABC):
    """Functions of float64 times t (n,) or () and points x (n, d), in the user's units.

    A saved policy is rebuilt as `cls(problem, **options)` and then given its `state_dict`, so
    `options` holds plain data only, and the constructor does no solving.
    """

    #: The name under which checkpoints store this class; by default its own, with its module's.
    kind: ClassVar[str]
    #: Every subclass that has been imported, by its kind.
    kinds: ClassVar[dict[str, Any]] = {}
    #: Whether its control is right at every point, and not only near its crowd.
    is_global: bool = False
    options: dict[str, Any]

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", f"{cls.__module__}.{cls.__qualname__}")
        Policy.kinds[cls.kind] = cls

    @abstractmethod
    def control(self, t: Tensor, x: Tensor) -> Tensor:
        """v (n, k), within the problem's `controls`."""

    def growth(self, t: Tensor, x: Tensor) -> Tensor:
        """g (n,), the rate at which mass grows."""
        return torch.zeros_like(x[:, 0])

    def jump(self, x: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor] | None:
        """Where agents that start at x end, and the logs of their masses; if it needs no steps."""
        return None

    def log_density(self, t: Tensor, x: Tensor) -> Tensor | None:
        """log m (n,), if the solver has a density of its own."""
        return None

    def mass(self, t: Tensor) -> float:
        """The total of its own density, which falls as agents leave."""
        return 1.0

    @torch.enable_grad()
    def score(self, t: Tensor, x: Tensor) -> Tensor | None:
        """The gradient of log m (n, d), if the solver knows it. Noise is run backwards with it."""
        log_m = self.log_density(t, x := derivatives.tracked(x))
        return None if log_m is None else derivatives.gradient(log_m, x).detach()


class Rest(Policy):
    """No control, for a leg that training has not reached."""

    kind = "rest"

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.options, self.control_dim = {}, problem.control_dim
        self.control_set = problem.control_set

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return limited(torch.zeros_like(x[:, :1]).repeat(1, self.control_dim), self.control_set)


class Chain(Policy):
    """Each of `legs` keeps its own time, from 0. At a snapshot, the next one has taken over."""

    kind = "chain"

    def __init__(self, problem: Problem, legs: Sequence[Mapping[str, Any] | Policy]) -> None:
        super().__init__()
        self.times = list(problem.conditions)
        policies = [
            leg if isinstance(leg, Policy) else Policy.kinds[leg["kind"]](own, **leg["options"])
            for leg, own in zip(legs, problem.legs, strict=True)
        ]
        self.legs: Any = nn.ModuleList(policies)
        self.is_global = all(leg.is_global for leg in policies)
        self.options = {"legs": [{"kind": leg.kind, "options": leg.options} for leg in policies]}

    @classmethod
    def of(cls, problem: Problem, policies: Sequence[Policy]) -> Self:
        """From the policies of the first legs."""
        return cls(problem, [*policies, *map(Rest, problem.legs[len(policies) :])])

    def _by_leg(self, ask: Callable[[Policy, Tensor], Any], t: Tensor) -> Any:
        """The answer of each time's leg; or None if that, or among several times any, has none."""

        def answer(k: int) -> Any:
            start, end = self.times[k : k + 2]
            return ask(self.legs[k], (t - start).clamp(0, end - start))

        if t.ndim == 0:
            return answer(bisect_right(self.times[1:-1], t.item()))
        result = answer(0)
        for k, start in enumerate(self.times[1:-1], 1):
            if result is None or (later := answer(k)) is None:
                return None
            result = later.where((t >= start).view(-1, *[1] * (later.ndim - 1)), result)
        return result

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_leg(lambda leg, own: leg.control(own, x), t)

    def growth(self, t: Tensor, x: Tensor) -> Tensor:
        return self._by_leg(lambda leg, own: leg.growth(own, x), t)

    def log_density(self, t: Tensor, x: Tensor) -> Tensor | None:
        return self._by_leg(lambda leg, own: leg.log_density(own, x), t)


class _From(Policy):
    """Another policy, from a time on."""

    def __init__(self, whole: Policy, start: float) -> None:
        super().__init__()
        self.whole, self.start = whole, start

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self.whole.control(t + self.start, x)

    def growth(self, t: Tensor, x: Tensor) -> Tensor:
        return self.whole.growth(t + self.start, x)

    def log_density(self, t: Tensor, x: Tensor) -> Tensor | None:
        return self.whole.log_density(t + self.start, x)


def legs_of(policy: Policy, problem: Problem) -> list[Policy]:
    """A policy for each leg, in its own time. The whole may be a user's, and no chain."""
    if isinstance(policy, Chain):
        return list(policy.legs)
    return [_From(policy, start) for start in list(problem.conditions)[:-1]]
