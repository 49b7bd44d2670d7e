"""With no noise, log m falls along each path at the rate div b. So it needs no estimate."""

from torch import Tensor

from mfot_lightning.problem import scales
from mfot_lightning.problem.problem import Problem

#: Differences are taken over this many deviations, which a float32 network still resolves.
_SHIFT = 1e-3


def is_paid_for(problem: Problem) -> bool:
    """Whether a cost depends on the density, and the density can be carried along the paths."""
    is_smooth = problem.initial.has_density and not problem.drift_coupling - {"mean"}
    is_felt = "density" in problem.cost_coupling | problem.end.coupling
    return is_felt and is_smooth and not problem.noise_dim


def shifts(problem: Problem) -> Tensor:
    """The step (d,) of a difference in each coordinate."""
    return _SHIFT * scales.measure(problem).deviations.amin(0)
