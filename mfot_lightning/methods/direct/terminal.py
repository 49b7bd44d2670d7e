"""The direct method's terminal penalty, and the multiplier that removes its bias."""

import torch
from torch import Tensor, nn

from mfot_lightning.numerics import derivatives, memory, sampling, transport
from mfot_lightning.numerics.linalg import constant, identity
from mfot_lightning.numerics.ranks import ALONE, Ranks
from mfot_lightning.problem import Distribution, Problem, scales
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.growth import StatedGrowth
from mfot_lightning.problem.scales import Scales

#: The most bumps, and the most for each dimension. More would each see too few particles.
_CENTRES, _CENTRES_PER_DIM = 96, 32
#: A bump reaches to this neighbour, so that bumps overlap; and at least the spread over this.
_NEIGHBOUR, _NARROWEST = 5, 20
#: Points of the target that fix the bumps' means and their metric.
_SAMPLE = 2**13
#: The share of its diagonal that is added to that metric, lest sampling error be magnified.
_RIDGE = 0.03
#: Noise makes some targets unreachable in their fine detail; a leak keeps the pull finite.
_LEAK, _COVARIANCE_LEAK = 0.005, 0.005 / 30
#: No direction counts as narrower than the mean variance over this: a target may be flat.
_FLATTEST = 100
#: Particles in one Sinkhorn problem, whose cost is quadratic in them. Fewer bias it, but up to this
#: dimension a multiplier's features see that bias, and remove it.
_BLOCK, _SMALL_BLOCK, _SMALL_BLOCK_DIM = 256, 64, 3
#: The step of a central difference, as a share of the horizon.
_NUDGE = 1e-4


@torch.enable_grad()
def _dearness(problem: Problem, t: Tensor, crowd: ParticleCrowd, v: Tensor) -> Tensor:
    """For each agent (n, 1), the cost's slope along v, over what `Scales` takes it to be."""
    units, v = scales.measure(problem), derivatives.tracked(v)
    slope = derivatives.gradient(problem.running_cost(t, crowd.x, v, crowd), v)
    usual = 2 * units.cost / problem.horizon * (v / constant(units.control, v)).square()
    ratio = (slope * v).sum(-1, keepdim=True) / usual.sum(-1, keepdim=True)
    return ratio.detach().nan_to_num(1, 1, 1)


