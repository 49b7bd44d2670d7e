"""Costs g(m) v' R v + h(m) of the density, and what the cheapest crowd pays at given prices."""

import math
from collections.abc import Callable

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.evaluation.bounds.relaxation import Relaxation, value
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import probe, scales
from mfot_lightning.problem.crowd import FieldCrowd

#: The table of log m reaches this far, and one more for each dimension, below and above the usual.
_BELOW, _ABOVE = 14, 10
#: The search for the mass 1 ends when about this share of the bound is left to gain.
_LOSS = 2e-4
#: This stands for the log of no mass at all, from which a slope could not be taken.
_NO_MASS = -50.0


class DensityCosts:
    """g and h at rising densities m, of which the first stands for none and the last for all above.

    g is 1 and h is 0 at the `usual` log m. Lengths are in `Scales.length`, and h is in `unit`s of
    cost over the horizon.
    """

    def __init__(
        self, relaxed: Relaxation, R: Tensor, usual: float, unit: float, step: float
    ) -> None:
        self._relaxed, self._units = relaxed, scales.measure(relaxed.original)
        self._R, self._usual, d, at = R, usual, relaxed.original.dim, relaxed.trial
        g, h = self._at(at.crowd.log_density)
        paid, moving = sum(value(term, at) for term in relaxed.local), ((at.v @ R) * at.v).sum(-1)
        if not probe.agree(paid + moving, g * moving + h + self._paid(usual, at.v)):
            raise UnsupportedProblemError("the density changes the shape of the cost of moving")
        log_m = usual + torch.arange(-_BELOW - d, _ABOVE + d, step, dtype=R.dtype, device=R.device)
        self.g, h = self._at(log_m)
        self.h = self._units.horizon * h / unit
        self.m = (log_m + self._units.length.log().sum()).exp()
        if self.g[0] <= 0 or min(self.g.diff().min(), self.h.diff().min()) < -1e-9:
            raise UnsupportedProblemError("a denser crowd is cheaper")
        self.slows = bool(self.g[-1] > self.g[0] * (1 + 1e-9))
        self._columns = self.m * torch.stack(
            [0 * h + 1, 1 / self.g[0] - 1 / self.g, self.h - self.h[0]]
        )

    def _paid(self, log_m: Tensor | float, v: Tensor) -> Tensor:
        t = v.new_zeros(v.shape[:-1])
        x = self._units.means[0].expand(*t.shape, -1)
        crowd = FieldCrowd(x, t + log_m)
        return sum((term.cost(t, x, v, crowd) for term in self._relaxed.local), t)

    def _at(self, log_m: Tensor) -> tuple[Tensor, Tensor]:
        speed = self._units.control
        v = speed.expand(*log_m.shape, -1)
        h, both = (self._paid(log_m, each) - self._paid(self._usual, each) for each in (0 * v, v))
        return 1 + (both - h) / (speed @ self._R @ speed), h

    def cheapest(self, alone: Tensor, e: Tensor) -> tuple[Tensor, Tensor]:
        """K and its m, where a lone agent's a - e / g + h is `alone`."""
        stride, last = math.isqrt(len(self.m) // 2), len(self.m) - 1
        m, slowing, h = self._columns.flip(1)[:, ::stride].float()
        with torch.no_grad():  # every so many densities, and then those round the best of them
            rough = (alone.float()[..., None] * m).addcmul_(e.float()[..., None], slowing).add_(h)
            near = torch.arange(1 - stride, stride, device=m.device) + last
            near = (near - stride * rough.argmin(-1, keepdim=True)).clamp(0, last)
            best = near.gather(
                -1, self._cost(alone[..., None], e[..., None], near).argmin(-1, True)
            )
        return self._cost(alone, e, best[..., 0]).clamp_max(0), self.m[best[..., 0]]

    def _cost(self, alone: Tensor, e: Tensor, index: Tensor) -> Tensor:
        m, slowing, h = (column.take(index) for column in self._columns)
        return h.addcmul(alone, m).addcmul(e, slowing)


def ball(count: int, dim: int, radii: int, directions: int, seed: int) -> tuple[Tensor, Tensor]:
    """`count` quadratures of the unit ball: points (count, n, dim), and their volumes (n,)."""
    radius, share = gauss(radii)
    z = sampling.normal((count, radii, (directions + 1) // 2, dim), sampling.generator(seed, -10))
    z = torch.cat([z, -z], 2)[:, :, :directions]
    volumes = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2) * share * radius ** (dim - 1)
    points = radius[:, None, None] * z / z.norm(dim=-1, keepdim=True)
    return points.flatten(1, 2), (volumes / directions).repeat_interleave(directions)


def gauss(n: int) -> tuple[Tensor, Tensor]:
    """Gauss's nodes and weights on [0, 1]."""
    nodes, weights = leggauss(n)
    return torch.from_numpy(nodes + 1) / 2, torch.from_numpy(weights) / 2


def unit_mass(log_mass: Callable[[Tensor], Tensor], guess: Tensor, most: Tensor) -> Tensor:
    """The roots of increasing functions, or `most` if that is less, by steps within a bracket."""
    x, slope = torch.minimum(guess, most), torch.full_like(guess, 10.0)
    low, high, y = x - math.inf, x + math.inf, log_mass(x).clamp_min(_NO_MASS)
    for _ in range(30):
        low, high = x.where(y < 0, low), x.where(y > 0, high)
        trial = torch.minimum(x - (y / slope).clamp(-2, 2), most)
        trial = trial.where((trial >= low) & (trial <= high), (low + high) / 2)
        if not (moving := (y * (trial - x)).abs() > _LOSS).any():
            break
        step, before = trial - x, y
        x = trial.where(moving, x)  # x + step could round to above `most`
        y = log_mass(x).clamp_min(_NO_MASS)
        slope = ((y - before) / step).clamp(slope / 4, 4 * slope).where(moving, slope)
    return x
