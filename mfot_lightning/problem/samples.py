"""A population given as points."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.numerics.linalg import mean_and_covariance
from mfot_lightning.problem import checks
from mfot_lightning.problem.distributions import Transformed, pick


class Samples(Transformed):
    """The law that puts `weights` on `points` (n, d): an array, a tensor or a file's path."""

    file_arguments = ("points",)

    def __init__(self, points: Any, weights: Any = None) -> None:
        if isinstance(points, str | Path):
            points = np.load(points, allow_pickle=False)
        self.points = checks.array(points, "Samples points")
        self.points = self.points.reshape(len(self.points), -1)
        self.dim = self.points.shape[1]
        weights = torch.ones_like(self.points[:, 0]) if weights is None else weights
        self.weights = checks.probabilities(weights, "Samples weights")

    def arguments(self) -> dict[str, Any]:
        return {"points": self.points, "weights": self.weights}

    @property
    def latent_dim(self) -> int:
        return 1

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        return self.points[pick(self.weights, z[:, 0])]

    def moments(self) -> tuple[Tensor, Tensor]:
        return mean_and_covariance(self.points, self.weights)
