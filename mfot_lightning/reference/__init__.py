"""Exact and grid solvers, which tell how far a trained control is from the optimum."""

from mfot_lightning.reference.dispatch import find_reference, solve_reference
from mfot_lightning.reference.plane.policy import LatticePolicy
from mfot_lightning.reference.policies import GaussianFlowPolicy, ReferencePolicy, TablePolicy
from mfot_lightning.reference.transport import LinePolicy

POLICIES: tuple[type[ReferencePolicy], ...] = (
    GaussianFlowPolicy,
    TablePolicy,
    LatticePolicy,
    LinePolicy,
)

__all__ = ["POLICIES", "ReferencePolicy", "find_reference", "solve_reference"]
