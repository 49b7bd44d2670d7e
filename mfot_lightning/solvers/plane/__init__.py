"""Crowds among walls, in the plane: a Schrödinger bridge for Brownian motion that may be killed.

In the coordinates of `grids.Brownian`, a state cost V is the rate of killing. On a lattice with
cells of sqrt(dt), the optimal flow is a Markov chain, which Sinkhorn's iteration finds one time
step at a time. A term that depends on the crowd adds its first variation to V.
"""

from mfot_lightning.solvers.plane.solver import Plane

__all__ = ["Plane"]
