"""Cheap rivals, which meet the laws that a control meets. One that costs less refutes it."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from mfot_lightning.evaluation.rivals import bending, swirl
from mfot_lightning.evaluation.rivals.trajectories import Trajectories
from mfot_lightning.problem.probe import unless_declined
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers.mixture_bridge.policy import BridgePolicy

#: So much of a saving counts where it rests on an estimate of the density.
_ESTIMATED = 0.75


@dataclass(frozen=True)
class Rival:
    """It saves about this `estimate`, as a share of the agents' costs in absolute value.

    `counted` is how much of that is certain but for its standard `error`.
    """

    how: str
    estimate: float = 0.0
    error: float = 0.0
    counted: float = 1.0

    @classmethod
    def of(cls, how: str, saved: Tensor, size: Tensor, counted: float) -> "Rival":
        """The error is that of the ratio, which a few very dear agents do not inflate."""
        share = saved.sum() / size.sum()
        error = (saved - share * size).norm() / size.sum()
        is_known = bool((share + error).isfinite())
        return cls(how, share.item(), error.item(), counted) if is_known else cls(how)

    @property
    def share(self) -> float:
        """The least that it saves."""
        return self.counted * (self.estimate - 3 * self.error)


def _rivals(solution: ControlledProcess, steps: int, size: float, seed: int) -> Iterator[Rival]:
    if solution.problem.constraints or solution.problem.noise_varies:
        return  # a rival's paths would not obey the former, and would meet another noise
    if (paths := Trajectories.of(solution, steps, seed)) is None:
        return
    bent, own = bending.savings(paths, size, seed)
    counted = _ESTIMATED if "density" in solution.problem.coupling else 1
    same = " between the same ends" if solution.problem.target else ""
    for saved in bent:
        yield Rival.of(f"other paths{same}", saved, own, counted)
    if solution.problem.dim > 1:
        saved = swirl.savings(paths, seed)[-len(own) :]
        yield Rival.of("the same flow without its swirl", saved, own, _ESTIMATED)


def _is_bridge(solution: ControlledProcess) -> bool:
    """With even noise, a bridge is the cheapest way to the law it ends at, and has no rival."""
    with unless_declined():
        if isinstance(solution.policy, BridgePolicy) and not solution.problem.constraints:
            return solution.problem.structure.kinetics().epsilon is not None
    return False


def best(solution: ControlledProcess, steps: int, size: float, seed: int) -> Rival | None:
    """The one that saves most, or None if none can be tried. `size` is that of the cost."""
    if _is_bridge(solution):
        return Rival("")
    found: list[Rival] = []
    with unless_declined():
        found.extend(_rivals(solution, steps, size, seed))
    return max(found, key=lambda each: each.share, default=None)
