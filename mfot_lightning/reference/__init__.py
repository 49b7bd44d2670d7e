"""Exact and grid solvers, which tell how far a trained control is from the optimum."""

from mfot_lightning.reference.dispatch import find_reference, solve_reference
from mfot_lightning.reference.plane.policy import LatticePolicy
from mfot_lightning.reference.policies import GaussianFlowPolicy, ReferencePolicy, TablePolicy

POLICIES: tuple[type[ReferencePolicy], ...] = (GaussianFlowPolicy, TablePolicy, LatticePolicy)

__all__ = ["POLICIES", "ReferencePolicy", "find_reference", "solve_reference"]
