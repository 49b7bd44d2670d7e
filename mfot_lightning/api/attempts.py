"""One try of one method, and whether its solution is good enough to stop at."""

import math
from dataclasses import dataclass, replace

from mfot_lightning.evaluation import report
from mfot_lightning.methods import TRAINED
from mfot_lightning.solution import Solution
from mfot_lightning.solvers.base import Offer
from mfot_lightning.solvers.galerkin.schedule import SOLVED_LOSS


@dataclass(frozen=True)
class Attempt:
    """The method of this `name`, which may begin from the solution of a nearby problem."""

    name: str
    offer: Offer
    start: Solution | None = None

    def complaint(self, solution: Solution, progress: bool) -> str | None:
        """Why the solution is not good enough, as a sentence."""
        trusted_if, info = self.offer.trusted_if, solution.info
        if "reason" in info:
            return str(info["reason"])
        if trusted_if == "finishes" or (trusted_if == "solves" and _solves(solution)):
            return None
        if trusted_if == "arrives" and info.get("settled", True):
            return report.failure_to_arrive(solution)
        found = solution.report(progress=progress)
        needs_proof = trusted_if == "proved" and solution.problem.equilibrium == "social"
        is_good = found["converged"] and (found["optimality"] == "proved" or not needs_proof)
        return None if is_good else found["reason"]


def _solves(solution: Solution) -> bool:
    """Whether it meets the optimality conditions of a convex problem, with its ends built in."""
    return all(
        leg.info.get("residual", math.inf) < SOLVED_LOSS
        and leg.info["settled"]
        and getattr(leg.policy, "pinned", False)
        and leg.problem.structure.is_convex
        for leg in solution.legs
    )


def demerit(solution: Solution, progress: bool) -> tuple[bool, bool, bool, float]:
    """The best is the cheapest or the least exploitable; or if none converged, the nearest.

    One that was cut short comes later: in many dimensions, any blur seems near by W2.
    """
    found = solution.report(progress=progress)
    distances = [each["w2"] for each in found.get("snapshots", {0: found}).values() if "w2" in each]
    worth = found.get("exploitability", found["cost"])
    rank = max(distances) if distances and not found["converged"] else worth
    return (
        not found["converged"],
        found["optimality"] == "refuted",
        not (found["converged"] or solution.info["finished"]),
        math.inf if math.isnan(rank) else rank,
    )


def with_start(queue: list[Attempt], start: Solution | None) -> list[Attempt]:
    """The solvers get the start, and so does one more try of the first method that trains.

    Unless that try ends well, the usual one follows it.
    """
    queue = [each if each.name in TRAINED else replace(each, start=start) for each in queue]
    k = next((k for k, each in enumerate(queue) if each.name in TRAINED), None)
    if start is None or k is None:
        return queue
    name, offer = queue[k].name, queue[k].offer
    warm = replace(offer, why=f"{offer.why}. It was given start_from")
    warm = replace(warm, trusted_if="solves") if offer.trusted_if == "converged" else warm
    cold = replace(offer, why="it can also begin from nothing")
    return [*queue[:k], Attempt(name, warm, start), Attempt(name, cold), *queue[k + 1 :]]
