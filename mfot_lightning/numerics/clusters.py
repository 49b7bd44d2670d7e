"""Describe a cloud by cells, or by a Gaussian mixture whose size held-out points choose."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import identity, mean_and_covariance

#: Iterations of k-means and of EM. More would polish a fit that only has to be roughly right.
_LLOYD, _EM = 6, 8
#: EM ends sooner once this share of the points changes component.
_STILL = 0.005
#: The most components, and the fewest points for each.
MOST, _POINTS_EACH = 32, 48
#: No component is narrower than this share of the whole cloud's variance.
_NARROWEST = 1e-6
#: Twice the components must gain this many nats on held-out points.
_GAIN = 1e-3
#: The points in each ball that tests a fit. Fewer are noisy, and more blur.
_BALL = 16
#: In a distance, no column counts as narrower than the widest over this.
_TAME = 4


def tame_units(deviations: Tensor) -> Tensor:
    """A unit (d,) for each column, in which wide ones lead and a narrow one is still seen."""
    widest = deviations.max()
    return (_TAME * deviations).clamp_max(widest).where(deviations > 0, widest + (widest == 0))


def centres(x: Tensor, k: int, rng: torch.Generator) -> Tensor:
    """k-means centres (k, d), from the greedy k-means++ start."""
    chosen, far = [x[0]], (x - x[0]).square().sum(-1)
    for _ in range(k - 1):
        tried = x[torch.multinomial(far + 1e-300, 3, True, generator=rng)]
        options = torch.minimum(torch.cdist(tried, x).square(), far)
        best = options.sum(1).argmin()
        chosen, far = [*chosen, tried[best]], options[best]
    means = torch.stack(chosen)
    for _ in range(_LLOYD):
        cell = torch.cdist(x, means).argmin(1)
        counts = cell.bincount(minlength=k)[:, None]
        sums = torch.zeros_like(means).index_add(0, cell, x)
        means = torch.where(counts > 0, sums / counts.clamp_min(1), means)
    return means


@dataclass(frozen=True)
class Mixture:
    """`weights` (k,), `means` (k, d), and the Cholesky `factors` (k, d, d) of the covariances."""

    weights: Tensor
    means: Tensor
    factors: Tensor

    def joint(self, x: Tensor) -> Tensor:
        """log (k, n) of each component's weight times its density."""
        inverse = torch.linalg.solve_triangular(self.factors, identity(x.shape[1], x), upper=False)
        white = (x - self.means[:, None]) @ inverse.mT
        prior = self.weights.log() - self.factors.diagonal(dim1=1, dim2=2).log().sum(1)
        constant = x.shape[1] * math.log(2 * math.pi) / 2
        return (prior - constant)[:, None] - torch.einsum("knd,knd->kn", white, white) / 2

    def log_density(self, x: Tensor) -> Tensor:
        return self.joint(x).logsumexp(0)

    def sample(self, n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """Stratified points (n, d), and the component (n,) of each."""
        z = sampling.matched_normal(n, 1 + self.means.shape[1], rng)
        level = torch.special.ndtr(z[:, 0].contiguous())
        which = torch.searchsorted(self.weights.cumsum(0)[:-1], level)
        x = torch.empty_like(z[:, 1:])
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            x[which == k] = mean + z[which == k, 1:] @ factor.T
        return x, which


def _shares(mixture: Mixture, x: Tensor) -> Tensor:
    joint = mixture.joint(x)  # the clamp keeps exp away from slow denormal results
    return (joint - joint.amax(0)).clamp_min(-60).softmax(0)


def _variances(x: Tensor) -> Tensor:
    variance = x.var(0, correction=0)
    return variance + 1e-24 * (variance.max() + x.mean(0).square()) + 1e-200


def _improved(x: Tensor, shares: Tensor) -> Mixture:
    """By EM. Each covariance is drawn towards the common one by a point for each of its entries."""
    (n, d), cov = x.shape, mean_and_covariance(x)[1]
    floor, prior = _NARROWEST * (cov + _NARROWEST * _variances(x).diag()), d * (d + 1) / 2
    for _ in range(_EM):
        counts = shares.sum(1) + 1e-9
        means, covs = mean_and_covariance(x, shares / counts[:, None])
        sums = counts[:, None, None] * covs
        covs = (sums + prior * sums.sum(0) / n) / (counts + prior)[:, None, None]
        mixture = Mixture(counts / counts.sum(), means, torch.linalg.cholesky_ex(covs + floor).L)
        before, shares = shares, _shares(mixture, x)
        if (shares - before).abs().sum() < _STILL * n:
            break
    return mixture


def _fit(x: Tensor, k: int, rng: torch.Generator) -> Mixture:
    z = (x - x.mean(0)) / _variances(x).sqrt()
    cell = torch.cdist(centres(z, k, rng), z).argmin(0)
    return _improved(x, torch.nn.functional.one_hot(cell, k).T.to(x))


def best_fit(x: Tensor, rng: torch.Generator, near: int = 1) -> tuple[Mixture, float]:
    """A fit to points in two independent halves, and the nats by which it flatters them.

    Its size is the power of two, from about `near`, for which one half best predicts the other.
    """
    (first, held), k = x.chunk(2), max(1, near // 2)
    fits: list[tuple[float, float, Mixture]] = []
    while not fits or k <= min(MOST, len(first) // _POINTS_EACH):
        mixture = _fit(first, k, rng)
        score = mixture.log_density(held).mean().nan_to_num(-math.inf).item()
        fits.append((score - _GAIN * math.log2(k), score, mixture))
        if k > near and fits[-1][0] < max(fit[0] for fit in fits):
            break
        k *= 2
    _, score, mixture = max(fits, key=lambda fit: fit[0])
    # Half of the gap is flattery, and twice the points halve that.
    return _improved(x, _shares(mixture, x)), (mixture.log_density(first).mean().item() - score) / 4


def divergence(x: Tensor, mixture: Mixture, rng: torch.Generator) -> float:
    """About KL(m, mixture), for points of m in two independent halves.

    It is half of chi squared, from counts in small balls. Each half is compared with a sample of
    its own, and the two differences are multiplied, so that sampling error adds no bias.
    """
    common = torch.einsum("k,kij,klj->il", mixture.weights, mixture.factors, mixture.factors)
    white, origin = torch.linalg.inv(torch.linalg.cholesky_ex(common).L).T, x.mean(0)
    n = len(x) // 2
    drawn = [mixture.sample(size, rng)[0] for size in (n // 4, n, n, n)]
    middles, ruler, *rest = (((z - origin) @ white).float() for z in (*drawn, *x.chunk(2)))
    radii = torch.cdist(middles, ruler).topk(_BALL, largest=False).values[:, -1:]
    a, b, first, second = ((torch.cdist(middles, z) < radii).sum(1) / _BALL for z in rest)
    return ((first - a) * (second - b)).mean().item() / 2
