"""The steps that fit a `Potential`: give it new components, and improve those that it has.

With little noise the cells are hard, and one that is empty stays so. New components therefore
start at a `heat` above 1, which is the bridge with so many times the noise.
"""

import math

import torch
from torch import Tensor

from mfot_lightning.numerics import clusters, linalg, sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.solvers.mixture_bridge.potential import Cloud, MixturePotential, arrivals

#: This share of each coordinate's variance is added to a covariance, since data may be flat.
_RIDGE = 1e-8
#: New components are placed from this many points, or so many for each if that is more.
_LOOKED_AT, _LOOKED_AT_EACH = 4096, 16
#: They start with this share of the old slope. One that is too steep empties the cells in which
#: the crowd must draw together.
_CAUTION = 0.3
#: Their heat is this share of the squared distance between neighbours, so that their cells overlap.
_OVERLAP = 0.2
#: Sinkhorn's steps that share the agents among them.
_BALANCING = 20
#: A component with less mass than this at both ends is dropped.
_UNUSED = 1e-6
#: When steps are scaled, a component counts as holding at least this share of the mean mass, and
#: this share of its points as lying on its cell's edge, where they feel its level.
_LIGHTEST, _EDGE = 0.1, 0.1
#: L-BFGS stops at this change in nats, which is about the rounding of a sum in float32.
_STILL = 1e-6


def _joining(first: Tensor, last: Tensor, noise: float) -> Tensor:
    """H such that the slope S = H H' joins two covariances: S first S + noise S = last."""
    root = torch.linalg.cholesky(last)
    values, axes = torch.linalg.eigh(root.T @ first @ root)
    values = values.clamp_min(1e-15 * values[-1])
    return root @ axes * ((values + noise**2 / 4).sqrt() + noise / 2).rsqrt()


def _turned(slope: Tensor, first: Tensor, last: Tensor, noise: float, share: float) -> Tensor:
    """H such that H H' has the gains of this slope, and a share of the joining one's correlations.

    The gains are left to the descent: to set them at once would move the cells too far.
    """
    root = torch.linalg.cholesky(slope)
    frame = root @ torch.linalg.eigh(root.T @ first @ root).eigenvectors
    wanted = torch.linalg.solve(frame, _joining(first, last, noise))
    wanted = wanted / wanted.norm(dim=1, keepdim=True)
    return frame @ torch.linalg.cholesky(
        linalg.identity(len(frame), frame).lerp(wanted @ wanted.T, share)
    )


def _within(cloud: Cloud, between: Tensor | float, k: int, other: Cloud) -> Tensor:
    """The covariance within `k` cells, whose means have the covariance `between`."""
    variances = cloud.cov.diagonal()
    # The cells' sums are rounded as the points are, which may leave a flat direction negative.
    rounding = (
        torch.is_tensor(between) * len(variances) ** 0.5 * 8 * torch.finfo(cloud.points.dtype).eps
    )
    ridge = _RIDGE * (1 + variances + other.cov.diagonal()) + rounding * variances
    return linalg.shrunk_covariance(cloud.cov - between + ridge.diag(), max(1, cloud.count - k))


def gaussian(start: Cloud, end: Cloud, noise: float) -> MixturePotential:
    """One component: the bridge between two Gaussians with the clouds' covariances."""
    frame = _joining(_within(start, 0, 1, end), _within(end, 0, 1, start), noise)
    return MixturePotential(frame @ frame.T, frame.new_zeros(1, len(frame)), frame.new_zeros(1))


def _some(cloud: Cloud, n: int, rng: torch.Generator) -> Tensor:
    """`n` of the points by their weights, on the CPU. Few are drawn twice."""
    order = sampling.uniform(cloud.weights.shape, rng).argsort()
    total = cloud.weights.cpu().double()[order].cumsum(0)
    rows = torch.searchsorted(total[:-1], sampling.sobol(n, 1, rng)[:, 0].contiguous())
    return cloud.points.cpu()[order[rows]].double()


def seeded(
    slope: Tensor, k: int, start: Cloud, end: Cloud, rng: torch.Generator
) -> tuple[MixturePotential, float]:
    """`k` components at the k-means centres of the end, and the heat to begin with."""
    y = _some(end, max(_LOOKED_AT, _LOOKED_AT_EACH * k), rng)
    unit = clusters.robust_units(y.std(0))
    centres = clusters.centres(y / unit, k, rng)
    counts = torch.cdist(y / unit, centres).argmin(1).bincount(minlength=k) + _LIGHTEST
    ends, mass = (constant(each, slope) for each in (centres * unit, counts / counts.sum()))

    # Sinkhorn's iteration shares the agents among the centres, while the heat falls.
    hottest = (start.cov.diagonal() * end.cov.diagonal()).max().sqrt().clamp_min(1).item()
    gaps = torch.cdist(ends, ends).square().fill_diagonal_(math.inf).amin(1)
    heat = max(1.0, _OVERLAP * min(hottest, (gaps @ mass).item()))
    levels = -ends.square().sum(1) / 2 * (start.cov.trace() / end.cov.trace()).sqrt()
    for step in range(1, _BALANCING + 1):
        now = hottest * (heat / hottest) ** (step / _BALANCING)
        _, held, sums = start.cells(ends, levels, now)
        levels = levels + now * (mass / held).log()

    # A slope takes over a part of each shift, and leaves each cell's mean going where it did.
    sources, slope = sums / held[:, None], _CAUTION * slope
    levels = levels + (sources @ slope * sources).sum(1) / 2
    return MixturePotential(slope, ends - sources @ slope, levels), heat


