"""Run solvers: the first of a family that takes a problem, or the quick ones for the report."""

import importlib
import inspect
import math
import pkgutil
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np

from mfot_lightning import checks, solvers
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.numerics import watch
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, probe
from mfot_lightning.problem.model import Model, once
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers.base import Result, Solver

#: The largest discretisation error, relative to the cost's parts, of a trustworthy reference: a
#: quarter of what the report allows a control.
TRUSTED_ERROR = 5e-3
#: The facts of a result that add to its error.
_OTHER_ERRORS = ("spreading_error", "duality_gap")


@cache
def _import_solvers() -> None:
    for module in pkgutil.iter_modules(solvers.__path__):
        importlib.import_module(f"{solvers.__name__}.{module.name}")


def every_solver() -> dict[str, type[Solver]]:
    """Those in this folder, and any other that has been imported, by their rank."""
    _import_solvers()
    return dict(sorted(Solver.known.items(), key=lambda item: item[1].rank))


def family(name: object) -> dict[str, type[Solver]]:
    """The solvers that a method's name stands for, by the last part of their own."""
    return {
        own.rpartition("/")[2]: solver
        for own, solver in every_solver().items()
        if name in (own, own.partition("/")[0])
    }


def run(solver: type[Solver], problem: Problem, **options: Any) -> Result:
    # Solvers turn gradients on where they need them, and test their results for NaN.
    with computing(gradients=False), np.errstate(all="ignore"), probe.where_defined():
        if reason := solver.ignored(problem):
            raise UnsupportedProblemError(reason)
        solver.require(problem)
        return solver.solve(problem, **options)


def _process(problem: Problem, solver: type[Solver], result: Result) -> ControlledProcess:
    info = {
        "solver": solver.name.rpartition("/")[2],
        "optimal_cost": float(result.cost),
        "discretisation_error": float(result.error),
        "finished": result.reason is None,
        **result.facts,
    }
    if result.reason is not None:
        info["reason"] = result.reason
    if result.stopped:
        info["interrupted"] = True
    method = solver.name.partition("/")[0]
    return ControlledProcess(problem, result.policy, method, info, solver.advice)


def _options(solver: type[Solver]) -> list[str]:
    names = list(inspect.signature(solver.solve).parameters)[1:]
    return [name for name in names if name != "start_from"]


def takes_start(solver: type[Solver]) -> bool:
    return "start_from" in inspect.signature(solver.solve).parameters


def _serves_the_report(problem: Problem, solver: type[Solver], options: dict[str, Any]) -> bool:
    """Whether a solve with these options is as good a reference as the report could find."""
    own = solver.for_report(problem, True)
    return options == own or (not options and (own is not None or solver.finds_global_optimum))


def solve(
    problem: Problem,
    method: str,
    solver: str | None = None,
    start_from: ControlledProcess | None = None,
    **options: Any,
) -> ControlledProcess:
    """Each leg by the first of the method's solvers that has these options, and takes it."""
    if problem.snapshots:
        starts = zip(problem.legs, start_from.legs if start_from else repeat(None), strict=False)
        legs = [solve(leg, method, solver, start, **options) for leg, start in starts]
        return ControlledProcess.joined(problem, legs)
    members, refusals = family(method), []
    if solver is not None:
        members = {solver: members[checks.choice(solver, "solver", members)]}
    known = dict.fromkeys(option for each in members.values() for option in _options(each))
    if unknown := [option for option in options if option not in known]:
        owner = f"The {method} method" if solver is None else f'The "{solver}" solver'
        raise ProblemError(
            f"{owner} has no option {', '.join(unknown)}; its options are "
            f"{', '.join(['solver', *known])}."
        )
    for name, each in members.items():
        try:
            if lacking := [option for option in options if option not in _options(each)]:
                raise UnsupportedProblemError(f"it has no option {', '.join(lacking)}")
            start = {"start_from": start_from} if takes_start(each) else {}
            result = run(each, problem, **options, **start)
            if not result.stopped and _serves_the_report(problem, each, options):
                _results(problem)[True, each] = result
            return _process(problem, each, result)
        except UnsupportedProblemError as error:
            refusals.append(f"  {name}: {str(error).rstrip('.')}.")
    opening = (
        f"No {method} solver applies" if members.keys() - {name} else "This solver does not apply"
    )
    advice = 'Use a neural method: "direct" takes every problem that has no max_density.'
    if problem.confines and method != "grid":
        advice = 'Use the "grid" method, or "auto".'
    raise UnsupportedProblemError("\n".join([f"{opening} to the problem.", *refusals, advice]))


@once
def _results(problem: Model) -> dict[Any, Result | None]:
    return {}


def quick_result(
    problem: Problem, solver: type[Solver], patient: bool = True, **options: Any
) -> Result | None:
    """What a solver finds with its options for the report, if any. Nothing is solved twice."""
    results, key = _results(problem), (solver, *options.items())
    if (True, *key) in results:  # which is at least as good
        return results[True, *key]
    if (own := solver.for_report(problem, patient)) is None:
        return None
    key = (own == solver.for_report(problem, True), *key)
    if key not in results:
        result = None
        with probe.unless_declined():
            result = run(solver, problem, **own | options)
        if result and result.stopped:
            raise watch.Stopped
        results[key] = result
    return results[key]


@dataclass(frozen=True)
class Estimate:
    """A quick solution, the error of its cost, and whether that is small enough to trust.

    `is_global` is the solver's `finds_global_optimum`.
    """

    solution: ControlledProcess
    error: float
    is_trusted: bool
    is_global: bool


def estimate(problem: Problem, patient: bool = True) -> Estimate | None:
    """For one leg: the quickest that is trusted, or else the one with the least error."""
    able = (solver for solver in every_solver().values() if not solver.ignored(problem))
    offers = {solver: solver.offer(problem) for solver in able}
    seconds = {solver: offer.seconds if offer else math.inf for solver, offer in offers.items()}
    rough = []
    for solver in sorted(seconds, key=seconds.__getitem__):
        if (result := quick_result(problem, solver, patient)) and result.reason is None:
            error = result.error + sum(result.facts.get(name, 0) for name in _OTHER_ERRORS)
            if math.isfinite(result.cost + error):
                is_trusted = error <= TRUSTED_ERROR * result.scale
                found = _process(problem, solver, result)
                rough.append(Estimate(found, error, is_trusted, solver.finds_global_optimum))
                if is_trusted:
                    return rough[-1]
    return min(rough, key=lambda each: each.error, default=None)


def trusted(problem: Problem) -> ControlledProcess | None:
    """A trustworthy solution of every leg, if quick solvers have one."""
    legs = []
    for leg in problem.legs:
        if not ((found := estimate(leg)) and found.is_trusted):
            return None
        legs.append(found.solution)
    return ControlledProcess.joined(problem, legs)
