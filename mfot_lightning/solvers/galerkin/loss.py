"""DGM's loss at a batch of points, as residuals whose squares add up to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.networks.residuals import CostMiss, LawMiss, Points, residuals
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.solvers.galerkin.levenberg_marquardt import Chunk

#: Points whose density is found at once.
_DENSITY_CHUNK = 8192
#: The most that a point's weight, m over the density that it was drawn with, may be.
_MOST_RATIO = 20


@torch.no_grad()
def point_weights(fields: FieldNetworks, points: Points, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Weights that sum to one over all ranks, and the total mass of m.

    They follow m if that has a base.
    """
    log_m = torch.cat([fields.log_density(*p.flat) for p in points.split(_DENSITY_CHUNK)])
    ratio, spacing = (log_m - points.log_proposal.flatten()).exp(), points.spacing.flatten()
    weights = (spacing > 0).to(ratio)
    if not ranks.sum(weights.sum()):
        raise ProblemError("The population never enters the domain; give a larger one.")
    if fields.base:
        weights = weights * ratio.clamp_max(_MOST_RATIO)
    return weights / ranks.sum(weights.sum()), (ratio * spacing).mean()


@dataclass(frozen=True)
class Loss:
    """`factors` weigh the HJB residual, the Fokker-Planck residual, and then each end's miss."""

    fields: FieldNetworks
    hamiltonian: Hamiltonian
    nu: Tensor
    factors: Sequence[float]

    def chunks(
        self, points: Points, weights: Tensor, ends: Sequence[LawMiss | CostMiss], size: int
    ) -> list[Chunk]:
        each = enumerate(zip(points.split(size), weights.split(size), strict=True))
        return [
            (partial(self._rows, some, w, [miss[k * size : (k + 1) * size] for miss in ends]), w)
            for k, (some, w) in each
        ]

    def _rows(
        self, points: Points, weights: Tensor, ends: Sequence[LawMiss | CostMiss]
    ) -> list[Tensor]:
        fields, r = self.fields, residuals(self.fields, self.hamiltonian, points, self.nu)
        if fields.base:
            rows = [r.hjb * fields.horizon / fields.unit, r.kfp * fields.horizon]
        else:
            rows = [r.hjb, r.kfp * r.log_m.exp()]
        rows += [miss(fields) for miss in ends]
        return [(c * weights).sqrt() * row for c, row in zip(self.factors, rows, strict=True)]
