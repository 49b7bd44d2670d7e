"""Exact and grid solvers, which tell how far a trained control is from the optimum."""

from typing import Any

from mfot_lightning.problem import Problem
from mfot_lightning.solution import Solution, as_solution
from mfot_lightning.solvers import dispatch
from mfot_lightning.solvers.plane.policy import LatticePolicy
from mfot_lightning.solvers.policies import GaussianFlowPolicy, ReferencePolicy, TablePolicy
from mfot_lightning.solvers.transport import LinePolicy

__all__ = ["POLICIES", "ReferencePolicy", "find_reference", "solve_reference"]

POLICIES = (GaussianFlowPolicy, TablePolicy, LatticePolicy, LinePolicy)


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
    return as_solution(dispatch.solve(problem, "reference", solver, **options))


def find_reference(problem: Problem) -> Solution | None:
    """A trustworthy reference solution, if a quick solver has one."""
    found = dispatch.trusted(problem)
    return None if found is None else as_solution(found)
