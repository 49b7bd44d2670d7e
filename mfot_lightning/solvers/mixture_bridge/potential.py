"""A bridge whose potential is a mixture, after Korotin et al., "Light Schrödinger Bridge".

Time runs to 1, moving costs |b|^2 / 2, and the noise is a standard Brownian motion. With the slope
S, the shifts r and the levels c, an agent that starts at x picks k with a chance in proportion to
exp(r[k] . x + c[k]), and ends at N(S x + r[k], S). Whatever they are, that is the cheapest way to
the law that it reaches. They are fitted so that this law is the target.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfot_lightning.numerics.ranks import ALONE, Ranks

#: A chance under the exponential of this is nothing. Lower ones are denormal, and slow to compute.
_FAINTEST = -40.0


class MixturePotential(NamedTuple):
    """The `slope` (d, d), which is symmetric and positive, `shifts` (k, d) and `levels` (k,)."""

    slope: Tensor
    shifts: Tensor
    levels: Tensor


def chances(logits: Tensor) -> Tensor:
    return (logits - logits.amax(-1, keepdim=True)).clamp_min(_FAINTEST).softmax(-1)


class Assignment(NamedTuple):
    """How soft cells share some `points` (n, d + 1), whose last column is 1.

    The chances (n, k) are `each` over `total`, and `heights` (n,) is their logsumexp.
    """

    points: Tensor
    each: Tensor
    total: Tensor
    heights: Tensor

    def sums(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mass (k,) of each cell, and that times its mean (k, d)."""
        sums = (self.each.T @ (self.points * (weights / self.total)[:, None])).double()
        return sums[:, -1], sums[:, :-1]


@dataclass(frozen=True)
class Cloud:
    """Centred `points` (n, d) with `weights` (n,), whose sums the `ranks` share.

    `count` is how many independent points they are worth, or infinity if their moments are exact.
    """

    points: Tensor
    weights: Tensor
    count: float
    ranks: Ranks = ALONE

    @cached_property
    def cov(self) -> Tensor:
        some = zip(self.points.split(2**12), self.weights.split(2**12), strict=True)
        return torch.stack([(w[:, None] * x).double().T @ x.double() for x, w in some]).sum(0)

    def weighted(self, weights: Tensor) -> "Cloud":
        return replace(self, weights=weights.to(self.weights))

    def assign(self, planes: Tensor, levels: Tensor, heat: float = 1.0) -> Assignment:
        """This rank's points, by the logits planes x + levels. More `heat` softens the cells."""
        x = self._padded.tensor_split(self.ranks.size)[self.ranks.rank]
        logits = x @ (torch.cat([planes, levels[:, None]], 1) / heat).T.to(x)
        top = logits.amax(1)
        each = logits.sub_(top[:, None]).clamp_min_(_FAINTEST).exp_()
        total = each.sum(1)
        return Assignment(x, each, total, heat * (top.double() + total.log()))

    def cells(
        self, planes: Tensor, levels: Tensor, heat: float = 1.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean height, and its gradients in the levels and the planes, which are the `sums`."""
        weights = self.weights.tensor_split(self.ranks.size)[self.ranks.rank]
        assigned = self.assign(planes, levels, heat)
        mass, sums = assigned.sums(weights)
        value = weights.double() @ assigned.heights
        whole = self.ranks.sum(torch.cat([value[None], mass, sums.flatten()]))
        return whole[0], whole[1 : 1 + len(mass)], whole[1 + len(mass) :].view(sums.shape)

    @cached_property
    def _padded(self) -> Tensor:
        return torch.nn.functional.pad(self.points, (0, 1), value=1.0)


def arrivals(potential: MixturePotential) -> tuple[Tensor, Tensor]:
    """The planes and levels by which an end point tells which component brought it."""
    planes = torch.linalg.solve(potential.slope, potential.shifts.T).T
    return planes, potential.levels - (planes * potential.shifts).sum(1) / 2


def loss(potential: MixturePotential, start: Cloud, end: Cloud, noise: float) -> float:
    """The relative entropy of the true bridge to this one, in nats, plus a constant.

    `noise` is the share of the standard noise that there really is. Under 1, the slope makes up
    for the spread that is missing.
    """
    slope, shifts, levels = potential
    factor = torch.linalg.cholesky(slope)
    traces = (slope * start.cov).sum() + (torch.cholesky_inverse(factor) * end.cov).sum()
    mixed = start.cells(shifts, levels)[0] - end.cells(*arrivals(potential))[0]
    return (traces / 2 + noise * factor.diagonal().log().sum() + mixed).item()


def _blurred(
    s: Tensor, z: Tensor, gains: Tensor, shifts: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The drift, the components' logits, and 1 / (1 - s + s gains)."""
    inverse = 1 / (1 - s + s * gains)
    z = z * inverse
    logits = z @ shifts.T + (levels - s * inverse @ shifts.square().T / 2)
    return torch.addcmul((gains - 1) * z, chances(logits) @ shifts, inverse), logits, inverse


def drift(s: Tensor, z: Tensor, gains: Tensor, shifts: Tensor, levels: Tensor) -> Tensor:
    """b (n, d) at times s, (n, 1) or (), and points z, along axes where the slope is `gains`."""
    return _blurred(s, z, gains, shifts, levels)[0]


def drift_and_height(
    s: Tensor, z: Tensor, gains: Tensor, shifts: Tensor, levels: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The same, and the f (n, 1) whose gradient it is. exp(f) solves the backward heat equation."""
    b, logits, inverse = _blurred(s, z, gains, shifts, levels)
    top = logits.amax(-1, keepdim=True)
    mixed = top + (logits - top).clamp_min(_FAINTEST).exp().sum(-1, keepdim=True).log()
    bowl = (gains - 1) * inverse * z.square() + noise * inverse.log()
    return b, mixed + bowl.sum(-1, keepdim=True) / 2
