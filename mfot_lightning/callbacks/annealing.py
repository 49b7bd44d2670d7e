"""The direct method's callbacks, under the path that released configs may give."""

from mfot_lightning.methods.direct.annealing import AlphaAnnealing, PenaltyAnnealing

__all__ = ["AlphaAnnealing", "PenaltyAnnealing"]
