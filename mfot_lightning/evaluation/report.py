"""The report: how good a control is, judged by simulating it on a finer grid than training used."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import MissingKeyError, suggestion
from mfot_lightning.evaluation import (
    crowding,
    density,
    diagnosis,
    duality,
    equilibrium,
    optimum,
    rivals,
    saturation,
    snapshots,
    verdict,
)
from mfot_lightning.evaluation.arrival import (
    Arrival,
    arrival_of,
    density_error,
    miss_in_mass,
    mode_shares,
)
from mfot_lightning.evaluation.metrics import ControlError, RelativeError, TotalCost
from mfot_lightning.evaluation.outcome import (
    GROUPS,
    SPANS,
    Outcome,
    simulate,
    standard_error,
    states,
    weighted_by_rows,
)
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import memory, sampling, watch
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, scales
from mfot_lightning.simulation import simulator
from mfot_lightning.simulation.masses import carried, resampled
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers import dispatch

AGENTS, STEPS, MAX_STEPS = 4096, 128, 512
#: Above this dimension there are fewer agents, for the same work, but never under so many.
_MANY_DIMENSIONS, _FEWEST = 32, 512
#: The grid is chosen with at most so many agents. Legs share the agents, but keep so many each.
_PILOTS = 1024
#: The control error is taken at so many times, on so many points of the optimal flow at each.
_TIMES, _POINTS = 64, 512
#: A problem may cost nothing at all, so its size is at least this share of its natural unit.
_LEAST_SIZE = 0.01
#: The middle 80% of a Gaussian span so many deviations.
_MIDDLE = 2.56
#: The keys that are times, and so are given on the user's clock.
_MOMENTS = ("peak_time", "half_left_by", "most_left_by")


class Report(dict[str, Any]):
    """A dictionary of figures that prints as a table. `Solution.report` returns one.

    Its main figures come from simulating the control:

        cost = E ∫₀ᵀ f(t, X, v, m) dt, plus any terminal cost
        w2   = the W2 distance from the final population to the target
        gap  = cost − the cost of a reference solution, or else cost − a lower bound

    Read "converged" first. If it is false, "reason" says what is wrong and what to try.
    "optimality" is "proved", "refuted" or "unknown". A game is judged by its "exploitability"
    instead. docs/report.md defines every key.

    Going 2 units in unit time costs 2² / 2:

    >>> from mfot_lightning import Gaussian, solve
    >>> report = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)), "reference").report()
    >>> report["converged"], report["optimality"], round(report["cost"], 3)
    (True, 'proved', 2.0)
    """

    def __missing__(self, key: str) -> Any:
        raise MissingKeyError(
            f"This report has no {key!r}.{suggestion(key, self)} Some figures exist only for some "
            f"problems, so use report.get({key!r}). It has {', '.join(self)}."
        )

    def __str__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Mapping):
                return ", ".join(f"{name} {shown(each)}" for name, each in value.items())
            if isinstance(value, list):
                return ", ".join(f"{each:.3g}" for each in value)
            return f"{value:.6g}" if isinstance(value, float) else str(value)

        rows: dict[str, Any] = {}
        for key, value in self.items():
            by_time = value if key == "snapshots" else {key: value}
            rows |= {k if isinstance(k, str) else f"t = {k:.12g}": v for k, v in by_time.items()}
        width = max(map(len, rows), default=0)
        return "\n".join(f"{key:<{width}}  {shown(value)}" for key, value in rows.items())

    def numbers(self) -> dict[str, float]:
        """The figures that are single numbers, for logging."""
        return {key: float(value) for key, value in self.items() if isinstance(value, int | float)}


def _beyond_noise(change: Tensor) -> float:
    return change.mean().abs().item() - 3 * standard_error(change)


def _natural_unit(problem: Problem, outcome: Outcome) -> float:
    """The problem's unit of cost, less the part that a few far agents make up."""
    units, ends = scales.measure(problem), torch.stack([outcome.snapshots[0.0], outcome.final])
    low, high = ends.quantile(ends.new_tensor([0.1, 0.9]), 1)
    width = ((high - low).amax(0) / _MIDDLE).hypot(units.noise)
    return units.cost * ((width / units.length).clamp_max(1).square().mean().item() or 1)


