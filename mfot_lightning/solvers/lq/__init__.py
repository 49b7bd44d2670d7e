"""The exact solution from a Gaussian, for a linear drift and a quadratic cost."""

from mfot_lightning.solvers.lq.solver import LinearQuadratic

__all__ = ["LinearQuadratic"]
