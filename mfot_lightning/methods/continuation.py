"""A path from an easy problem to the true one, for the Deep Galerkin Method."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.problem.scales import Scales

_PATIENCE = 10


@dataclass
class Continuation:
    """At `progress` 0 there is extra noise and no crowd or state cost; at 1, the true problem."""

    progress: float
    waited: int = 0

    def diffusion(self, true: Tensor, B: Tensor, units: Scales) -> Tensor:
        """nu. At first, noise alone spreads the population over a quarter of its journey.

        It is added only where the control can undo it, or the target might be out of reach.
        """
        journey = units.means.diff(dim=0)[0] ** 2 + units.length**2
        extra = (journey / (32 * units.horizon) - true.diagonal()).clamp_min(0)
        added = extra.diag()
        if torch.linalg.matrix_rank(B) < len(B):
            steerable = B @ torch.linalg.pinv(B)
            added = steerable @ added @ steerable
        return true + added * (30 ** (1 - self.progress) - 1) / 29

    def advance(self, loss: float, patient: bool) -> bool:
        """Move on once this stage is solved, and further the better it is. Says if it moved.

        Unless `patient`, it also moves on from a stage that stays unsolved.
        """
        self.waited += not patient
        if loss > 1e-2 and self.waited < _PATIENCE:
            return False
        stride = 1 / 2 if loss < 1e-4 else 1 / 4 if loss < 1e-3 else 1 / 8
        self.progress, self.waited = min(1.0, self.progress + stride), 0
        return True
