"""Fit a Gaussian mixture to points, and pair the components of two mixtures."""

import math

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import constant, identity, mean_and_covariance

Mixture = tuple[Tensor, Tensor, Tensor]
#: The rounds of expectation and maximisation that take a good guess to its points.
_ROUNDS = 3


def _expectation_maximisation(z: Tensor, k: int, floor: float) -> tuple[Mixture, float]:
    rng = sampling.generator(k)
    means = z[:1]
    for _ in range(k - 1):  # k-means++ seeding
        far = torch.cdist(z, means).amin(1).square() + 1e-12
        means = torch.cat([means, z[torch.multinomial(far, 1, generator=rng)]])
    shares = (-10 * torch.cdist(means, z).square()).softmax(0) + 1e-12
    for _ in range(1 if k == 1 else 60):
        weights = shares.mean(1)
        means, covs = mean_and_covariance(z, shares / shares.sum(1, keepdim=True))
        covs = covs + floor * identity(z.shape[1], z)
        factors = torch.linalg.cholesky(covs)
        white = (z - means[:, None]) @ torch.linalg.inv(factors).mT
        prior = weights.log() - factors.diagonal(dim1=1, dim2=2).log().sum(1)
        joint = prior[:, None] - white.square().sum(-1) / 2
        shares = joint.softmax(0) + 1e-12
    return (weights / weights.sum(), means, covs), joint.logsumexp(0).sum().item()


def fit(x: Tensor, deviations: Tensor, distinct: int) -> Mixture:
    """Weights, means and covariances of up to 8 components, chosen by the Bayesian criterion.

    `deviations` (d,) are positive scales, and `distinct` is how many of the points differ.
    """
    centre, d = x.mean(0), x.shape[1]
    z, size = (x - centre) / deviations, (d + 1) * (d + 2) / 2
    best, best_score = None, -math.inf
    for k in (1, 2, 3, 5, 8):
        if k > 1 and 10 * k * size > distinct:
            break
        mixture, likelihood = _expectation_maximisation(z, k, 1e-3 if distinct > 10 * d else 0.1)
        score = likelihood * distinct / len(x) - k * size * math.log(distinct) / 2
        if best is None or score > best_score:
            best, best_score = mixture, score
    assert best is not None
    return best[0], centre + best[1] * deviations, best[2] * deviations * deviations[:, None]


def log_density_near(guess: Mixture, x: Tensor) -> Tensor:
    """log m (n,) at a sample's own points (n, d), under a mixture that is fitted from `guess`.

    Each component has its own variances. They share one correlation matrix, since one may hold
    fewer points than there are dimensions.
    """
    weights, centres, covs = (constant(each, x) for each in guess)
    prior = covs.diagonal(0, 1, 2)
    levels = weights.log() - prior.log().sum(1) / 2
    joint = levels[:, None] - ((x - centres[:, None]).square() / prior[:, None]).sum(-1) / 2
    for _ in range(_ROUNDS):
        shares = joint.detach().softmax(0)
        counts = shares.sum(1, keepdim=True) + 1  # one point more keeps an empty one at its guess
        offsets = x - ((shares @ x + centres) / counts)[:, None]
        variances = ((shares[..., None] * offsets.square()).sum(1) + prior) / counts
        z = offsets / variances.sqrt()[:, None]
        pooled = (shares[..., None] * z).flatten(0, 1).T @ z.flatten(0, 1)
        factor = torch.linalg.cholesky_ex((pooled + identity(x.shape[1], x)) / len(x)).L
        z = torch.linalg.solve_triangular(factor.T, z, upper=True, left=False)
        levels = (counts / counts.sum()).log() - variances.log().sum(1, keepdim=True) / 2
        joint = levels - z.square().sum(-1) / 2 - factor.diagonal().log().sum()
    return joint.logsumexp(0) - x.shape[1] * math.log(2 * math.pi) / 2


def pair(first: Mixture, second: Mixture, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Indices (i, j) and weights of an optimal transport plan between the components' means."""
    a, b = len(first[0]), len(second[0])
    cost = ((first[1][:, None] - second[1]) / unit).square().sum(-1)
    sums = np.vstack([np.kron(np.eye(a), np.ones(b)), np.kron(np.ones(a), np.eye(b))])
    masses = torch.cat([first[0], second[0]]).numpy()
    solved = linprog(cost.flatten().numpy(), A_eq=sums[:-1], b_eq=masses[:-1], method="highs-ds")
    plan = torch.from_numpy(solved.x).view(a, b)
    i, j = (plan > 1e-9).nonzero().unbind(1)
    return i, j, plan[i, j] / plan[i, j].sum()
