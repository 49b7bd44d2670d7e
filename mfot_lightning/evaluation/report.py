"""The report: how good a control is, judged by simulating it on a finer grid than training used."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.evaluation import duality, terminal
from mfot_lightning.evaluation.metrics import ControlError, RelativeError, TotalCost
from mfot_lightning.evaluation.simulation import GROUPS, SPANS, Outcome, simulate, standard_error
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import memory, sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import scales
from mfot_lightning.reference import find_reference
from mfot_lightning.solution import Solution

AGENTS, STEPS, MAX_STEPS = 4096, 128, 512
#: Shares of the cost (of its terms' absolute sum, as they may cancel) that fail a check.
GRID_TOLERANCE, OPTIMUM_TOLERANCE, BOUND_TOLERANCE = 0.01, 0.02, 0.1
#: The control error is taken at so many times, on so many points of the optimal flow at each.
_TIMES, _POINTS = 64, 512


class Report(dict[str, Any]):
    """A dictionary of figures that prints as a table."""

    def __str__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Mapping):
                return ", ".join(f"{name} {shown(each)}" for name, each in value.items())
            if isinstance(value, list):
                return ", ".join(f"{each:.3g}" for each in value)
            return f"{value:.6g}" if isinstance(value, float) else str(value)

        width = max(map(len, self), default=0)
        return "\n".join(f"{key:<{width}}  {shown(value)}" for key, value in self.items())

    def numbers(self) -> dict[str, float]:
        """The figures that are single numbers, for logging."""
        return {key: float(value) for key, value in self.items() if isinstance(value, int | float)}


def _beyond_noise(change: Tensor) -> float:
    return change.mean().abs().item() - 3 * standard_error(change)


def _settled_outcome(solution: Solution, n: int, seed: int) -> tuple[Outcome, float]:
    """Refine the grid until the cost stops moving; also return the move beyond sampling error.

    Each term must settle too. Beside a wall, the errors of two may cancel on one grid by chance.
    """
    trained = solution.info.get("time_steps")  # a checkpoint may say anything
    trained = 2 * min(trained, 4 * MAX_STEPS) if isinstance(trained, int) else 0
    steps = max(STEPS, 2 * SPANS * math.ceil(trained / (2 * SPANS)))
    while True:
        fine, coarse = (simulate(solution, n, steps, seed, merge) for merge in (1, 2))
        change = fine.costs - coarse.costs
        moved = _beyond_noise(change.sum(0))
        unsettled = max(moved, *map(_beyond_noise, change))
        if not unsettled > GRID_TOLERANCE / 4 * _size(fine) or 2 * steps > MAX_STEPS:
            return fine, moved
        steps *= 2


def _size(outcome: Outcome) -> float:
    return outcome.costs.mean(1).abs().sum().item()


def _against_reference(solution: Solution, outcome: Outcome, seed: int, n: int) -> dict[str, float]:
    reference = find_reference(solution.problem)
    if reference is None:
        return {}
    optimum, horizon = reference.info["optimal_cost"], solution.problem.horizon
    relative = RelativeError(optimum, sync_on_compute=False)
    relative.update(outcome.path_costs)
    control, rng = ControlError(horizon, sync_on_compute=False), sampling.generator(seed, -7)
    for t in (horizon * (k + 0.5) / _TIMES for k in range(_TIMES)):
        x = reference.policy.sample(t, n, rng)  # type: ignore[operator]
        control.update(solution.control(t, x), reference.control(t, x))
    figures = {"optimal_cost": optimum}
    if optimum != 0:
        figures["relative_error"] = relative.compute().item()
    return figures | {"control_error": control.compute().item()}


def _doubts(solution: Solution, report: Report, size: float, moved: float) -> Iterator[str]:
    """What speaks against the cost being the least possible."""
    info, slack = solution.info, 3 * report["cost_stderr"]
    if moved > GRID_TOLERANCE * size:
        yield f"the cost moves by {moved / size:.1%} when the time step is halved"
    if "doubt" in info:
        yield str(info["doubt"]) or "unknown"
    if "optimal_cost" in report:
        if abs(report["cost"] - report["optimal_cost"]) > OPTIMUM_TOLERANCE * size + slack:
            yield "the cost is {cost:.5g}, but the optimum is {optimal_cost:.5g}".format_map(report)
        return
    if not info.get("finished", True):
        yield f"training stopped after {info.get('steps')} steps, before it had settled"
    if report["cost"] - report.get("lower_bound", math.inf) > BOUND_TOLERANCE * size + slack:
        yield f"the cost is far above the lower bound, {report['lower_bound']:.5g}"


@computing(gradients=False)
def measure(
    solution: Solution, outcome: Outcome, seed: int, points: int = _POINTS
) -> tuple[Report, list[str]]:
    """The figures that one simulation gives, and how it fails to reach the target."""
    problem, total = solution.problem, TotalCost(sync_on_compute=False)
    total.update(outcome.path_costs)
    report = Report(cost=total.compute().item(), cost_stderr=standard_error(outcome.path_costs))
    report["cost_terms"] = dict(
        zip(problem.term_names, outcome.costs.mean(1).tolist(), strict=True)
    )
    if outcome.ran_away:
        report |= {"w2": math.nan, "w2_floor": math.nan}
        return report, ["the agents run away to infinity under this control"]
    length = scales.measure(problem).length.norm().item()
    arrival = terminal.arrival(problem.target, outcome.final, length, seed)
    report |= {"w2": arrival.w2, "w2_floor": arrival.w2_floor}
    if problem.target.has_density:
        report["density_error"] = terminal.density_error(problem.target, outcome.final, seed)
    if (shares := terminal.mode_shares(problem.target, outcome.final)) is not None:
        report["mode_shares"] = shares
    if outcome.entered is not None:
        report["obstacle_share"] = outcome.entered.double().mean().item()
    report |= _against_reference(solution, outcome, seed, points)
    return report, [f"the population misses the target: {arrival.miss}"] if arrival.miss else []


@computing(gradients=False)
def make_report(solution: Solution, n: int | None = None, seed: int = 0) -> Report:
    problem, policy = solution.problem, solution.policy
    n = AGENTS if n is None else checks.count(n, "n", 16 * GROUPS)
    n += -n % GROUPS
    memory.require(n * (800 * problem.dim + 16000), f"A report on {n} agents", "a smaller n")
    outcome, moved = _settled_outcome(solution, n, checks.count(seed, "seed", 0))
    report, faults = measure(solution, outcome, seed)
    if "reason" in solution.info:
        faults.insert(0, str(solution.info["reason"]).rstrip(".") or "unknown")
    if not outcome.ran_away:
        if isinstance(policy, FieldNetworks):
            if bound := duality.lower_bound(policy, seed):
                report["lower_bound"], report["lower_bound_stderr"] = bound
            if mismatch := duality.density_mismatch(policy, outcome, seed):
                faults.append(mismatch)
        size = _size(outcome) + 1e-2 * scales.measure(problem).cost
        faults += _doubts(solution, report, size, moved)

    reason = "Every check passed."
    if faults:
        text = "; ".join(faults)
        reason = f"{text[0].upper()}{text[1:]}. {solution.advice}".strip()
    report |= {"agents": n, "time_steps": outcome.steps, "converged": not faults, "reason": reason}
    return report