def _size(problem: Problem, outcome: Outcome) -> float:
    """What shares of the cost are taken of. Where terms cancel, it is half the cost of moving."""
    terms = outcome.costs.mean(1)
    moving = terms[[on.control for on in problem.all_dependences]].sum().abs().item()
    least = _LEAST_SIZE * _natural_unit(problem, outcome)
    return max(terms.sum().abs().item(), moving / 2, least)


def _agents(problem: Problem) -> int:
    by_legs = max(_PILOTS, AGENTS // len(problem.legs))
    by_dimension = max(_FEWEST, AGENTS * _MANY_DIMENSIONS // problem.dim)
    return min(by_legs, by_dimension) // (16 * GROUPS) * 16 * GROUPS


def _settled_outcome(
    solution: ControlledProcess, n: int | None, seed: int, whole: Problem
) -> tuple[Outcome, float]:
    """Refine the grid until the cost stops moving; also return the move beyond sampling error.

    Each term must settle too. Beside a wall, the errors of two may cancel on one grid by chance.
    """
    trained = solution.info.get("time_steps")  # a checkpoint may say anything
    trained = 2 * min(trained, 4 * MAX_STEPS) if isinstance(trained, int) else 0
    first = max(STEPS // 2, 2 * SPANS) if whole.snapshots else STEPS
    least = max(trained, simulator.stable_steps(solution.problem))
    steps = max(first, 2 * SPANS * math.ceil(least / (2 * SPANS)))
    usual = _agents(whole)
    pilots = min(n or usual, _PILOTS)
    while True:
        fine = simulate(solution, pilots, steps, seed, watch=pilots == (n or usual))
        coarse = simulate(solution, pilots, steps, seed, merge=2)
        change = fine.costs - coarse.costs
        moved = _beyond_noise(change.sum(0))
        unsettled = max(moved, *map(_beyond_noise, change))
        allowed = verdict.GRID_TOLERANCE / 4 * _size(solution.problem, fine)
        if not unsettled > allowed or 2 * steps > MAX_STEPS:
            break
        steps *= 2
    # A third of the change is left if the steps are of second order, and all of it if of first.
    left = max(moved, change.sum(0).mean().abs().item() / 3)
    if pilots < (n or usual):
        n = n or (usual if 2 * steps <= MAX_STEPS else min(usual, AGENTS // 2))
        fine = simulate(solution, n, steps, seed, watch=True)
    return replace(fine, bias=left / 2), moved


def _against(
    reference: ControlledProcess, solution: ControlledProcess, costs: Tensor, seed: int, n: int
) -> Report:
    least, horizon = reference.info["optimal_cost"], solution.problem.horizon
    relative = RelativeError(least, sync_on_compute=False)
    relative.update(costs)
    control, rng = ControlError(horizon, sync_on_compute=False), sampling.generator(seed, -7)
    flow: Any = reference.policy
    for t in (horizon * (k + 0.5) / _TIMES for k in range(_TIMES)):
        x = flow.sample(t, n, rng)
        both = (each.policy.control(x.new_tensor(t), x) for each in (solution, reference))
        control.update(*(v * flow.mass(x.new_tensor(t)) ** 0.5 for v in both))
    is_planned = solution.problem.equilibrium == "social"
    figures = Report({"optimal_cost" if is_planned else "equilibrium_cost": least})
    if least != 0:
        figures["relative_error"] = relative.compute().item()
    return Report(figures, control_error=control.compute().item())


@computing(gradients=False)
def measure(
    solution: ControlledProcess, outcome: Outcome, seed: int, quick: bool = False
) -> tuple[Report, str | None]:
    """The figures that one simulation gives, and how it fails to reach the target.

    `quick` is as in `arrival_of`.
    """
    problem, total = solution.problem, TotalCost(sync_on_compute=False)
    total.update(outcome.path_costs)
    error = math.hypot(standard_error(outcome.path_costs), outcome.bias)
    report = Report(cost=total.compute().item(), cost_stderr=error)
    report["cost_terms"] = dict(zip(problem.all_names, outcome.costs.mean(1).tolist(), strict=True))
    if outcome.ran_away:
        report |= {"w2": math.nan, "w2_floor": math.nan} if problem.target else {}
        return report, "the agents run away to infinity under this control"
    arrival = arrival_of(problem, outcome.final, seed, quick=quick, masses=outcome.masses)
    final, miss = resampled(outcome.final, outcome.masses), miss_in_mass(problem, outcome.masses)
    if outcome.masses is not None:
        report["mass"] = outcome.masses.mean().item()
    if problem.target is not None:
        report |= {"w2": arrival.w2, "w2_floor": arrival.w2_floor}
        if problem.target.has_density:
            report["density_error"] = density_error(problem.target, final, seed)
        if (shares := mode_shares(problem.target, final)) is not None:
            report["mode_shares"] = shares
    if outcome.contacts:
        report["obstacle_share"] = outcome.contacts.entered()
    if outcome.departures:
        report |= outcome.departures.figures()
    miss = miss or arrival.miss
    return report, miss and f"the population misses the target: {miss}"


@computing(gradients=False)
def glance(solution: ControlledProcess, n: int) -> Report:
    """Rough figures from a small simulation, with no verdict; none if the agents run away."""
    outcome = density.refined(solution, simulate(solution, n, 2 * SPANS, seed=0), 0)
    if outcome.ran_away:
        return Report()
    report = measure(solution, outcome, 0)[0]
    if reference := dispatch.trusted(solution.problem):
        report |= _against(reference, solution, outcome.path_costs, 0, n // GROUPS)
    return report


def _weigh(evidence: verdict.Evidence, outcome: Outcome, seed: int) -> Report:
    """Add what references, bounds and rivals show to the evidence, and return their figures."""
    solution, figures = evidence.solution, Report()
    if isinstance(solution.policy, FieldNetworks):
        evidence.faults += filter(None, [duality.density_mismatch(solution.policy, outcome, seed)])
    if outcome.contacts:
        evidence.crossing = outcome.contacts.worst_crossing()
    figures |= saturation.figures(evidence, outcome.snapshots)
    if solution.problem.confines:
        crowded, fault = crowding.figures(solution, outcome.snapshots)
        figures |= crowded
        evidence.faults += filter(None, [fault])
    if solution.problem.equilibrium == "nash":
        found, reference = equilibrium.judge(evidence, outcome, seed)
        figures |= found
        if reference:
            figures |= _against(reference, solution, outcome.path_costs, seed, _POINTS)
        return figures
    if solution.problem.growth:  # every reference, bound and rival keeps the mass
        return figures
    return Report(figures | _beside_the_optimum(evidence, outcome, seed))


def _beside_the_optimum(evidence: verdict.Evidence, outcome: Outcome, seed: int) -> Report:
    solution, figures = evidence.solution, Report()
    reference, bound = optimum.locate(evidence, outcome.final, seed)
    if reference:
        figures |= _against(reference, solution, outcome.path_costs, seed, _POINTS)
    if "duality_gap" in solution.info:
        figures |= {key: solution.info[key] for key in ("discretisation_error", "duality_gap")}
    if bound:
        figures |= {"lower_bound": bound.value, "lower_bound_stderr": bound.stderr}
    figures |= optimum.local_figures(evidence, seed)
    is_proof = (evidence.is_close or evidence.is_close_nearby) and optimum.has_exact_ends(
        solution.problem
    )
    is_open = not (is_proof or any(evidence.refutations()))
    if is_open and (rival := rivals.best(solution, outcome.steps, evidence.size, seed)):
        evidence.rival = rival.share * outcome.size, rival.how
    return figures


def _arrivals(
    solution: ControlledProcess, n: int, steps: Sequence[int], seed: int, quick: bool = False
) -> Iterator[Arrival]:
    """How agents that are followed from the start meet each later law, in so many steps a leg."""
    x = whole = None
    for k, (leg, count) in enumerate(zip(solution.legs, steps, strict=True)):
        watch.tick(f"following the crowd through leg {k + 1} of {len(steps)}")
        times = simulator.time_grid(leg, count)
        if whole is not None and x is not None and leg.problem.noise_dim:  # which parts the copies
            x, whole = resampled(x, whole), None
        agents = states(leg, n, times, seed + k, start=x)
        ((x, *_, masses),) = deque(carried(leg.problem, leg.policy, times, agents), maxlen=1)
        if leg.problem.growth:
            whole = masses if whole is None else masses * whole / whole.mean()
        arrival = arrival_of(leg.problem, x, seed, solution.problem.initial, quick, whole)
        yield replace(arrival, miss=miss_in_mass(leg.problem, whole) or arrival.miss)


@computing(gradients=False)
def failure_to_arrive(solution: ControlledProcess) -> str | None:
    """Which law the population misses, as a sentence: the report's tests of arrival alone."""
    problem = solution.problem
    arrivals = _arrivals(solution, _agents(problem), [STEPS] * len(problem.legs), 0, True)
    for t, arrival in zip(list(problem.conditions)[1:], arrivals, strict=True):
        if arrival.miss:
            return snapshots.miss_on_the_way(problem, t, arrival)
    return None


def _of_one_leg(whole: ControlledProcess, leg: int, n: int | None, seed: int) -> Report:
    solution, has_others = whole.legs[leg], bool(whole.problem.snapshots)
    problem, where = solution.problem, f"leg {leg + 1} of {len(whole.legs)}: " * has_others
    watch.tick(f"{where}simulating")
    outcome, moved = _settled_outcome(solution, n, seed, whole.problem)
    outcome = weighted_by_rows(problem, density.refined(solution, outcome, seed))
    report, miss = measure(solution, outcome, seed, quick=has_others)
    watch.tick(f"{where}seeking the optimum")
    cost = report["cost"], report["cost_stderr"], _size(problem, outcome)
    evidence = verdict.Evidence(solution, *cost, miss=miss)
    if not outcome.ran_away:
        evidence.moved = moved
        report |= _weigh(evidence, outcome, seed)
    report |= {"agents": len(outcome.final), "time_steps": outcome.steps}
    report |= verdict.conclude(evidence)
    return report


@computing(gradients=False)
def make_report(solution: ControlledProcess, n: int | None = None, seed: int = 0) -> Report:
    problem, seed = solution.problem, checks.count(seed, "seed", 0)
    if n is not None:
        n = checks.count(n, "n", 16 * GROUPS) + -n % GROUPS
    most = n or _agents(problem)
    memory.require(most * (800 * problem.dim + 16000), f"A report on {most} agents", "a smaller n")
    report, *others = legs = [_of_one_leg(solution, k, n, seed) for k in range(len(solution.legs))]
    if others:
        arrivals = _arrivals(solution, most, [leg["time_steps"] for leg in legs], seed)
        report = Report(snapshots.combined(solution, legs, list(arrivals)))
    for key in report.keys() & _MOMENTS:
        report[key] += problem.start_time
    report["reason"] = " ".join(
        [
            report["reason"],
            *diagnosis.odd_rows(problem, briefly=True),
            *diagnosis.lost_growth(problem),
        ]
    )
    return report
