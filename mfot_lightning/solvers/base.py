"""What every method says of a problem, and what one that needs no training is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar, Literal

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.networks.policy import Policy
from mfot_lightning.problem import Problem
from mfot_lightning.problem.model import DEMANDS
from mfot_lightning.problem.probe import where_defined
from mfot_lightning.problem.problem import on_leg

#: What to do about an iteration that cannot settle a game.
CYCLING = (
    "Each reply to the crowd can call for another if agents are drawn to it, or if Congestion has "
    "a gamma above 2. Weaken those terms, add noise or Aversion, or shorten the horizon."
)


@dataclass(frozen=True)
class Result:
    """A solved problem. It does not hold the problem, so a cache of results lets problems go.

    Attributes:
        error: the change in cost under the last refinement.
        scale: the size of the cost's parts, which can cancel in the cost itself.
        reason: why the solver did not finish, if it did not.
        facts: plain data on the sizes used.
        stopped: whether a limit or a signal ended it.
    """

    policy: Policy
    cost: float
    error: float
    scale: float
    reason: str | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    stopped: bool = False


@dataclass(frozen=True)
class Offer:
    """What a method tells "auto" about a problem.

    Attributes:
        seconds: about how long it takes on such a problem. The quickest is tried first.
        why: a clause that says why it suits.
        trusted_if: what its answer must show, or the next is tried. "finishes" is for a method
            that no other would improve on, and "arrives" for one whose control is the cheapest way
            to wherever it ends. "solves" is met by a small residual, or else as "converged" is.
            That and "proved" are the report's.
        options: those of a solver, where its defaults are finer than a control needs.
    """

    seconds: float
    why: str
    trusted_if: Literal["finishes", "arrives", "solves", "converged", "proved"] = "converged"
    options: Mapping[str, Any] = field(default_factory=dict)


class Method:
    """A row of the table of methods, trained or not. It is asked about one leg at a time."""

    #: Those of a problem's `DEMANDS` that it heeds. It refuses a problem that has another.
    keeps: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def ignored(cls, problem: Problem) -> str | None:
        """A clause on a demand that it would ignore, if there is one."""
        missing = (name for name in problem.demands if name not in cls.keeps)
        return next((f"it {DEMANDS[name]}" for name in missing), None)

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        """Why the method cannot take the problem; or None if it can."""
        return None

    @classmethod
    def offer(cls, problem: Problem) -> Offer | None:
        """None if "auto" should not try it. This is asked of any problem, before `refusal`."""
        return None

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """For any number of legs, the `refusal` of the first that has one."""
        if reason := cls.ignored(problem):
            return f"This method cannot take the problem, since {reason}."
        for times, leg in zip(pairwise(problem.conditions), problem.legs, strict=True):
            if reason := cls.refusal(leg):
                return on_leg(problem, times, reason)
        return None


class Solver(Method):
    """A method that needs no training. A subclass is in the table once it has been imported.

    It declines a problem by raising `UnsupportedProblemError`, with a clause that says why not:
    in `require` if that is quick to see, and otherwise in `solve`. Any other error is a bug.
    """

    #: What `solve` calls it. "family/member" is also tried, by `rank`, for the name "family".
    name: ClassVar[str]
    rank: ClassVar[int] = 0
    #: What the report suggests if a check fails.
    advice: ClassVar[str] = "Use a finer grid."
    #: Whether its answer is the optimum even of a problem that is not shown to be convex.
    finds_global_optimum: ClassVar[bool] = False
    #: Whether it calls `watch.tick`, and returns its best so far if that stops it.
    is_watched: ClassVar[bool] = False
    #: Every subclass that has been imported, by its name.
    known: ClassVar[dict[str, type["Solver"]]] = {}
    #: A static method from the problem, and any options of its own, to the `Result`. If it has
    #: the argument `start_from`, that is the solution of a nearby problem.
    solve: ClassVar[Callable[..., Result]]

    def __init_subclass__(cls) -> None:
        Solver.known[cls.name] = cls

    @classmethod
    def require(cls, problem: Problem) -> None:
        """Raise unless the problem is of the solver's kind."""

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        try:
            with where_defined():
                cls.require(problem)
        except UnsupportedProblemError as error:
            return str(error)
        return None

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        """The options with which the report may take it for a reference, if it may.

        They keep it to a minute if the report is `patient`, and otherwise to seconds.
        """
        return None
