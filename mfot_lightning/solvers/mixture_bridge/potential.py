"""A bridge whose potential is a mixture, after Korotin et al., "Light Schrödinger Bridge".

Time runs to 1, moving costs |b|^2 / 2, and the noise is a standard Brownian motion. With the slope
S, the shifts r and the levels c, an agent that starts at x picks k with a chance in proportion to
exp(r[k] . x + c[k]), and ends at N(S x + r[k], S). Whatever they are, that is the cheapest way to
the law that it reaches. They are fitted so that this law is the target.
"""

from dataclasses import dataclass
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

    def cells(
        self, planes: Tensor, levels: Tensor, heat: float = 1.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of logsumexp(planes x + levels), and its gradients in the levels and the planes.

        Those are the mass (k,) of each component's soft cell, and that times its mean (k, d).
        More `heat` makes the maximum, and so the cells, softer.
        """
        x, weights = (z.tensor_split(self.ranks.size)[self.ranks.rank] for z in self._rows)
        logits = x @ (torch.cat([planes, levels[:, None]], 1) / heat).T.to(x)
        top = logits.amax(1)
        each = logits.sub_(top[:, None]).clamp_min_(_FAINTEST).exp_()
        total = each.sum(1)
        sums = (each.T @ (x * (weights / total)[:, None])).double()
        value = weights.double() @ (top.double() + total.log())
        whole = self.ranks.sum(torch.cat([sums.flatten(), value[None]]))
        sums = whole[:-1].view_as(sums)
        return heat * whole[-1], sums[:, -1], sums[:, :-1]

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor]:
        return torch.nn.functional.pad(self.points, (0, 1), value=1.0), self.weights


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


def drift(s: Tensor, z: Tensor, gains: Tensor, shifts: Tensor, levels: Tensor) -> Tensor:
    """b (n, d) at times s, (n, 1) or (), and points z, along axes where the slope is `gains`."""
    inverse = 1 / (1 - s + s * gains)
    z = z * inverse
    logits = z @ shifts.T + (levels - s * inverse @ shifts.square().T / 2)
    return torch.addcmul((gains - 1) * z, chances(logits) @ shifts, inverse)
