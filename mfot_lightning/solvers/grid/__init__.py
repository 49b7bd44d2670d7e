"""The grid method: the convex problem in density and momentum, on finite volumes."""

from mfot_lightning.solvers.grid.policy import GridPolicy
from mfot_lightning.solvers.grid.solver import Grid

__all__ = ["Grid", "GridPolicy"]
