"""A simpler problem that never costs more, so that its optimum is a lower bound.

Its ends keep only their means and covariances, and its control has no limit. Quadratic terms stay.
Terms that are never negative, such as walls, go. A term that depends on the crowd becomes what a
lone agent would pay, unless it depends on the density and the control alone. All this is found
from values on the wide probe.
A terminal cost keeps the terms that a Gaussian makes cheapest, and loses those never negative.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.problem import (
    CostTerm,
    Crowd,
    Gaussian,
    Kinetic,
    Problem,
    probe,
    scales,
)
from mfot_lightning.problem.crowd import FieldCrowd, Kernel
from mfot_lightning.problem.problem import altered

#: log m where there is nobody: about the least that double precision holds.
NOBODY = -700.0
#: A covariance gains this share of the population's variance, so that it is definite.
_JITTER = 1e-10


class _EvenCrowd(Crowd):
    """A crowd of one density everywhere, with nobody near, and the mean of another."""

    def __init__(self, other: Crowd, x: Tensor, log_m: float) -> None:
        self.x, self._other, self._log_m = x, other, log_m

    @property
    def mean(self) -> Tensor:
        return self._other.mean

    @property
    def log_density(self) -> Tensor:
        return torch.full_like(self.x[..., 0], self._log_m)

    def convolve(self, kernel: Kernel) -> Tensor:
        return torch.zeros_like(kernel(self.x))


class _AtLevel(CostTerm):
    def __init__(self, term: CostTerm, log_m: float) -> None:
        self.term, self.log_m = term, log_m

    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.term.cost(t, x, v, _EvenCrowd(crowd, x, self.log_m))


def value(term: CostTerm, at: probe.Trial) -> Tensor:
    return term.cost(at.t, at.x, at.v, at.crowd)


def _is_uniform(term: CostTerm, at: probe.Trial) -> bool:
    """Whether time and place make no difference."""
    t, x = at.t[:1, :1].expand_as(at.t), at.x[:1, :1].expand_as(at.x)
    moved = replace(at, t=t, x=x, crowd=FieldCrowd(x, at.crowd.log_density))
    return probe.agree(value(term, at), value(term, moved))


@dataclass(frozen=True)
class Relaxation:
    """`quadratic` terms, and `local` ones that depend on the density and the control alone.

    `last` are the terms of a terminal cost that stay.
    """

    original: Problem
    trial: probe.Trial
    quadratic: list[CostTerm]
    local: list[CostTerm]
    last: list[CostTerm]

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if the drift is not linear, or a term has no floor that can be found."""
        problem = problem if problem.controls is None else altered(problem, controls=None)
        at = probe.wide(problem, scales.measure(problem).control)
        found = cls(problem, at, [], [], [])
        if not found._is_quadratic([]):
            return None
        for i, (term, on) in enumerate(zip(problem.cost, problem.term_dependences, strict=True)):
            alone, paid = _AtLevel(term, NOBODY) if on.crowd else term, value(term, at)
            if on.crowd == {"density"} and _is_uniform(term, at):
                found.local.append(term)
            elif (
                i not in problem.structure.rough
                and found.is_least_alone(term)
                and found._is_quadratic([alone])
            ):
                found.quadratic.append(alone)
            elif not (paid >= 0).all():
                return None
        paid = problem.end.costs(at.x, at.crowd)
        for term, values in zip(problem.terminal_cost, paid, strict=True):
            try:
                altered(problem, terminal_cost=term).structure.end_expansion()
                found.last.append(term)
            except UnsupportedProblemError:
                if not (values >= 0).all():
                    return None
        return found

    def is_least_alone(self, term: CostTerm) -> bool:
        """Whether a term has a limit as the crowd vanishes, and never falls under it."""
        none, few = (value(_AtLevel(term, level), self.trial) for level in (NOBODY, NOBODY / 2))
        paid = value(term, self.trial)
        return probe.agree(none + 1, few + 1) and probe.agree(paid, paid.maximum(none))

    def _is_quadratic(self, terms: list[CostTerm]) -> bool:
        own, units = self.original, scales.measure(self.original)
        cost = [Kinetic(units.cost / own.horizon / units.control**2), *terms]
        try:
            altered(own, target=own.destination, cost=cost).structure.expansion()
        except UnsupportedProblemError:
            return False
        return True

    def between_gaussians(self, log_m: float) -> Problem:
        """The linear-quadratic problem in which the local terms see this density."""
        own = self.original
        jitter = (_JITTER * scales.measure(own).length ** 2).diag()
        ends = (law.moments() for law in own.ends)
        initial, target = (Gaussian(mean, (cov + cov.T) / 2 + jitter) for mean, cov in ends)
        cost = self.quadratic + [_AtLevel(term, log_m) for term in self.local]
        end = {"target": target} if own.target else {"terminal_cost": self.last}
        return altered(own, initial=initial, cost=cost, **end)
