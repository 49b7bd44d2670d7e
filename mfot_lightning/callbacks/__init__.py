"""Annealing, evaluation, figures, checkpoints and interruptions during training."""

from mfot_lightning.callbacks.annealing import AlphaAnnealing, PenaltyAnnealing
from mfot_lightning.callbacks.checkpoints import Checkpoints
from mfot_lightning.callbacks.evaluation import Evaluation
from mfot_lightning.callbacks.figures import Figures
from mfot_lightning.callbacks.interruptions import Interruptions
from mfot_lightning.callbacks.progress import Progress

__all__ = [
    "AlphaAnnealing",
    "Checkpoints",
    "Evaluation",
    "Figures",
    "Interruptions",
    "PenaltyAnnealing",
    "Progress",
]
