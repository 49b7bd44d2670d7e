"""Local costs in one dimension, by Newton's method on the flow's quantile function."""

from mfot_lightning.solvers.quantile.solver import Quantile

__all__ = ["Quantile"]
