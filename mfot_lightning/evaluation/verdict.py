"""From evidence to a verdict: which checks fail, what is known of the optimum, and what to do."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from mfot_lightning.evaluation import diagnosis
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers.base import CYCLING

#: Shares of the cost's size that fail a check: a change with the grid, and a gap to the optimum.
GRID_TOLERANCE, OPTIMUM_TOLERANCE = 0.01, 0.02
#: Beside a known optimum, a cost whose error bar reaches this far above it decides nothing.
_DEAR = 0.05
#: A gap to the bound among nearby flows fails a check above this share. Good runs leave up to 3%.
_LOCAL_TOLERANCE = 0.08
#: The shares of agents that walk through an obstacle which are mentioned, and which fail a check.
_FEW_THROUGH, _MANY_THROUGH = 0.01, 0.05
#: A control that is at its limit for over this share of the time has little left to give.
_MOSTLY = 0.5

_FINER = (
    "The control or a cost changes faster than the report's finest grid can follow. Lower the "
    "sharpness of walls, or widen the target beside the noise."
)


@dataclass
class Evidence:
    """What is known about one control. Costs are in the user's units.

    Attributes:
        error: the standard error of the cost.
        size: what shares of the cost are taken of.
        moved: the change in the cost when the time step is halved, beyond sampling error.
        leeway: how much a control may save by missing the target as little as this one does.
        optimum: a reference solver's cost, which `is_trusted` if its `optimum_error` is small.
        floor, ceiling: the optimum lies between them.
        bound: a lower bound that holds globally.
        local_gap: the share by which the cost is above a bound that holds among flows that are
            nowhere over `neighbourhood` times as dense as a learned one.
        local_excess: as much of that gap, in cost, as is not the bound's own fault.
        rival: how a rival does better, and by how much; None if none was tried.
        crossing: the share of agents that walk through an obstacle, and its name.
        saturated: the share of the agents' time for which the control is at its limit.
        faults: what else has failed, each as a clause.
        doubts: what could not be checked, likewise. No training would mend these.
        finding: for a game, the sentence that stands for what is known of the optimum.
        is_equilibrium: whether the best reply has shown it to be one.
    """

    solution: ControlledProcess
    cost: float
    error: float
    size: float
    moved: float = 0.0
    leeway: float = 0.0
    miss: str | None = None
    optimum: float | None = None
    optimum_error: float = 0.0
    is_trusted: bool = False
    floor: float = -math.inf
    ceiling: float = math.inf
    bound: float | None = None
    local_gap: float = math.inf
    neighbourhood: float = math.inf
    local_excess: float = 0.0
    rival: tuple[float, str] | None = None
    crossing: tuple[float, str] = (0.0, "")
    saturated: float = 0.0
    faults: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    finding: str = ""
    is_equilibrium: bool = False

    @property
    def tolerance(self) -> float:
        return OPTIMUM_TOLERANCE * self.size

    @property
    def is_close(self) -> bool:
        """Whether the cost is within tolerance of the least that the optimum can be."""
        above = self.cost + self.error - self.floor
        return above <= self.tolerance and abs(self.gap or 0) <= self.tolerance

    @property
    def is_close_nearby(self) -> bool:
        """The same among nearby flows, which shows more than any rival could."""
        return math.isfinite(self.neighbourhood) and self.local_gap <= OPTIMUM_TOLERANCE

    @property
    def gap(self) -> float | None:
        least = self.bound if self.optimum is None else self.optimum
        return None if least is None else self.cost - least

    @property
    def is_settled(self) -> bool:
        info = self.solution.info
        return bool(info.get("finished", True) and info.get("settled", True))

    @property
    def is_vague(self) -> bool:
        return self.is_trusted and self.cost + 2 * self.error > self.ceiling + _DEAR * self.size

    def refutations(self) -> Iterator[str]:
        if self.miss:
            yield self.miss
        if self.cost - 3 * self.error > self.ceiling + self.tolerance:
            yield f"the cost is {self.cost:.5g}, but the optimum is {self.optimum:.5g}"
        elif self.rival and self.rival[0] > self.tolerance:
            saving, how = self.rival
            yield f"the cost is {self.cost:.5g}, but {how} would save at least {saving:.3g}"

    def inconsistencies(self) -> Iterator[str]:
        most = self.cost + 3 * self.error
        if self.miss:  # which explains any saving
            return
        if self.bound is not None and most < self.bound:
            name, least = "lower bound", self.bound
        elif self.optimum is not None and most + max(self.leeway, self.tolerance) < self.floor:
            name, least = "optimum", self.optimum
        else:
            return
        short = (
            "the population falls short of the target or " if self.solution.problem.target else ""
        )
        yield (
            f"the cost is {self.cost:.5g}, under the {name} of {least:.5g}, so {short}the cost is "
            "estimated badly"
        )


def percent(share: float) -> str:
    return "0.01%" if share < 1e-4 else f"{100 * share:.2g}%" if share < 0.995 else f"{share:.0%}"


def _what_is_known(e: Evidence, proved: bool) -> str:
    has_target = e.solution.problem.target is not None
    whose = "The population arrives, and its" if has_target else "The"
    if e.finding:
        return "The population arrives. " * has_target + e.finding
    if proved and e.gap is not None:
        most = max(abs(e.gap), e.error)  # a share of a cost near zero would mean nothing
        within = percent(most / abs(e.cost)) if 2 * abs(e.cost) > e.size else f"{most:.2g}"
        shown = ", by a lower bound" * (e.optimum is None)
        return f"{whose} cost is within {within} of the optimum{shown}."
    if e.is_close_nearby:
        within = percent(max(abs(e.local_gap), e.error / e.size))
        return (
            f"{whose} cost is within {within} of the least among flows that are nowhere over "
            f"{e.neighbourhood:g} times as dense as the learned one. No bound shows that for all "
            "flows."
        )
    known = ["no rival could be tried" if e.rival is None else "no rival is clearly cheaper"]
    if e.optimum is not None:
        estimate = f"{e.optimum:.4g} ± {e.optimum_error:.2g}"
        known.append(f"a solver's estimate of the optimum, {estimate}, does not decide it")
    elif e.bound is not None:
        known.append(f"the optimum is only known to be at least {e.bound:.4g}")
    it = (
        "The population arrives. Nothing shows that it"
        if has_target
        else "Nothing shows that this control"
    )
    return f"{it} is the cheapest: {', and '.join(known)}."


def _on_walls(e: Evidence, proved: bool) -> Iterator[str]:
    share, name = e.crossing
    if share >= _FEW_THROUGH:
        why = ", as they do at the optimum" * proved
        yield (
            f"{percent(share)} of the agents walk through an obstacle, mostly {name}{why}. If it "
            "is meant as a wall, raise its weight, and check that there is a way round."
        )
    if share >= _MANY_THROUGH and not proved and not e.solution.info.get("routes"):
        yield (
            'Training cannot move paths over a wall: use the "direct" method with routes and a '
            "warm start, as at its defaults."
        )


def _advice(e: Evidence, is_poor: bool) -> str:
    """A fault of the problem comes first, since no training would mend it."""
    if cause := diagnosis.impossibility(e.solution.problem):
        return cause
    if e.miss and e.saturated > _MOSTLY:
        return (
            f"The control is at its limit for {e.saturated:.0%} of the agents' time, so the target "
            "is probably out of reach. Lengthen the horizon, or widen controls."
        )
    if not is_poor or "reason" in e.solution.info:  # which has its own advice
        return ""
    if e.is_settled:
        cycling = f" If that does not help, training cycles. {CYCLING}"
        is_trained = "history" in e.solution.info
        return e.solution.advice + cycling * (e.solution.problem.is_game and is_trained)
    how = "raise iterations" if e.solution.info.get("finished", True) else "resume the run"
    return f"Train for longer: {how}."


def conclude(e: Evidence) -> dict[str, Any]:
    """The report's `optimality`, `gap`, `converged` and `reason`."""
    info, refuted = e.solution.info, list(e.refutations())
    is_unsteady = e.moved > GRID_TOLERANCE * e.size
    faults = [*refuted, *e.inconsistencies(), *e.faults]
    if "reason" in info:
        faults.insert(0, str(info["reason"]).rstrip(".") or "unknown")
    if "doubt" in info:
        faults.append(str(info["doubt"]) or "unknown")
    if e.local_excess - 3 * e.error > _LOCAL_TOLERANCE * e.size:
        faults.append(f"the cost is {percent(e.local_gap)} above a bound among nearby flows")
    proved = e.is_close and not faults and not is_unsteady
    if not (proved or e.is_equilibrium or e.is_settled or "reason" in info):
        faults.append(f"training stopped after {info.get('steps')} steps, before it had settled")
    is_poor, faults = bool(faults), faults + e.doubts
    if not proved and e.crossing[0] >= _MANY_THROUGH:
        faults.append("the crowd walks through a wall")
        is_poor = not e.is_settled
    if is_unsteady:
        faults.append(f"the cost moves by {e.moved / e.size:.1%} when the time step is halved")
    if not faults and e.is_vague:
        faults.append(
            f"the cost is {e.cost:.4g} ± {e.error:.2g}, too uncertain to compare with the optimum "
            f"of {e.optimum:.4g}. Ask for a report with a larger n"
        )

    if failed := "; ".join(faults):
        said = [f"{failed[0].upper()}{failed[1:]}.", *_on_walls(e, proved)]
        said += [_FINER * is_unsteady, _advice(e, is_poor)]
    else:
        said = [_what_is_known(e, proved), *_on_walls(e, proved)]
    is_refuted = refuted and e.solution.problem.equilibrium == "social"
    return {
        "optimality": "refuted" if is_refuted else "proved" if proved else "unknown",
        **({} if e.gap is None else {"gap": e.gap}),
        "converged": not faults,
        "reason": " ".join(filter(None, said)),
    }
