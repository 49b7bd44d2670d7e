"""Batches for the PDE methods: times, and the random numbers that place points at each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.data.stream import StreamDataModule
from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import sampling as draws
from mfot_lightning.numerics import sde
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem, scales

#: The points in a batch, unless the user or the module asks for others.
POINTS = 1024
#: Non-local terms need a quadrature of the crowd at each time, so this many points share one.
_GROUP = 32


@dataclass
class CollocationBatch:
    """The module turns `normal` into points, because they may follow the flow that it is learning.

    Attributes:
        t: times, (times,).
        spacing: the horizon's share that each time stands for, times their number, (times,).
        normal: standard normal numbers, (times, points at each, d + 1).
        ends: samples of the initial and the target law, (2, n, d).
        box: the domain's corners (2, d), or None for all of space.
        uniform: whether the points are uniform on the box.
    """

    t: Tensor
    spacing: Tensor
    normal: Tensor
    ends: Tensor
    box: Tensor | None
    uniform: bool

    def share(self, ranks: Ranks) -> "CollocationBatch":
        t, spacing, normal = (ranks.share(z) for z in (self.t, self.spacing, self.normal))
        return CollocationBatch(
            t, spacing, normal, ranks.share(self.ends, 1), self.box, self.uniform
        )


class CollocationDataModule(StreamDataModule):
    """Feeds `DGMModule` and `DeepADMMModule`.

    Args:
        problem: the problem to solve.
        points: points in each batch, over all devices; by default the method's choice.
        sampling: "flow" draws quasi-random points where the learned mass is; "uniform" draws
            independent ones on the domain, as the paper does.
        domain: the corners [low, high] of a box that training is confined to. By default "flow"
            has no bounds, and "uniform" takes a box around both ends.
        seed: the seed of all batches.
        margin: without a `domain`, take the box that reaches so many deviations past both means.
    """

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        points: int | None = None,
        sampling: str = "flow",
        domain: list[Any] | None = None,
        seed: int = 0,
        margin: float | None = None,
    ) -> None:
        super().__init__(problem, seed)
        self.points = None if points is None else checks.count(points, "points", 8)
        self.uniform = checks.choice(sampling, "sampling", ("flow", "uniform")) == "uniform"
        margin = None if margin is None else checks.number(margin, "margin", 0, strict=True)
        corners = None if domain is None else self._corners(domain)
        self.boxes = {leg: self._box(leg, corners, margin) for leg in self.problem.legs}
        self.box = self.boxes[self.problem.legs[0]]
        listed = None if corners is None else corners.tolist()
        self.save_options(points=self.points, sampling=sampling, domain=listed, margin=margin)
        self.group = 1 if self.problem.is_local else _GROUP

    def _box(self, leg: Problem, corners: Tensor | None, margin: float | None) -> Tensor | None:
        if corners is not None:
            return corners
        if margin is not None:
            return scales.measure(leg).around_ends(margin)
        return scales.measure(leg).box if self.uniform else None

    def _corners(self, domain: Any) -> Tensor:
        box, d = checks.array(domain, "domain"), self.problem.dim
        if box.shape not in ((2,), (2, 1), (2, d)) or (box[0] >= box[1]).any():
            raise ProblemError(
                f"domain must be [low, high], each a number or {d} of them, with low < high; "
                f"got {box.tolist()}."
            )
        return box.reshape(2, -1).expand(2, d).clone()

    def size(self, module: Any) -> int:
        return self.points or getattr(module, "default_points", POINTS)

    def draw(self, module: Any, rng: torch.Generator) -> CollocationBatch:
        problem, d = self.leg_of(module), self.problem.dim
        times = -(-self.size(module) // self.group)
        self.require_even_shares(times * self.group, "points", self.group)
        laws, n = problem.ends, times * self.group
        if self.uniform:
            s, normal = draws.uniform((times,), rng), draws.normal((n, d + 1), rng)
            spacing, ends = torch.ones_like(s), [law.sample(n, rng).double() for law in laws]
        else:
            s, spacing, normal = sde.graded_draw(times, self.group, d, rng)
            ends = [
                law.even_sample(n if getattr(module, "needs_ends", True) else times, rng)
                for law in laws
            ]
        normal = normal.view(times, self.group, d + 1)
        t = s * problem.horizon
        return CollocationBatch(
            t, spacing, normal, torch.stack(ends), self.boxes[problem], self.uniform
        )
