"""The paper's heuristics for alpha and C_W (section 4.3), driven by the measured distance."""

import math
from typing import Any

import lightning as L

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, undefined
from mfot_lightning.methods.direct.module import CHECK_EVERY, DirectControlModule

#: A distance under this share of the last check's is still falling, so C_W is high enough.
_FALLING = 0.8


class _Annealing(L.Callback):
    """Acts after each of the direct method's checks. The distance is the same on every rank."""

    def setup(self, trainer: L.Trainer, pl_module: L.LightningModule, stage: str) -> None:
        if not isinstance(pl_module, DirectControlModule):
            raise ProblemError(f"{type(self).__name__} serves the direct method only; remove it.")

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        if pl_module.just_checked:
            self.adjust(pl_module)

    def adjust(self, module: DirectControlModule) -> None:
        raise undefined(type(self), "adjust")


class AlphaAnnealing(_Annealing):
    """Lower alpha once the distance is well within the blur that it causes.

    Args:
        factor: what alpha is multiplied by.
        minimum: the lowest alpha, relative to the target's variance.
        threshold: alpha falls when the distance is under threshold * sqrt(alpha).
    """

    def __init__(self, factor: float = 0.7, minimum: float = 0.25, threshold: float = 0.1) -> None:
        self.factor = checks.number(factor, "AlphaAnnealing factor", 0, strict=True)
        self.minimum = checks.number(minimum, "AlphaAnnealing minimum", 0, strict=True)
        self.threshold = checks.number(threshold, "AlphaAnnealing threshold", 0)

    def adjust(self, module: DirectControlModule) -> None:
        if (
            module.alpha > self.minimum
            and module.measured.distance < self.threshold * module.alpha**0.5
        ):
            module.alpha = max(self.minimum, module.alpha * self.factor)


class PenaltyAnnealing(_Annealing):
    """Raise C_W while the distance is too large and has stopped falling.

    A distance within one batch's sampling error is left alone: a higher C_W would amplify only that
    error, which is large where the target has separate modes.

    Args:
        factor: what C_W is multiplied by.
        maximum: the highest C_W.
        tolerance: a distance that is good enough, relative to the target's spread.
    """

    def __init__(self, factor: float = 1.5, maximum: float = 30.0, tolerance: float = 0.03) -> None:
        self.factor = checks.number(factor, "PenaltyAnnealing factor", 1)
        self.maximum = checks.number(maximum, "PenaltyAnnealing maximum", 0, strict=True)
        self.tolerance = checks.number(tolerance, "PenaltyAnnealing tolerance", 0)
        self.previous = math.inf

    def adjust(self, module: DirectControlModule) -> None:
        if module.iteration == module.warm_start + CHECK_EVERY:  # a leg's first check
            self.previous = math.inf
        stalled = module.measured.distance > max(
            self.tolerance, module.measured.batch_noise, _FALLING * self.previous
        )
        if stalled and module.c_w < self.maximum:
            module.c_w = min(self.maximum, module.c_w * self.factor)
        self.previous = module.measured.distance

    def state_dict(self) -> dict[str, Any]:
        return {"previous": self.previous}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.previous = state_dict["previous"]
