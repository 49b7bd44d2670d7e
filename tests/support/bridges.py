"""Bridges whose answers are known, and small data sets."""

import torch

import mfot_lightning as mfot
from mfot_lightning.numerics import sampling


def solved(problem, method="bridge", **options):
    return mfot.solve(problem, method, progress=False, **options)


def normal(*shape, key=0):
    return sampling.normal(shape, sampling.generator(key))


def two_modes(n, key=0):
    """Points (n, 1) about -1 and 1, three tenths of them about the first."""
    return torch.where(torch.arange(n)[:, None] < 0.3 * n, -1.0, 1.0) + 0.15 * normal(n, 1, key=key)


def split(sigma=0.5):
    target = mfot.GaussianMixture([0.3, 0.7], [[-1.0], [1.0]], 0.04)
    return mfot.Problem(mfot.Gaussian([0.0], 0.25), target, mfot.LinearDynamics(sigma=sigma))


def covariance(first, last, noise):
    """Cov(X(0), X(T)) of the bridge on a line, from the variances of its ends and of the noise."""
    return (first * last + noise**2 / 4) ** 0.5 - noise / 2


def through_gaussians(sigma=0.4, cost=None):
    """Out to 2 by the time 0.5, and back to 1 by the time 2."""
    laws = {0: ([0.0], 0.3), 0.5: ([2.0], 0.1), 2: ([1.0], 0.5)}
    return mfot.Problem.from_snapshots(
        {t: mfot.Gaussian(*law) for t, law in laws.items()},
        dynamics=mfot.LinearDynamics(sigma=sigma),
        cost=cost,
    )