class Descent:
    """The loss near a potential, in variables that are scaled to curve it about equally.

    The slope is diagonal in `frame`. Each component is held by where it takes the mean of its
    cell, and by its height there, so that the gains can change without moving the cells.
    """

    #: How much of the way the slope's correlations are turned at once.
    turn = 1.0

    def __init__(
        self, potential: MixturePotential, start: Cloud, end: Cloud, noise: float, heat: float
    ) -> None:
        (slope, shifts, levels), noise = potential, noise + heat - 1
        self.start, self.end, self.noise, self.heat = start, end, noise, heat
        cells = *start.cells(shifts, levels, heat)[1:], *end.cells(*arrivals(potential), heat)[1:]
        used = cells[0] + cells[2] > _UNUSED
        shifts, levels, sent, leaving, received, arriving = (
            each[used] for each in (shifts, levels, *cells)
        )
        k, sources = len(levels), leaving / sent[:, None]
        between = sources.T @ leaving, arriving.T / received @ arriving
        first, last = _within(start, between[0], k, end), _within(end, between[1], k, start)

        self.frame = _turned(slope, first, last, noise, self.turn)
        self.unframe = torch.linalg.inv(self.frame)
        self.sources = sources @ self.frame
        self.ends = (shifts + sources @ slope) @ self.unframe.T
        self.heights = levels + (sources * (shifts + sources @ slope / 2)).sum(1)
        spread = (first @ self.frame * self.frame).sum(0)
        #: The variances of the two ends along the frame.
        self.first = spread + sent @ self.sources.square()
        self.last = (self.unframe @ (last + between[1]) * self.unframe).sum(1)

        mass = ((sent + received) / 2).clamp_min(_LIGHTEST / k)
        self.units = (
            (spread + noise / 2).rsqrt(),
            (mass[:, None] * (1 + _EDGE * spread / heat)).rsqrt(),
            (mass * _EDGE / heat).rsqrt(),
        )

    def parts(self, steps: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The gains, the shifts and the levels along the frame. A gain changes at most e-fold."""
        stretch, move, lift = (step * unit for step, unit in zip(steps, self.units, strict=True))
        gains, ends = stretch.tanh().exp(), self.ends + move
        levels = self.heights + lift - (self.sources * (ends - gains * self.sources / 2)).sum(1)
        return gains, ends - gains * self.sources, levels

    def mixed(self, sign: int, planes: Tensor, levels: Tensor, gains: Tensor) -> Tensor:
        """The loss's term for the cells of the start, which has the sign 1, or of the end."""
        cloud = self.start if sign > 0 else self.end
        value, mass, sums = cloud.cells(planes.detach(), levels.detach(), self.heat)
        linear = mass @ levels + (sums * planes).sum()  # which has the value's gradient
        return value + linear - linear.detach()

    def loss(self, steps: list[Tensor]) -> Tensor:
        """`potential.loss`, with the covariances that shrinkage gives."""
        gains, shifts, levels = self.parts(steps)
        traces = gains @ self.first + (1 / gains) @ self.last + self.noise * gains.log().sum()
        late = levels - (shifts.square() / gains).sum(1) / 2
        leaving = self.mixed(1, shifts @ self.frame.T, levels, gains)
        return traces / 2 + leaving - self.mixed(-1, shifts / gains @ self.unframe, late, gains)


@torch.enable_grad()
def improved(descent: Descent, steps: int) -> tuple[MixturePotential, float]:
    """The potential after so many steps of L-BFGS on all points, and the nats that they gained.

    L-BFGS decides on the CPU, so a GPU is waited for once for each value of the loss.
    """
    seen: list[float] = []
    units = descent.units
    free = torch.zeros(sum(map(torch.numel, units)), dtype=units[0].dtype, device="cpu")
    optimiser = torch.optim.LBFGS(
        [free], max_iter=steps, tolerance_change=_STILL, line_search_fn="strong_wolfe"
    )

    def shaped(flat: Tensor) -> list[Tensor]:
        pieces = flat.split([unit.numel() for unit in units])
        return [piece.view_as(unit) for piece, unit in zip(pieces, units, strict=True)]

    def closure() -> Tensor:
        value = descent.loss(shaped(there := constant(free, units[0]).detach().requires_grad_()))
        both = torch.cat([value.detach()[None], *torch.autograd.grad(value, there)]).cpu()
        seen.append(both[0].item())
        free.grad = both[1:]
        return both[0]

    optimiser.step(closure)
    gains, shifts, levels = descent.parts(shaped(constant(free, units[0])))
    slope, shifts = descent.frame * gains @ descent.frame.T, shifts @ descent.frame.T
    potential = MixturePotential((slope + slope.T) / 2, shifts, levels - levels.mean())
    return potential, seen[0] - min(seen)
