"""Annealing, evaluation, figures, checkpoints and interruptions during training."""

from mfot_lightning import lazy
from mfot_lightning.callbacks.checkpoints import Checkpoints
from mfot_lightning.callbacks.interruptions import Interruptions
from mfot_lightning.callbacks.monitors import Evaluation, Figures
from mfot_lightning.callbacks.progress import Progress
from mfot_lightning.methods.direct.annealing import AlphaAnnealing, PenaltyAnnealing

__all__ = [
    "AlphaAnnealing",
    "Checkpoints",
    "Evaluation",
    "Figures",
    "Interruptions",
    "PenaltyAnnealing",
    "Progress",
]

__getattr__ = lazy.attributes(__name__, [])  # which serves the released paths too
