"""Whether the final population is the target, beyond what sampling explains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.evaluation.metrics import DensityError, wasserstein
from mfot_lightning.numerics import clusters, kde, mixtures, sampling
from mfot_lightning.numerics.linalg import identity, mean_and_covariance
from mfot_lightning.problem import Distribution, Problem, Samples, scales
from mfot_lightning.problem.laws.samples import ENOUGH, effective_points
from mfot_lightning.simulation.masses import resampled, worth
from mfot_lightning.simulation.simulator import RUN_AWAY

#: A miss under this share of the target's deviation is accepted, on top of sampling error.
TOLERANCE = 0.08
#: Sampling error is taken from so many pairs of samples, and allowed so many times over.
_PAIRS, _FLOORS = 8, 1.25
#: Far points are drawn in to a box, so that they cannot set the scale: the share of the target
#: beyond each face, how many widths the box is then widened by, and the tolerances allowed in it.
_WHOLE, _CORE = (0.01, 0.5, 1.0), (0.1, 0.0, 1.5)
#: The deviations by which a point may be off and not count as misplaced.
_SLACK = 1.5 * TOLERANCE
#: W2 itself is judged only if the wider box keeps this share of the target's variance.
_TAME = 0.9
#: A direction counts as at least this wide, in the columns' deviations; a cell, as at least this.
_THINNEST, _THINNEST_CELL = 0.3, 0.05
#: A cell is empty if it has under this share of its agents. So many may stray from all cells.
_EMPTY, _STRAYS = 0.5, 0.1
#: This share of a Gaussian is within so many deviations. That width may grow so many times in a
#: cell: between modes that are far apart, no other test sees it through the noise in their shares.
_MOSTLY, _MOSTLY_WITHIN, _WIDER = 0.8, 1.28, 1.4
#: A Gaussian is so many times as wide as its middle half.
_MIDDLE_HALF = 2.6
#: So many agents choose the bandwidth. Fewer may pick a narrow one, whose noise is then the error.
_HELD_OUT = 2048
#: Above this dimension, W2 between samples is mostly the distance between neighbours.
_LOW_DIM = 3
#: Above one dimension W2 is taken on so many points, since twice as many take six times as long.
#: A small report, as of one leg among many, has the lesser number.
_W2_POINTS, _FEWER_W2_POINTS = 1024, 512
#: With growth, the total may be off by this share, and must rest on so many agents.
_MASS_TOLERANCE, _FEWEST_HEIRS = 0.04, 2 * ENOUGH

Pair = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Arrival:
    """`miss` says how the target was missed, or is None. With no target, W2 is NaN."""

    w2: float
    w2_floor: float
    miss: str | None


def _w2_points(agents: int) -> int:
    return _W2_POINTS if agents > _W2_POINTS else _FEWER_W2_POINTS


def _w2(x: Tensor, y: Tensor) -> float:
    most = None if x.shape[1] == 1 else _w2_points(len(x))
    return wasserstein(x[:most], y[:most])


def _two_samples(target: Distribution, n: int, rng: torch.Generator) -> Pair:
    """An independent and an even sample. Those of a data set share no point."""
    if isinstance(target, Samples) and effective_points(target) >= ENOUGH:
        used = (target.weights > 0).nonzero()[:, 0]
        halves = used[sampling.uniform((len(used),), rng).argsort()].chunk(2)
        weights = [target.weights[half] for half in halves]
        chosen = [torch.multinomial(w, n, True, generator=rng) for w in weights]
        return target.points[halves[0][chosen[0]]], target.points[halves[1][chosen[1]]]
    return target.sample(n, rng).double(), target.even_sample(n, rng)


def _worst_direction(x: Tensor, y: Tensor, rng: torch.Generator) -> Tensor:
    """Over some lines, the largest W2 and the largest misplaced share. It works in any dimension.

    W2 is in the target's deviations. The share is Kolmogorov's, once each point may move a little:
    between separate modes its sampling error is far smaller than W2's.
    """
    (mean_x, cov_x), (mean_y, cov_y) = mean_and_covariance(x), mean_and_covariance(y)
    change, d = torch.linalg.eigh(cov_x - cov_y).eigenvectors, x.shape[1]
    others = [change[:, :1], change[:, -1:], (mean_x - mean_y)[:, None]]
    lines = torch.cat([identity(d, x), *others, sampling.normal((d, 16 * (d > 1)), rng)], 1)
    lines = lines / lines.norm(dim=0).clamp_min(1e-300)
    a, b = (torch.from_numpy(np.sort((lines.T @ z.T).numpy())) for z in (x, y))
    a, b = (z / b.std(1, keepdim=True).clamp_min(_THINNEST) for z in (a, b))
    rank = torch.arange(len(x), device=x.device)
    ahead = (torch.searchsorted(p, q - _SLACK) - rank for p, q in ((a, b), (b, a)))
    share = max(each.max().item() for each in ahead) / len(x)
    return x.new_tensor([(a - b).square().mean(1).max().sqrt().item(), share])


class _Comparison:
    """The agents' `final` positions, a sample `wanted` of the target, and `pairs` of samples."""

    def __init__(
        self, problem: Problem, final: Tensor, seed: int, origin: Distribution, worth: float
    ) -> None:
        self.target, self.final, self.rng = problem.destination, final, sampling.generator(seed, -3)
        n, self.length = len(final), scales.measure(problem).length
        self.wanted = self.target.even_sample(n, self.rng)
        self.wanted = self.wanted[sampling.uniform((n,), self.rng).argsort()]
        self.pairs = [_two_samples(self.target, n, self.rng) for _ in range(_PAIRS)]
        #: With no noise, the agents are as few as the points that they start from.
        sources = effective_points(origin) if not problem.noise_dim else n
        self.sources = int(sources) if ENOUGH <= sources < n else n
        self.sources = max(int(worth * self.sources), min(ENOUGH, n))
        self.pairs = [(x[torch.arange(n, device="cpu") % self.sources], y) for x, y in self.pairs]
        self.ranked = self.wanted.sort(0).values

    def _widths(self, x: Tensor, otherwise: Tensor) -> Tensor:
        """Each column's deviation, unless it has none."""
        return x.std(0).where(x.std(0) > 1e-12 * x.abs().amax(0), otherwise)

    def _box(self, beyond: float, wider: float) -> tuple[Tensor, Tensor, Tensor]:
        """Its corners, and each column's deviation within it."""
        low, high = self.ranked[
            [int(beyond * len(self.ranked)), -1 - int(beyond * len(self.ranked))]
        ]
        margin = wider * (high - low).where(high > low, self.length)
        low, high = low - margin, high + margin
        outer = self.length if wider else self._box(*_WHOLE[:2])[2]
        return low, high, self._widths(self.wanted.clamp(low, high), outer)

    def by_w2(self) -> tuple[float, float, str | None]:
        d = self.final.shape[1]  # above 1-D each pair is slow, and above 3-D they agree
        several = self.pairs[: _PAIRS if d == 1 else 2 if d <= _LOW_DIM else 1]
        floors = self.final.new_tensor([_w2(*pair) for pair in several])
        w2, floor = _w2(self.final, self.wanted), floors.square().mean().sqrt().item()
        variance, length = self.wanted.var(0).sum().item(), self.length.norm().item()
        is_tame = self.wanted.clamp(*self._box(*_WHOLE[:2])[:2]).var(0).sum() >= _TAME * variance
        spread = variance**0.5 if variance**0.5 > 1e-9 * length else length
        # How the modes share a sample varies widely, and sorting shows that for every pair.
        x, y = (
            torch.stack(each)[:, : _w2_points(len(self.final))].sort(1).values
            for each in zip(*self.pairs, strict=True)
        )
        floors = torch.cat([floors, (d > 1) * (x - y).square().mean(1).sum(1).sqrt()])
        allowed = _FLOORS * floors.max().item() + TOLERANCE * spread
        missed = is_tame and w2 > allowed  # and then the agents at the other end must agree
        missed = missed and _w2(self.final.flip(0), self.pairs[0][1]) > allowed
        return w2, floor, f"W2 is {w2:.3g}, where sampling explains {floor:.3g}" if missed else None

    def along_lines(self) -> Iterator[str]:
        for beyond, wider, tolerances in (_WHOLE, _CORE):
            low, high, unit = self._box(beyond, wider)
            (line, share), *floors = (
                _worst_direction(x, y, self.rng)
                for pair in [(self.final, self.wanted), *self.pairs]
                for x, y in [(torch.stack(pair).clamp(low, high) - low) / unit]
            )
            usual = torch.stack(floors)
            usual = torch.maximum(_FLOORS * usual.mean(0), usual.amax(0))
            if line > usual[0] + tolerances * TOLERANCE:
                yield f"along one direction it is off by {line:.0%} of the target's deviation"
            if share > usual[1] + TOLERANCE:
                yield f"along one direction {share:.0%} of the agents are out of place"

    def by_likelihood(self) -> Iterator[str]:
        """Whether the agents are less or more typical of the target than its own points."""
        if self.target.has_density:
            own, got = map(self.target.log_density, (self.wanted, self.final))
            lowest = own.quantile(0.01) - 2
            gap = (got.clamp_min(lowest) - own.clamp_min(lowest)).mean().abs().item()
            if gap > _nats(self.final):
                yield f"its mean log-likelihood under the target is off by {gap:.2g}"

    def by_modes(self) -> Iterator[str]:
        if (mixture := self.target.components()) and (got := mode_shares(self.target, self.final)):
            weights, shares = mixture[0], self.final.new_tensor(got)
            error = (weights * (1 - weights) / self.sources).sqrt()
            excess = (shares - weights).abs() - 3 * error - 0.03 * weights
            if excess[k := excess.argmax()] > 0:
                yield f"a mode of weight {weights[k]:.3g} holds {shares[k]:.3g} of the agents"

    def by_cells(self) -> Iterator[str]:
        """Cut one sample into cells, and compare the agents with another, cell by cell."""
        points = min(effective_points(self.target) / 2, self.sources)
        if (k := int(min(mixtures.MOST, points // ENOUGH))) == 0:
            return
        low, high, unit = self._box(*_WHOLE[:2])
        middle = self.ranked[len(self.ranked) // 4 : -len(self.ranked) // 4]
        unit = torch.minimum(unit, _MIDDLE_HALF * self._widths(middle, unit))
        cut, *both = (z.clamp(low, high) / unit for z in (*self.pairs[0], self.final))
        centres = clusters.centres(cut, k, self.rng)
        cell = torch.cdist(cut, centres).argmin(1)
        squares = torch.zeros_like(centres).index_add(0, cell, (cut - centres[cell]).square())
        widths = (squares / cell.bincount(minlength=k).clamp_min(1)[:, None]).sqrt()
        widths = torch.maximum(widths, widths.median(0).values / 2).clamp_min(_THINNEST_CELL)
        cells = [torch.cdist(z, centres).argmin(1) for z in both]
        offsets = [(z - centres[i]) / widths[i] for z, i in zip(both, cells, strict=True)]
        own, got = (each.square().sum(1) / 2 for each in offsets)
        error = (1 / points + 1 / self.sources) ** 0.5
        strays = (got > own.quantile(0.95) + _nats(cut)).double().mean().item()
        if strays > _STRAYS + error:
            yield f"{strays:.0%} of the agents end where the target has next to nothing"
        own, got = (each.abs().kthvalue(int(_MOSTLY * len(each)), 0).values for each in offsets)
        if (wider := (got / own.clamp_min(_MOSTLY_WITHIN)).max()) > _WIDER + 3 * error:
            yield f"along one coordinate its clusters are {wider:.1f} times as wide as the target's"
        shares, held = (i.bincount(minlength=k) / len(i) for i in cells)
        lack = (_EMPTY * shares).sqrt() - held.sqrt()  # a root's standard error is error / 2
        if lack[j := lack.argmax()] > 1.5 * error:
            yield f"a part that is {shares[j]:.1%} of the target holds {held[j]:.1%} of the agents"


def _nats(x: Tensor) -> float:
    """The change in a mean log-likelihood that is accepted: that of a tenth in every width."""
    return 0.2 + 0.1 * x.shape[1]


def arrival_of(
    problem: Problem,
    final: Tensor,
    seed: int,
    origin: Distribution | None = None,
    quick: bool = False,
    masses: Tensor | None = None,
) -> Arrival:
    """Compare the final positions with the target. They set out from `origin`, if not `initial`.

    `quick` leaves W2 out where it is the slowest test and the least sensitive. Agents' `masses`
    count only beside one another.
    """
    if not final.abs().max() < RUN_AWAY:
        return Arrival(math.nan, math.nan, "the agents run away to infinity")
    if problem.target is None:
        return Arrival(math.nan, math.nan, None)
    share = 1.0 if masses is None else worth(masses)
    test = _Comparison(problem, resampled(final, masses), seed, origin or problem.initial, share)
    is_blunt = quick and problem.dim > _LOW_DIM
    w2, floor, miss = (math.nan, math.nan, None) if is_blunt else test.by_w2()
    others = chain(test.along_lines(), test.by_likelihood(), test.by_modes(), test.by_cells())
    return Arrival(w2, floor, miss or next(others, None))


def miss_in_mass(problem: Problem, masses: Tensor | None) -> str | None:
    """How the agents' masses (n,) fail to add up to the target's, or to show anything of it."""
    if masses is None or problem.growth is None:
        return None
    got, wanted = masses.mean().item(), problem.growth.masses[-1]
    if (count := worth(masses) * len(masses)) < _FEWEST_HEIRS:
        return f"nearly all its mass descends from about {count:.0f} of {len(masses)} agents"
    allowed = _MASS_TOLERANCE * wanted + 3 * masses.std().item() / len(masses) ** 0.5
    return None if abs(got - wanted) <= allowed else f"its mass is {got:.3g}, and not {wanted:.3g}"


def density_error(target: Distribution, final: Tensor, seed: int) -> float:
    """The squared L2 distance from a kernel estimate of the final density to the target's."""
    quarter = len(final) // 4
    x = torch.cat([final[:quarter], target.even_sample(quarter, sampling.generator(seed, -4))])
    m, wanted = kde.log_density_at(final[quarter:], x, _HELD_OUT).exp(), target.log_density(x).exp()
    metric = DensityError(sync_on_compute=False)
    metric.update(m, wanted, ((m + wanted) / 2).clamp_min(1e-300))
    return metric.compute().item()


def mode_shares(target: Distribution, final: Tensor) -> list[float] | None:
    """The share of agents that end in each component, if the target is a mixture."""
    mixture = target.components()
    if mixture is None or len(mixture[0]) == 1:
        return None
    weights, means, covs = mixture
    each = torch.distributions.MultivariateNormal(means, covs).log_prob(final[:, None])
    return (each + weights.log()).softmax(1).mean(0).tolist()
