"""Choose the reference solver that applies to a problem."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, terrain
from mfot_lightning.reference import admm, bridge, lq, plane, quantile, transport
from mfot_lightning.reference.result import Result
from mfot_lightning.solution import Solution

#: In order of preference. Each raises `UnsupportedProblemError` with a clause that says why not.
SOLVERS: dict[str, Callable[..., Result]] = {
    "lq": lq.solve,
    "bridge": bridge.solve,
    "quantile": quantile.solve,
    "plane": plane.solve,
    "grid": admm.solve,
    "transport": transport.solve,
}
#: The solvers that take seconds, or a minute at most, and the options that keep them so.
QUICK: dict[str, dict[str, Any]] = {
    "lq": {},
    "bridge": {},
    "quantile": {"max_iterations": 60},
    "plane": {"accuracy": 5e-3, "max_iterations": 100, "max_cells": 16_000_000},
    "transport": {"points": 2048},
    "grid": {"cells": 36, "steps": 21, "tolerance": 3e-3, "max_iterations": 100},
}
#: The options with which a solver that can take a minute takes a few seconds.
_COARSE: dict[str, dict[str, Any]] = {"plane": {"max_cells": 2_000_000}}
#: The largest discretisation error, relative to the cost's parts, of a trustworthy reference: a
#: quarter of what the report allows a control.
TRUSTED_ERROR = 5e-3
ADVICE = "Use a finer grid."

_found: WeakKeyDictionary[Problem, dict[Any, Result | None]] = WeakKeyDictionary()


def _options(name: str) -> list[str]:
    return list(inspect.signature(SOLVERS[name]).parameters)[1:]


def _run(name: str, problem: Problem, options: dict[str, Any]) -> Result:
    # Solvers turn gradients on where they need them, and test their results for NaN.
    with computing(gradients=False), np.errstate(all="ignore"):
        return SOLVERS[name](problem, **options)


def _solution(problem: Problem, name: str, result: Result) -> Solution:
    info = {
        "solver": name,
        "optimal_cost": float(result.cost),
        "discretisation_error": float(result.error),
        "finished": result.reason is None,
        **result.facts,
    }
    if result.reason is not None:
        info["reason"] = result.reason
    return Solution(problem, result.policy, "reference", info, advice=ADVICE)


def _candidates(solver: str | None, options: dict[str, Any]) -> list[str]:
    names = list(SOLVERS) if solver is None else [checks.choice(solver, "solver", SOLVERS)]
    known = dict.fromkeys(option for name in names for option in _options(name))
    if unknown := [option for option in options if option not in known]:
        owner = "The reference method" if solver is None else f'The "{solver}" solver'
        raise ProblemError(
            f"{owner} has no option {', '.join(unknown)}; its options are "
            f"{', '.join(['solver', *known])}."
        )
    return names


def solve_reference(problem: Problem, solver: str | None = None, **options: Any) -> Solution:
    """Solve a problem without a neural network, by the first solver that applies.

    Args:
        problem: what to solve.
        solver: "lq", "bridge", "quantile", "plane", "grid" or "transport", to use no other.
        options: `cells`, `steps`, `max_iterations` and others that docs/references.md lists.
            Solvers that lack one of the given options are passed over.

    >>> from mfot_lightning import Gaussian
    >>> shift = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0))
    >>> round(solve_reference(shift).info["optimal_cost"], 6)
    2.0
    """
    if problem.snapshots:
        legs = [solve_reference(leg, solver, **options) for leg in problem.legs]
        return Solution.joined(problem, legs)
    refusals = []
    for name in _candidates(solver, options):
        if lacking := [option for option in options if option not in _options(name)]:
            refusals.append(f"  {name}: it has no option {', '.join(lacking)}.")
            continue
        try:
            return _solution(problem, name, _run(name, problem, options))
        except UnsupportedProblemError as error:
            refusals.append(f"  {name}: {str(error).rstrip('.')}.")
    opening = "No reference solver applies" if solver is None else "This solver does not apply"
    advice = 'Use a neural method: "direct" takes every problem.'
    raise UnsupportedProblemError("\n".join([f"{opening} to the problem.", *refusals, advice]))


def quick_result(problem: Problem, name: str, **options: Any) -> Result | None:
    """What one of the `QUICK` solvers finds, however rough. Nothing is solved twice."""
    results, key = _found.setdefault(problem, {}), (name, *options.items())
    if key not in results:
        result = None
        with suppress(Exception):  # a missing reference must never cost the user a training run
            result = _run(name, problem, QUICK[name] | options)
        results[key] = result
    return results[key]


def _quick_results(problem: Problem, patient: bool) -> Iterator[tuple[str, Result]]:
    for name in QUICK:
        if name == "grid" and (problem.dim != 2 or terrain.of(problem).rough):
            continue  # "quantile" is better on a line, and two coarse grids can miss a wall alike
        is_known = (name,) in _found.get(problem, {})
        options = {} if patient or is_known else _COARSE.get(name, {})
        if result := quick_result(problem, name, **options):
            yield name, result


def find_estimate(problem: Problem, patient: bool = True) -> tuple[Solution, float, bool] | None:
    """The best quick solution, its error, and whether that is small enough to trust.

    Unless `patient`, a solver that can take a minute is run coarsely, if it has not been yet.
    """
    best = None
    for name, result in _quick_results(problem, patient):
        error = result.error + result.facts.get("spreading_error", 0)
        if result.reason is None and math.isfinite(result.cost + error):
            if error <= TRUSTED_ERROR * result.scale:
                return _solution(problem, name, result), error, True
            if best is None or error < best[1]:
                best = _solution(problem, name, result), error, False
    return best


def find_reference(problem: Problem) -> Solution | None:
    """A trustworthy reference solution, if a quick solver has one."""
    legs = []
    for leg in problem.legs:
        if not ((found := find_estimate(leg)) and found[2]):
            return None
        legs.append(found[0])
    return Solution.joined(problem, legs)
