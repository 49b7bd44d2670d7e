"""The grid method's row in the table of methods."""

from typing import Any

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.networks.policy import Policy
from mfot_lightning.problem import Problem
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers.base import Offer, Result, Solver
from mfot_lightning.solvers.grid.costs import Costs

#: The most cells by default, by the dimension, which take about a minute and 1 GB.
_CELLS = {1: 10_000, 2: 40_000, 3: 12_000}
#: Those for a report that is not patient, which take seconds.
_FEW_CELLS = 4000
#: The share of the cost that is aimed at by default, and the most iterations on one mesh.
_ACCURACY, _ITERATIONS = 5e-3, 600


def _is_hemmed_in(problem: Problem) -> bool:
    """Whether it has a domain or a limit on the density, or a jam or a game among obstacles."""
    structure = problem.structure
    return problem.confines or structure.has_jams or (problem.is_game and structure.has_walls)


def _is_only_way(problem: Problem) -> bool:
    """Whether no other solver takes it."""
    return _is_hemmed_in(problem) or problem.controls is not None or problem.noise_varies


class Grid(Solver):
    """A primal-dual iteration on finer and finer meshes."""

    name, rank = "grid", 7
    keeps = ("domain", "max_density", "controls", "diffusion", "equilibrium")
    advice = (
        "Lower accuracy and raise max_cells. If there is little or no noise, an error at a corner "
        "is never made good, and a larger sigma helps more."
    )
    finds_global_optimum = is_watched = True

    @classmethod
    def require(cls, problem: Problem) -> None:
        if problem.dim not in _CELLS:
            raise UnsupportedProblemError(
                f"the state has {problem.dim} dimensions, and the limit is 3"
            )
        Costs(problem)

    @classmethod
    def offer(cls, problem: Problem) -> Offer | None:
        if _is_hemmed_in(problem):
            why = "walls or a limit hold the crowd back, and the cost is local"
            return Offer(25, why, "finishes")
        if "density" not in problem.cost_coupling and not _is_only_way(problem):
            return None
        return Offer(15 if problem.dim < 3 else 50, "the cost is local, and fits on a grid")

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        if not _is_only_way(problem):
            return None
        return {} if patient else {"max_cells": _FEW_CELLS}

    @staticmethod
    def saving(problem: Problem, policy: Policy) -> tuple[float, float]:
        """What one agent saves by its best reply to a crowd under this policy, and its error."""
        from mfot_lightning.solvers.grid.reply import Replies

        replies = Replies(Costs(problem), _ACCURACY, _ITERATIONS, policy=policy)
        return replies.saving(_CELLS[problem.dim])

    @staticmethod
    def solve(
        problem: Problem,
        accuracy: float = _ACCURACY,
        max_cells: int | None = None,
        cell_size: float | None = None,
        max_iterations: int = _ITERATIONS,
        start_from: ControlledProcess | None = None,
    ) -> Result:
        from mfot_lightning.solvers.grid.refinement import Refinement  # Numba is slow to load

        accuracy = checks.number(accuracy, "accuracy", 0, strict=True)
        limit = checks.count(max_iterations, "max_iterations")
        if cell_size is not None:
            cell_size = checks.number(cell_size, "cell_size", 0, strict=True)
        most = _CELLS[problem.dim] if max_cells is None else checks.count(max_cells, "max_cells")
        return Refinement(Costs(problem), accuracy, limit, start_from).result(most, cell_size)
