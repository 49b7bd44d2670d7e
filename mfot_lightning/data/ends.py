"""Batches for the bridge method: the same points of both ends at every iteration."""

from collections.abc import Mapping
from typing import Any, Self

import torch

from mfot_lightning import checks
from mfot_lightning.data.stream import StreamDataModule
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem
from mfot_lightning.solvers.mixture_bridge.clouds import Split, split_of

#: With fewer points, none could be held out.
_FEWEST = 64


class EndsBatch:
    """Both ends, on the module's device. Every rank has all points, and sums over its share."""

    def __init__(self, start: Split, end: Split) -> None:
        self.start, self.end = start, end

    def share(self, ranks: Ranks) -> Self:
        return self


class EndsDataModule(StreamDataModule):
    """Feeds `BridgeModule`.

    Args:
        problem: the problem to solve.
        points: the most points of each end. By default 32,768; but 8,192 of a density in up to
            3 dimensions, and fewer above 512 dimensions.
        seed: the seed of those points, and of which are held out.
    """

    def __init__(
        self, problem: Problem | Mapping[str, Any], points: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, seed)
        self.points = None if points is None else checks.count(points, "points", _FEWEST)
        self.save_options(points=self.points)
        self._latest: tuple[tuple[Any, ...], EndsBatch] | None = None

    def draw(self, module: Any, rng: torch.Generator) -> EndsBatch:
        leg = self.leg_of(module)
        frame = module.policy.standard if module else identity(leg.dim, leg.sigma)
        like = module.policy.gains if module else frame
        key = leg, module is None, like.dtype, like.device, self.ranks
        if self._latest is None or self._latest[0] != key:
            rng, laws = sampling.generator(self.seed, 0), leg.ends
            ends = (split_of(law, frame, self.points, rng, like, self.ranks) for law in laws)
            self._latest = key, EndsBatch(*ends)
        return self._latest[1]
