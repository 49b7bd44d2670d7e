"""The report of a problem with snapshots, from those of its legs and one run through them all."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from mfot_lightning.evaluation.arrival import Arrival
from mfot_lightning.problem.problem import Problem, on_leg
from mfot_lightning.simulation.process import ControlledProcess

Figures = Mapping[str, Any]

#: The figures that add up over the legs, those that add up as errors do, those of which the
#: largest counts, and those shown for each.
_SUMS = (
    "cost", "optimal_cost", "equilibrium_cost", "control_error", "lower_bound", "time_steps", "gap",
    "discretisation_error", "duality_gap",
)  # fmt: skip
_ERRORS = ("cost_stderr", "lower_bound_stderr")
_WORST = ("obstacle_share", "peak_density", "at_limit", "over_limit", "exploitability")
_OF_A_LEG = ("mass", "cost", "gap", "optimality")
_PER_MASS = ("cost", "cost_stderr", "mass")
_ORDER = (
    "cost", "cost_stderr", "cost_terms", "mass", "w2", "w2_floor", "obstacle_share", "peak_density",
    "peak_time", "peak_position", "at_limit", "over_limit", "exploitability", "optimal_cost",
    "equilibrium_cost", "relative_error", "control_error", "discretisation_error", "duality_gap",
    "lower_bound", "lower_bound_stderr", "local_gap", "local_gap_stderr", "neighbourhood",
    "agents", "time_steps", "gap",
)  # fmt: skip


def _distances(leg: Figures, arrival: Arrival) -> dict[str, Any]:
    """Those to the law that ends a leg, if one does."""
    return {"w2": arrival.w2, "w2_floor": arrival.w2_floor} if "w2" in leg else {}


def _totals(legs: Sequence[Figures], starts: Sequence[float], last: Arrival) -> dict[str, Any]:
    """A figure that some leg lacks is left out."""
    known = {key: [leg[key] for leg in legs] for key in legs[0] if all(key in leg for leg in legs)}
    found: dict[str, Any] = {key: sum(known[key]) for key in _SUMS if key in known}
    found |= {key: math.hypot(*known[key]) for key in _ERRORS if key in known}
    terms = known["cost_terms"]
    found["cost_terms"] = {name: sum(each.get(name, 0) for each in terms) for name in terms[-1]}
    found |= {"agents": min(known["agents"])} | _distances(legs[-1], last)
    found |= {"mass": known["mass"][-1]} if "mass" in known else {}
    found |= {key: max(known[key]) for key in _WORST if key in known}
    if "peak_density" in known:
        k = known["peak_density"].index(found["peak_density"])
        found["peak_time"] = starts[k] + known["peak_time"][k]
        found["peak_position"] = known["peak_position"][k]
    if "local_gap" in known:  # that of the worst leg, in the least neighbourhood
        k = known["local_gap"].index(max(known["local_gap"]))
        found |= {key: known[key][k] for key in ("local_gap", "local_gap_stderr")}
        found["neighbourhood"] = min(known["neighbourhood"])
    if least := found.get("optimal_cost", found.get("equilibrium_cost")):
        found["relative_error"] = abs(found["cost"] / least - 1)
    return {key: found[key] for key in _ORDER if key in found}


def _for_mass(leg: Figures, mass: float) -> Figures:
    """A leg's figures are for a mass of 1 at its own start."""
    terms = {name: mass * each for name, each in leg["cost_terms"].items()}
    return {**leg, "cost_terms": terms} | {key: mass * leg[key] for key in _PER_MASS if key in leg}


def miss_on_the_way(problem: Problem, t: float, arrival: Arrival) -> str:
    t += problem.start_time
    return f"Followed from the start, the population misses its law at t = {t:g}: {arrival.miss}."


def combined(
    solution: ControlledProcess, legs: Sequence[Figures], arrivals: Sequence[Arrival]
) -> dict[str, Any]:
    """Each leg's report starts from its own law. `arrivals` are of agents that go all the way."""
    problem, spans = solution.problem, list(pairwise(solution.problem.conditions))
    rows, faults = {}, []
    if problem.growth:
        legs = list(map(_for_mass, legs, problem.growth.masses))
    notes: list[str] = []
    if "reason" in solution.info:
        faults.append(str(solution.info["reason"]))
    for span, leg, arrival in zip(spans, legs, arrivals, strict=True):
        row = rows[problem.start_time + span[1]] = _distances(leg, arrival)
        row |= {"reached": not arrival.miss} if "w2" in leg else {}
        row |= {key: leg[key] for key in _OF_A_LEG if key in leg}
        (notes if leg["converged"] else faults).append(on_leg(problem, span, leg["reason"]))
        if arrival.miss and not faults:  # which would explain it
            faults.append(f"{miss_on_the_way(problem, span[1], arrival)} {solution.advice}".strip())
    known = {leg["optimality"] for leg in legs}
    known |= {"refuted" for each in arrivals if each.miss and problem.equilibrium == "social"}
    is_proved = known == {"proved"} and not faults
    return _totals(legs, list(problem.conditions), arrivals[-1]) | {
        "snapshots": rows,
        "optimality": "refuted" if "refuted" in known else "proved" if is_proved else "unknown",
        "converged": not faults,
        "reason": " ".join(faults or notes),
    }