class TerminalGap(nn.Module):
    """How far a sample is from the target, in units where a shift y costs about |y|^2.

    A coordinate that is far narrower than the others counts for more, or it would not be seen.

    `features` is the gap in the mean, the covariance and a set of Gaussian bumps, each scaled so
    that its squared norm is close to the part of W2^2 that it sees. Unlike W2 it is linear in the
    law, so it can carry a Lagrange multiplier. With growth, the last is the gap in the total mass.
    """

    origin: Tensor
    unit: Tensor
    axes: Tensor
    second_moment: Tensor
    pair_scale: Tensor
    centres: Tensor
    widths: Tensor
    bump_mean: Tensor
    whitening: Tensor
    overlap: Tensor
    multiplier: Tensor
    leak: Tensor

    def __init__(
        self,
        target: Distribution,
        units: Scales,
        multiplier: bool = True,
        growth: StatedGrowth | None = None,
    ) -> None:
        super().__init__()
        self.folds = growth.folds if growth else 0.0
        self.fold_scale = (growth.R / units.horizon / units.cost) ** 0.5 if growth else 0.0
        self.block = _SMALL_BLOCK if multiplier and target.dim <= _SMALL_BLOCK_DIM else _BLOCK
        size = 24 * _CENTRES * target.dim**2
        memory.require(size, f"The terminal penalty in {target.dim}-D", "fewer coordinates")
        mean, cov = target.moments()
        self.register_buffer("origin", mean)
        self.register_buffer("unit", units.move)
        floor = (units.deviations[1] / self.unit).square().mean().item()
        #: The target's root mean square radius.
        self.spread = (floor * len(mean)) ** 0.5
        variances, axes = torch.linalg.eigh(cov / self.unit / self.unit[:, None])
        self.register_buffer("axes", axes)
        self.register_buffer("second_moment", variances.diag())
        variances = variances.clamp_min(floor / _FLATTEST)
        self.register_buffer("pair_scale", (2 * (variances + variances[:, None])) ** -0.5)
        self._place_bumps(target)
        d, bumps = len(mean), len(self.centres)
        leaks = [0.0] * d + [_COVARIANCE_LEAK] * (d * d) + [_LEAK] * bumps + [0.0] * bool(growth)
        self.register_buffer("multiplier", mean.new_zeros(len(leaks)))
        self.register_buffer("leak", mean.new_tensor(leaks))

    def _place_bumps(self, target: Distribution) -> None:
        rng = sampling.generator(0)
        centres = self.rescale(
            target.even_sample(min(_CENTRES, _CENTRES_PER_DIM * len(self.origin)), rng)
        )
        nearby = torch.cdist(centres, centres).kthvalue(_NEIGHBOUR, -1).values
        self.register_buffer("centres", centres)
        self.register_buffer("widths", nearby.clamp_min(self.spread / _NARROWEST))
        y = self.rescale(target.even_sample(_SAMPLE, rng))
        bumps = self._bumps(y)
        self.register_buffer("bump_mean", bumps.mean(0))
        # The Gram matrix of the bumps' gradients is the metric of W2 near the target.
        slopes, along = bumps / self.widths**2, y @ centres.T
        cross = (slopes * along).T @ slopes
        gram = (slopes * y.square().sum(1, keepdim=True)).T @ slopes - cross - cross.T
        gram = (gram + slopes.T @ slopes * (centres @ centres.T)) / len(y)
        ridge = _RIDGE * gram.diagonal().diag() + 1e-6 * identity(len(gram), gram) / self.spread**2
        # Remove what the moments already see, so that each part of the gap has one multiplier.
        turned, overlap = y @ self.axes, []
        for slope, centre in zip(slopes.T, centres @ self.axes, strict=True):
            gradient = slope[:, None] * (centre - turned) / len(y)
            cross = gradient.T @ turned
            pairs = (cross + cross.T) * self.pair_scale
            overlap.append(torch.cat([self.axes @ gradient.sum(0), pairs.flatten()]))
        self.register_buffer("overlap", torch.stack(overlap, 1), persistent=False)
        values, vectors = torch.linalg.eigh(gram - self.overlap.T @ self.overlap)
        gram = (vectors * values.clamp_min(0)) @ vectors.T + bumps.T.cov() / self.spread**2 + ridge
        self.register_buffer("whitening", torch.linalg.inv(torch.linalg.cholesky(gram)).T)

    def _bumps(self, y: Tensor) -> Tensor:
        squares = y.square().sum(-1, keepdim=True) - 2 * y @ self.centres.T
        squares = squares + self.centres.square().sum(-1)
        return (squares / (-2 * self.widths**2)).clamp_min(-60).exp()

    def rescale(self, x: Tensor) -> Tensor:
        return (x - self.origin) / self.unit

    def squared_distance(
        self,
        x: Tensor,
        target: Tensor,
        alpha: float,
        dtype: torch.dtype,
        ranks: Ranks = ALONE,
        masses: Tensor | None = None,
    ) -> Tensor:
        """The Sinkhorn estimate of W2^2; alpha is relative to the target's variance."""
        x, target = (self.rescale(z).div(self.spread).to(dtype) for z in (x, target))
        squared = transport.sinkhorn_divergence(x, target, alpha, self.block, ranks, masses)
        squared = squared.double() * self.spread**2
        return squared if masses is None else squared + self._mass_gap(masses).square()

    def _mass_gap(self, masses: Tensor) -> Tensor:
        return self.fold_scale * (masses.mean(-1).log() - self.folds)

    def features(self, x: Tensor, groups: int = 2, masses: Tensor | None = None) -> Tensor:
        """The gaps (groups, features) of the independent, equal parts of a sample (n, d)."""
        n = len(x) // groups * groups
        y = self.rescale(x[:n]).unflatten(0, (groups, -1))
        w = torch.ones_like(y[..., :1]) if masses is None else masses[:n].view(groups, -1, 1)
        shares = w / w.sum(1, keepdim=True)
        mean = (shares * y).sum(1)
        turned = (y - mean[:, None]) @ self.axes
        cov = (turned.mT @ (shares * turned) - self.second_moment) * self.pair_scale
        moments = torch.cat([mean, cov.flatten(1)], 1)
        bumps = (shares.mT @ self._bumps(y))[:, 0] - self.bump_mean - moments @ self.overlap
        total = [] if masses is None else [self._mass_gap(w[..., 0])[:, None]]
        return torch.cat([moments, bumps @ self.whitening, *total], 1)

    @torch.no_grad()
    def balance(
        self,
        problem: Problem,
        final: Tensor,
        v: Tensor,
        masses: Tensor | None = None,
        rates: Tensor | None = None,
    ) -> None:
        """Set the multiplier for which the last controls v are optimal, as far as features show.

        The features' gradients are about orthonormal, and the cost's slope is twice the push: how
        far v would move the final points, if held over the horizon, times how much
        dearer moving is there than usual, as in a dense crowd. Growth `rates` push the masses.
        """
        t, crowd = final.new_full((), problem.horizon), ParticleCrowd(final)
        steered, free = (problem.drift(t, final, each, crowd) for each in (v, 0 * v))
        push = problem.horizon * (steered - free) * _dearness(problem, t, crowd, v)

        def nudged(step: float) -> Tensor:
            grown = None
            if problem.growth and masses is not None and rates is not None:
                grown = masses * (step * t * (rates - problem.growth.prior_at(t, final))).exp()
            return self.features(final + step * push, 1, grown)[0]

        self.multiplier.copy_((nudged(-_NUDGE) - nudged(_NUDGE)) / _NUDGE)

    @torch.no_grad()
    def ascend(self, gap: Tensor, weight: float, rate: float) -> None:
        """One step of the method of multipliers, for the penalty `weight` |gap|^2."""
        self.multiplier += rate * (2 * weight * gap - self.leak * self.multiplier)


class NoGap(nn.Module):
    """Stands for a `TerminalGap` where there is no target, and so nothing to miss."""

    spread = 1.0
    multiplier: Tensor

    def __init__(self, units: Scales) -> None:
        super().__init__()
        self.register_buffer("multiplier", units.reach.new_zeros(1), persistent=False)

    def squared_distance(self, x: Tensor, *_: object) -> Tensor:
        return x.new_zeros(())

    def features(self, x: Tensor, groups: int = 2, masses: Tensor | None = None) -> Tensor:
        return x.new_zeros(groups, 1)

    def balance(self, *_: object) -> None:
        """There is no multiplier to set."""

    def ascend(self, *_: object) -> None:
        """There is no multiplier to move."""


def gap_to(problem: Problem, units: Scales, multiplier: bool) -> TerminalGap | NoGap:
    law = problem.target
    return NoGap(units) if law is None else TerminalGap(law, units, multiplier, problem.growth)
