"""The direct method's periodic check of its own control, which drives all its decisions."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mfot_lightning.data.particles import ParticleBatch, draw_particles
from mfot_lightning.methods.direct.particles import Rollout
from mfot_lightning.methods.direct.terminal import NoGap, TerminalGap
from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem

#: Four times a default batch, in independent groups whose spread shows the sampling error.
PARTICLES, _GROUPS = 2048, 8
#: A gap counts beyond this many times its variance, and a change in cost beyond so many errors.
_VARIANCES, _ERRORS = 1.5, 2
#: A problem may cost nothing at all, so its size is at least this.
_LEAST_SIZE = 1e-3
#: The report allows several times more in the final law than in the cost, and so does the grid.
_LAW_PER_COST = 4
#: Closing a gap costs 2 sqrt(cost) times its size, or several times that in noise.
_PRICE_OF_MISS = 10
#: A later control is preferred unless it scores worse by this share of the size, which noise can't.
_SLACK = 0.1
#: A run has settled if its best score falls by under this share of the size over so many checks.
_STEADY, _CHECKS = 0.05, 3


@dataclass
class Measured:
    """What the last check left for the iterations after it.

    Attributes:
        bandwidths: those of the density estimate, at each time.
        distance: the gap to the target, relative to the target's spread.
        batch_noise: the distance that sampling error alone gives one training batch.
        worst_noise: the same in the one direction where it is largest, such as a mode's share.
        level: the `Findings.cost` of the best control.
        scores: the best score after each of the last checks.
    """

    bandwidths: Tensor | None = None
    distance: float = math.inf
    batch_noise: float = 0.0
    worst_noise: float = 0.0
    level: float = 0.0
    scores: list[float] = field(default_factory=list)

    def has_settled(self, best_score: float, size: float) -> bool:
        """Note the best score so far, and say whether the last checks have left it about alone."""
        self.scores = [*self.scores[1 - _CHECKS :], best_score]
        return len(self.scores) == _CHECKS and self.scores[0] - best_score < _STEADY * size


@dataclass(frozen=True)
class Findings:
    """In rescaled units.

    Attributes:
        cost: in a game, that is no measure of progress. There it is the best control's, less what
            this one saves on it in its own crowd.
        size: the absolute sum of the cost's terms.
        miss: the norm of the gap to the target.
        noise: the sampling error of the gap of a single particle.
        worst_noise: that error along the direction in which it is largest.
        gap_price: the multiplier times the gap.
        grid_error: what halving the time step changes, relative to the size or the target's spread.
    """

    cost: float
    size: float
    miss: float
    noise: float
    worst_noise: float
    gap_price: float
    grid_error: float

    @property
    def score(self) -> float:
        """About what this control would cost if it were made to arrive.

        The last term keeps a control that does nothing, and so has no size, from being the best.
        """
        return self.cost + _PRICE_OF_MISS * self.size**0.5 * self.miss + self.miss**2

    @property
    def slack(self) -> float:
        return _SLACK * self.size


def population(problem: Problem, steps: int, seed: int, ranks: Ranks) -> ParticleBatch:
    """The same particles at every check."""
    n, rng = 2 * PARTICLES // _GROUPS, sampling.generator(seed, -1)
    pairs = [
        draw_particles(problem, n + -n % (2 * ranks.size), steps, rng) for _ in range(_GROUPS // 2)
    ]
    start, noise = torch.cat([p.start for p in pairs]), torch.cat([p.noise for p in pairs], 1)
    return ParticleBatch(start, noise, start, 0.0).share(ranks)


def coarsened(batch: ParticleBatch, steps: int) -> ParticleBatch:
    lengths = batch.noise.new_ones(len(batch.noise))
    return replace(batch, noise=sde.merged_noise(batch.noise, lengths, len(lengths) // steps))


def _significant_norm(values: Tensor) -> Tensor:
    """The norm of the mean of (groups, k), less what sampling error could explain."""
    mean, variance = values.mean(0), values.var(0).sum() / len(values)
    return (mean.square().sum() - _VARIANCES * variance).clamp_min(0).sqrt()


def compare(
    fine: Rollout, coarse: Rollout, gap: TerminalGap | NoGap, unit: float, ranks: Ranks
) -> list[Tensor]:
    """The fields of `Findings`, in their order."""
    costs = ranks.gather(fine.costs, 1) / unit
    change = (costs - ranks.gather(coarse.costs, 1) / unit).unflatten(1, (_GROUPS, -1)).mean(2)
    if not isinstance(gap, NoGap):  # at a free end, only each term shows that the final law moves
        change = change.sum(0, keepdim=True)
    size = costs.mean(1).abs().sum() + _LEAST_SIZE
    gaps = gap.features(fine.final, _GROUPS, fine.masses)
    moved = (
        _significant_norm(gaps - gap.features(coarse.final, _GROUPS, coarse.masses)) / gap.spread
    )
    cost_moved = (change.mean(1).abs() - _ERRORS * change.std(1) / _GROUPS**0.5).max() / size
    variances = torch.linalg.svdvals((gaps - gaps.mean(0)).nan_to_num(0, 0, 0)).square()
    variances = variances * len(fine.final) / _GROUPS / (_GROUPS - 1)
    # Noise that is spread over many directions raises the variance along each of these alike.
    worst = variances[0] - variances[1:].sum() / (_GROUPS - 2)
    noise = variances.sum().sqrt(), worst.clamp_min(0).sqrt()
    grid_error = torch.maximum(cost_moved, moved / _LAW_PER_COST)
    price = gap.multiplier @ gaps.mean(0)
    return [costs.mean(1).sum(), size, _significant_norm(gaps), *noise, price, grid_error]
