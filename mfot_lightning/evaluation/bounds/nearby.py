"""A bound among nearby flows: those nowhere over `DENSER` times as dense as a learned one.

Among all flows, the dual value of a learned u is minus infinity as soon as its HJB residual has the
wrong sign anywhere, since a flow could pile all its mass there. Nearby flows cannot.
"""

import math
from dataclasses import dataclass

from mfot_lightning.evaluation import duality
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.problem.probe import unless_declined
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers.galerkin import rough

#: Wide enough to hold the optimum beside any fair answer. A good u loses 0.5% more at 100.
DENSER = 4.0


@dataclass(frozen=True)
class NearbyBound:
    """`slack` is how much of a gap may be the fault of rough networks, not the control's."""

    value: float
    stderr: float
    slack: float = 0.0
    denser: float = DENSER


def applies(problem: Problem) -> bool:
    """Whether the problem is convex, and feels the crowd through its density alone, if at all."""
    is_local = problem.is_local and not problem.end.coupling - {"density"}
    return is_local and problem.structure.is_convex


def _needs_networks(problem: Problem) -> bool:
    """Whether the global bounds are loose for a reason that rough networks mend."""
    is_smooth = not problem.structure.has_walls and not problem.confines
    is_loose = "density" in problem.coupling or problem.controls is not None or problem.noise_varies
    return is_smooth and is_loose and problem.dim <= rough.MOST_DIMENSIONS


def bound(solution: ControlledProcess, seed: int) -> NearbyBound | None:
    """From the solution's own networks for m and u, or else from rough ones, unless those fail."""
    problem, fields, found = solution.problem, solution.policy, None
    with unless_declined():
        Hamiltonian(problem)  # which refuses a form that the networks only assumed
        if isinstance(fields, FieldNetworks) and fields.base:
            found = NearbyBound(*duality.dual_value(fields, seed, DENSER))
        elif _needs_networks(problem):
            fields = rough.rough_fields(problem)
            value, error = duality.dual_value(fields, seed, DENSER)
            own = duality.own_cost(fields, seed)
            is_fair = abs(own - value) < abs(own) + scales.measure(problem).cost
            found = NearbyBound(value, error, abs(own - value)) if is_fair else None
    return found if found and math.isfinite(found.value + found.stderr + found.slack) else None
