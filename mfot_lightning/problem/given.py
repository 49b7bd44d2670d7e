"""Points that a user gives to a solution, with their columns matched to the problem's."""

from dataclasses import replace
from typing import Any

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import files
from mfot_lightning.io.points import is_table, read_table
from mfot_lightning.io.request import Request, Table
from mfot_lightning.problem.problem import Problem

_HOW = "Give just the coordinates, as frame[[...]] or as read_points(path, columns=[...])."


def table(problem: Problem, x: Any, name: str, request: Request | None = None) -> Table:
    """From rows (n, d), or from a file, a data frame or an AnnData, whose labels are kept."""
    if is_table(x):
        asked = replace(request or Request(), dim=problem.dim, names=problem.columns, labels=True)
        try:
            found = read_table(x, asked, name)
        except ProblemError as error:
            if request is None and "columns=" in str(error):  # which a solution's methods lack
                raise ProblemError(f"{error} {_HOW}") from None
            raise
        if (dim := found.points.shape[1]) != problem.dim:
            raise ProblemError(
                f"{x if files.is_path(x) else name} has {dim} coordinates, and the problem has "
                f"{problem.dim}. {'Choose them with columns=[...].' if request else _HOW}"
            )
    else:
        found = Table(checks.array(x, name))
        if found.points.ndim != 2 or found.points.shape[1] != problem.dim:
            raise ProblemError(
                f"{name} must have shape (n, {problem.dim}); got {tuple(found.points.shape)}."
            )
    return replace(found, names=problem.columns or found.names)
