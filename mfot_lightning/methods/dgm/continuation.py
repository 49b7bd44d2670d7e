"""Two ways from an easy problem to the true one: more noise at first, and a Gaussian flow."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mfot_lightning.problem.scales import Scales

#: At first, noise alone spreads the population over this share of its journey.
_FIRST_SPREAD = 1 / 4
#: The added noise falls geometrically, by about this factor, before it is taken away.
_FALL = 30
#: How far to go on from a stage, by the loss that it is under: the better solved, the further.
_STRIDES = {1e-4: 1 / 2, 1e-3: 1 / 4, math.inf: 1 / 8}
#: A stage counts as solved at this loss, and is left unsolved after so many iterations.
_SOLVED, _PATIENCE = 1e-2, 10
#: From a warm start every stage begins near its solution, so fewer iterations do.
_PATIENCE_WARM = 3


@dataclass
class Continuation:
    """At `progress` 0 there is extra noise and no crowd or state cost; at 1, the true problem."""

    progress: float
    waited: int = 0
    is_warm: bool = False

    def diffusion(self, true: Tensor, B: Tensor, units: Scales) -> Tensor:
        """nu. Noise is added only where the control can undo it, or the target might be lost."""
        journey = units.means.diff(dim=0)[0] ** 2 + units.length**2
        wanted = journey * _FIRST_SPREAD**2 / (2 * units.horizon)
        added = (wanted - true.diagonal()).clamp_min(0).diag()
        if torch.linalg.matrix_rank(B) < len(B):
            steerable = B @ torch.linalg.pinv(B)
            added = steerable @ added @ steerable
        return true + added * (_FALL ** (1 - self.progress) - 1) / (_FALL - 1)

    def advance(self, loss: float, patient: bool, late: bool) -> bool:
        """Move on once this stage is solved, or to the end if it is `late`. Says if it moved.

        Unless `patient`, it also moves on from a stage that stays unsolved.
        """
        self.waited += not patient
        patience = _PATIENCE_WARM if self.is_warm else _PATIENCE
        if loss > _SOLVED and self.waited < patience and not late:
            return False
        stride = next(
            (stride for limit, stride in _STRIDES.items() if loss < limit), _STRIDES[math.inf]
        )
        self.progress, self.waited = 1.0 if late else min(1.0, self.progress + stride), 0
        return True


#: The Gaussian part has stalled after so many steps that leave over this share of its best loss.
_STALLS, _PROGRESS = 4, 0.9


@dataclass
class GaussianStage:
    """The networks wait until the Gaussian part, which is quick and steady, has stalled.

    It does not apply with several paths: a quadratic u cannot part them, and trying tangles them.
    """

    applies: bool = field(kw_only=True)
    #: The best loss on fresh points at this stage of the continuation, and the steps since.
    gaussian_loss: float = math.inf
    stalls: int = 0

    @property
    def active(self) -> bool:
        return self.applies and self.stalls < _STALLS

    def observe(self, loss: float) -> None:
        if self.active:
            self.stalls += 1
            if loss < _PROGRESS * self.gaussian_loss:
                self.gaussian_loss, self.stalls = loss, 0
