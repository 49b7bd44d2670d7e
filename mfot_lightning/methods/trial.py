"""The direct method's periodic check of its own control, which drives all its decisions."""

from dataclasses import replace

import torch
from torch import Tensor

from mfot_lightning.data.particles import ParticleBatch, draw_particles
from mfot_lightning.methods.particles import Run
from mfot_lightning.methods.terminal import TerminalGap
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem

PARTICLES, _GROUPS = 2048, 8


def population(problem: Problem, steps: int, seed: int, ranks: Ranks) -> ParticleBatch:
    """The same particles at every check, in independent groups whose spread shows the noise."""
    n, rng = 2 * PARTICLES // _GROUPS, sampling.generator(seed, -1)
    pairs = [
        draw_particles(problem, n + -n % (2 * ranks.size), steps, rng) for _ in range(_GROUPS // 2)
    ]
    start, noise = torch.cat([p.start for p in pairs]), torch.cat([p.noise for p in pairs], 1)
    return ParticleBatch(start, noise, start, 0.0).share(ranks)


def coarsened(batch: ParticleBatch) -> ParticleBatch:
    return replace(batch, noise=(batch.noise[0::2] + batch.noise[1::2]) / 2**0.5)


def _significant_norm(values: Tensor) -> Tensor:
    """The norm of the mean of (groups, k), less what sampling error could explain."""
    mean, variance = values.mean(0), values.var(0).sum() / len(values)
    return (mean.square().sum() - 1.5 * variance).clamp_min(0).sqrt()


def figures(fine: Run, coarse: Run, gap: TerminalGap, unit: float, ranks: Ranks) -> list[Tensor]:
    """In rescaled units: the cost, its size, the gap's norm, noise and price, the grid's error.

    The size is the absolute sum of the terms, and the grid's error is relative to it and to the
    target's spread. The noise is the sampling error of the gap of a single particle.
    """
    costs = ranks.gather(fine.costs, 1) / unit
    change = (costs - ranks.gather(coarse.costs, 1) / unit).sum(0).view(_GROUPS, -1).mean(1)
    size = costs.mean(1).abs().sum() + 1e-3  # a problem may cost nothing at all
    gaps = gap.features(fine.final, _GROUPS)
    moved = _significant_norm(gaps - gap.features(coarse.final, _GROUPS)) / gap.spread
    cost_moved = (change.mean().abs() - 2 * change.std() / _GROUPS**0.5) / size
    noise = (gaps.var(0).sum() * len(fine.final) / _GROUPS).sqrt()
    priced = gap.multiplier @ gaps.mean(0)
    return [
        costs.mean(1).sum(),
        size,
        _significant_norm(gaps),
        noise,
        priced,
        torch.maximum(cost_moved, moved / 4),
    ]
