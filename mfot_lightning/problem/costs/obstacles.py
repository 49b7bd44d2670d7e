"""Regions that cost something to be in."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics.linalg import dense, matvec
from mfot_lightning.problem.costs.terms import StateCost
from mfot_lightning.problem.crowd import Crowd

#: By default, sharpness times depth reaches this value at an obstacle's deepest point.
PEAK = 20.0
_FAR = -40.0
#: A step is searched so many times, at so many places: enough for a wall a 500th of its length.
_ZOOMS, _PLACES = 4, 9


class Obstacle(StateCost):
    """A region that costs something to be in. A subclass defines `depth` and `bounds`.

        f = weight · softplus(sharpness · depth(x)),   softplus(z) = log(1 + exp(z))

    The depth is positive inside and negative outside.

    Args:
        weight: the size of the penalty.
        sharpness: the penalty fades over a distance of 1 / sharpness outside the obstacle.
        half_width: the greatest depth. A `sharpness` of None stands for 20 over this.

    So by default the cost rate peaks at 20 · weight, in any units of length:

    >>> pond = Disc(center=[0, 0], radius=500.0, weight=3.0)
    >>> round(pond.state_cost(t=0, x=torch.zeros(1, 2), crowd=None).item(), 3)
    60.0
    """

    weight: float = 100.0
    sharpness: float = PEAK

    def __init__(
        self, weight: float = 100.0, sharpness: float | None = None, half_width: float = 1.0
    ) -> None:
        name = type(self).__name__
        sharpness = PEAK / half_width if sharpness is None else sharpness
        self.weight = checks.number(weight, f"{name} weight", 0)
        self.sharpness = checks.number(sharpness, f"{name} sharpness", 0, strict=True)

    @abstractmethod
    def depth(self, x: Tensor) -> Tensor:
        """How far (...) points (..., d) are inside: zero on the edge, and negative outside."""

    @abstractmethod
    def bounds(self) -> Tensor:
        """Corners (2, d) of a box that holds the obstacle; infinite where it has no end."""

    def contains(self, x: Tensor, t: Tensor | float = 0.0) -> Tensor:
        """Whether (...) points (..., d) are inside. The time matters if the obstacle moves."""
        return self._depth_at(t, x) > 0

    def _depth_at(self, t: Tensor | float, x: Tensor) -> Tensor:
        return self.depth(x)

    def meets(self, times: Tensor, x: Tensor) -> Tensor:
        """Whether (n,) the straight steps from x[0] to x[1], between two times, go inside."""
        return self._deepest(times, x)[0] > 0

    def _deepest(self, times: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The greatest depth (n,) on each such step, and how far along the step (n,) it is.

        Only steps that are within their own length of the obstacle are searched.
        """
        depth, along = torch.stack([*map(self._depth_at, times, x)]).max(0)
        near, along = depth > -(x[1] - x[0]).norm(dim=-1), along.to(x)
        start, end = x[:, near, None]
        places = torch.linspace(-1, 1, _PLACES, dtype=x.dtype, device=x.device)
        share, reach = x.new_full((len(start), 1), 0.5), 0.5
        for _ in range(_ZOOMS if len(start) else 0):
            tried = (share + reach * places).clamp(0, 1)
            t, y = torch.lerp(times[0], times[1], tried), torch.lerp(start, end, tried[..., None])
            found, best = self._depth_at(t, y).max(1, keepdim=True)
            share, reach = tried.gather(1, best), reach * 2 / (_PLACES - 1)
            depth[near], along[near] = found[:, 0].to(depth), share[:, 0]
        return depth, along

    def check(self, dim: int, control_dim: int) -> None:
        if (own := self.bounds().shape[-1]) != dim:
            raise ProblemError(
                f"{type(self).__name__} has {own} coordinates, but the state has dimension {dim}; "
                "give it one coordinate for each of the state's."
            )

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        # The clamp keeps exp away from denormal results, which are many times slower.
        level = (self.sharpness * self.depth(x)).clamp_min(_FAR)
        return self.weight * torch.nn.functional.softplus(level)


class Disc(Obstacle):
    """A disc, or a ball in any dimension.

        depth = radius − |x − center|

    Args:
        center: a point (d,).
        radius: a positive number.
        weight: the size of the penalty, as in `Obstacle`.
        sharpness: as in `Obstacle`; by default 20 / radius.

    >>> Disc(center=[0, 0], radius=2.0).depth(torch.tensor([[0.0, 0.0], [3.0, 4.0]])).tolist()
    [2.0, -3.0]
    """

    def __init__(
        self, center: Any, radius: float, weight: float = 100.0, sharpness: float | None = None
    ) -> None:
        self.center = checks.point(center, "Disc center")
        self.radius = checks.number(radius, "Disc radius", 0, strict=True)
        super().__init__(weight, sharpness, self.radius)

    def depth(self, x: Tensor) -> Tensor:
        return self.radius - torch.linalg.vector_norm(x - self.center.to(x), dim=-1)

    def bounds(self) -> Tensor:
        return torch.stack([self.center - self.radius, self.center + self.radius])


