"""Gaussian mixtures that are fitted to points, by expectation and maximisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics import clusters, sampling
from mfot_lightning.numerics.linalg import constant, identity, mean_and_covariance

#: The rounds of EM: from a good guess, for a fit that need only be roughly right, and for an end.
_FROM_GUESS, _ROUGH, _THOROUGH = 3, 8, 60
#: A rough fit ends sooner once this share of the points changes component.
_STILL = 0.005
#: The most components, and the fewest points for each.
MOST, _POINTS_EACH = 32, 48
#: No component is narrower than this share of the whole cloud's variance.
_NARROWEST = 1e-6
#: Twice the components must gain this many nats on held-out points.
_GAIN = 1e-3
#: The points in each ball that tests a fit. Fewer are noisy, and more blur.
_BALL = 16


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


def _expectation_maximisation(
    x: Tensor, shares: Tensor, maximise: Callable[[Tensor], Mixture], rounds: int, still: float = 0
) -> Mixture:
    """From each component's `shares` (k, n) of the points, until under `still` of them move."""
    for _ in range(rounds - 1):
        mixture = maximise(shares)
        before, shares = shares, _shares(mixture, x).detach()
        if still and (shares - before).abs().sum() < still * len(x):
            return mixture
    return maximise(shares)


def _with_full_covariances(x: Tensor, floor: Tensor) -> Callable[[Tensor], Mixture]:
    """Each covariance is drawn towards the common one by a point for each of its entries."""
    n, prior = len(x), x.shape[1] * (x.shape[1] + 1) / 2

    def maximise(shares: Tensor) -> Mixture:
        counts = shares.sum(1) + 1e-9
        means, covs = mean_and_covariance(x, shares / counts[:, None])
        sums = counts[:, None, None] * covs
        covs = (sums + prior * sums.sum(0) / n) / (counts + prior)[:, None, None]
        return Mixture(counts / counts.sum(), means, torch.linalg.cholesky_ex(covs + floor).L)

    return maximise


def _cells(x: Tensor, k: int, rng: torch.Generator) -> Tensor:
    """Shares (k, n) to start from.

    Among many coordinates, k-means may as well halve one that is Gaussian as part two modes. So a
    coordinate counts for more as its kurtosis falls under a Gaussian's 3, towards two points' 1.
    """
    z = (x - x.mean(0)) / _variances(x).sqrt()
    z = z * (3 / z.pow(4).mean(0).clamp(1, 3))
    cell = torch.cdist(clusters.centres(z, k, rng), z).argmin(0)
    return torch.nn.functional.one_hot(cell, k).T.to(x)


def _improved(x: Tensor, shares: Tensor) -> Mixture:
    floor = _NARROWEST * (mean_and_covariance(x)[1] + _NARROWEST * _variances(x).diag())
    return _expectation_maximisation(x, shares, _with_full_covariances(x, floor), _ROUGH, _STILL)


def fit(x: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights, means and covariances of up to 8 components, chosen by the Bayesian criterion.

    `deviations` (d,) are positive scales, beside which no component is very narrow.
    """
    d, distinct = x.shape[1], len(x.unique(dim=0))
    floor = (1e-3 if distinct > 10 * d else 0.1) * deviations.square().diag()
    maximise, size, fits = _with_full_covariances(x, floor), (d + 1) * (d + 2) / 2, []
    for k in (k for k in (1, 2, 3, 5, 8) if k == 1 or 10 * k * size <= distinct):
        shares = _cells(x, k, sampling.generator(k))
        mixture = _expectation_maximisation(x, shares, maximise, _THOROUGH if k > 1 else 1)
        likelihood = mixture.log_density(x).mean().item() * distinct
        fits.append((likelihood - k * size * math.log(distinct) / 2, mixture))
    best = max(fits, key=lambda each: each[0])[1]
    return best.weights, best.means, best.factors @ best.factors.mT


def log_density_near(guess: tuple[Tensor, Tensor, Tensor], x: Tensor) -> Tensor:
    """log m (n,) at a sample's own points (n, d), under a mixture that is fitted from `guess`.

    Each component has its own variances. They share one correlation matrix, since one may hold
    fewer points than there are dimensions.
    """
    weights, centres, covs = (constant(each, x) for each in guess)
    prior = covs.diagonal(0, 1, 2)

    def maximise(shares: Tensor) -> Mixture:
        counts = shares.sum(1, keepdim=True) + 1  # one point more keeps an empty one at its guess
        offsets = x - (means := (shares @ x + centres) / counts)[:, None]
        widths = (((shares[..., None] * offsets.square()).sum(1) + prior) / counts).sqrt()
        z = offsets / widths[:, None]
        pooled = (shares[..., None] * z).flatten(0, 1).T @ z.flatten(0, 1)
        factor = torch.linalg.cholesky_ex((pooled + identity(x.shape[1], x)) / len(x)).L
        return Mixture(counts[:, 0] / counts.sum(), means, widths[..., None] * factor)

    shares = _shares(Mixture(weights, centres, prior.sqrt().diag_embed()), x.detach())
    return _expectation_maximisation(x, shares, maximise, _FROM_GUESS).log_density(x)


def best_fit(x: Tensor, rng: torch.Generator, near: int = 1) -> tuple[Mixture, float]:
    """A fit to points in two independent halves, and its optimism on them, in nats.

    Its size is the power of two, from about `near`, for which one half best predicts the other.
    """
    (first, held), k = x.chunk(2), max(1, near // 2)
    fits: list[tuple[float, float, Mixture]] = []
    while not fits or k <= min(MOST, len(first) // _POINTS_EACH):
        mixture = _improved(first, _cells(first, k, rng))
        score = mixture.log_density(held).mean().nan_to_num(-math.inf).item()
        fits.append((score - _GAIN * math.log2(k), score, mixture))
        if k > near and fits[-1][0] < max(fit[0] for fit in fits):
            break
        k *= 2
    _, score, mixture = max(fits, key=lambda fit: fit[0])
    # Half of the gap is optimism, and twice the points halve that.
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