class Ellipse(Obstacle):
    """An ellipse, or an ellipsoid in any dimension.

        depth = min(radii) (1 − |(x − center) / radii|)

    Args:
        center: a point (d,).
        radii: the half axes (d,).
        angle: in two dimensions, how far it is turned anticlockwise, in degrees.
        weight: the size of the penalty, as in `Obstacle`.
        sharpness: as in `Obstacle`; by default 20 / min(radii).

    After a quarter turn the long axis is upright, and (0, 2) is halfway along it:

    >>> upright = Ellipse(center=[0, 0], radii=[4, 1], angle=90)
    >>> upright.depth(torch.tensor([[0.0, 2.0], [2.0, 0.0]]))
    tensor([ 0.5000, -1.0000])
    """

    def __init__(
        self,
        center: Any,
        radii: Any,
        angle: float = 0.0,
        weight: float = 100.0,
        sharpness: float | None = None,
    ) -> None:
        self.center = checks.point(center, "Ellipse center")
        self.radii = checks.vector(radii, "Ellipse radii")
        self.angle = checks.number(angle, "Ellipse angle")
        if self.radii.shape != self.center.shape or (self.radii <= 0).any():
            raise ProblemError(
                f"Ellipse radii must be {len(self.center)} positive numbers, one for each "
                f"coordinate of the center; got {self.radii.tolist()}."
            )
        self._axes = self.radii.diag()
        if self.angle:
            if len(self.center) != 2:
                raise ProblemError("Ellipse angle needs two dimensions; use Quadric in others.")
            cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
            self._axes = self._axes.new_tensor([[cos, -sin], [sin, cos]]) @ self._axes
        self._least = self.radii.min().item()
        self._to_disc = self._least * torch.linalg.inv(self._axes)
        super().__init__(weight, sharpness, self._least)

    def depth(self, x: Tensor) -> Tensor:
        z = matvec(self._to_disc, x - self.center.to(x))
        return self._least - torch.linalg.vector_norm(z, dim=-1)

    def bounds(self) -> Tensor:
        half = torch.linalg.vector_norm(self._axes, dim=1)
        return torch.stack([self.center - half, self.center + half])


class Box(Obstacle):
    """A box whose sides follow the axes, in any dimension.

        depth = the distance to its edge inside, and minus that distance outside

    Args:
        low: the lowest corner (d,).
        high: the highest corner (d,).
        weight: the size of the penalty, as in `Obstacle`.
        sharpness: as in `Obstacle`; by default 20 over half the shortest side.

    >>> Box(low=[0, 0], high=[4, 2]).depth(torch.tensor([[2.0, 0.5], [7.0, 6.0]])).tolist()
    [0.5, -5.0]
    """

    def __init__(
        self, low: Any, high: Any, weight: float = 100.0, sharpness: float | None = None
    ) -> None:
        self.low, self.high = checks.corners(low, high, "Box")
        super().__init__(weight, sharpness, (self.high - self.low).min().item() / 2)

    def depth(self, x: Tensor) -> Tensor:
        gap = torch.maximum(self.low.to(x) - x, x - self.high.to(x))
        widest = gap.amax(-1)
        return -torch.where(widest > 0, torch.linalg.vector_norm(gap.relu(), dim=-1), widest)

    def bounds(self) -> Tensor:
        return torch.stack([self.low, self.high])


class Quadric(Obstacle):
    """The region where a quadratic form is under a level. It need not be bounded.

        depth = level − (x − center)ᵀ Q (x − center)

    Mixed signs in Q give a hyperbola, zeros give a cylinder, and a negative Q and level give the
    outside of an ellipse.

    Args:
        center: a point (d,).
        Q: a number, a diagonal (d,) or a symmetric matrix (d, d).
        level: the depth at the center.
        weight: the size of the penalty, as in `Obstacle`.
        sharpness: as in `Obstacle`.

    These walls are where y² − 5 x² > 1, and leave a neck at the origin:

    >>> neck = Quadric(center=[0, 0], Q=[5, -1], level=-1.0)
    >>> neck.depth(torch.tensor([[0.0, 0.0], [0.0, 2.0]])).tolist()
    [-1.0, 3.0]
    """

    def __init__(
        self, center: Any, Q: Any, level: float, weight: float = 100.0, sharpness: float = 1.0
    ) -> None:
        self.center = checks.point(center, "Quadric center")
        self.Q = checks.symmetric(Q, "Quadric Q")
        self.level = checks.number(level, "Quadric level")
        checks.fits(self.Q, "Quadric Q", len(self.center), len(self.center), "center")
        spectrum = torch.linalg.eigvalsh(dense(self.Q, len(self.center)))
        empty = spectrum[0] >= 0 and self.level <= 0
        if empty or (spectrum[-1] <= 0 and self.level >= 0):
            raise ProblemError(
                f"Quadric covers {'nothing' if empty else 'everything'}. It is the region where "
                "(x - center)' Q (x - center) < level; check the signs of Q and level."
            )
        self._is_bounded = bool(spectrum[0] > 1e-14 * spectrum[-1].abs())
        super().__init__(weight, sharpness)

    def depth(self, x: Tensor) -> Tensor:
        z = x - self.center.to(x)
        return self.level - (z * matvec(self.Q, z)).sum(-1)

    def bounds(self) -> Tensor:
        half = torch.full_like(self.center, math.inf)
        if self._is_bounded:
            half = (self.level * torch.linalg.inv(dense(self.Q, len(half))).diagonal()).sqrt()
        return torch.stack([self.center - half, self.center + half])
