"""A flow in any dimension, from Gaussian tubes between paired ends.

A tube is x(s) = mean(s) + width(s) z, with z standard normal. Its cost is lowered by gradient
steps, as in Liu et al., "Generalized Schrödinger Bridge Matching". Those cannot take a path over a
wall, so each of a few pairs tries many wide starts, and the rest choose among their routes.
Lengths are in units of `Scales.reach`, and time runs to 1, so moving costs the squared speed.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.initializers import mixture_paths
from mfot_lightning.initializers.base import Flow, Initializer, SampledFlow, blur, sample_size, span
from mfot_lightning.initializers.bridges import paired
from mfot_lightning.numerics import sampling, watch
from mfot_lightning.problem import Problem, landscape, scales
from mfot_lightning.problem.scales import Scales

#: The pairs that choose among the routes that have been found, and follow one.
_FOLLOWERS = 1024
#: The nearest routes among which a follower chooses.
_CHOICES = 12
#: Sines in a tube's mean and in its log width, and the times at which one step looks at it.
_MEAN_TERMS, _WIDTH_TERMS, _TIMES = 16, 6, 24
#: Adam's steps for the search and the followers, and its first rates, as shares of the span.
_SEARCHING, _FOLLOWING = (120, 0.05), (150, 0.01)
#: Adam's first rate for log widths.
_WIDTH_RATE = 0.05
#: Starts stray from the straight line by between these shares of the span.
_LEAST_STRAY, _MOST_STRAY = 0.05, 1.0
#: A follower joins a route as this power of the time left to its own end falls.
_JOINING = 4
#: A bridge's drift is unbounded at its ends, so the times stop this far short of them.
_SHORT = 0.01
#: How many samples are averaged to rank tubes.
_REPEATS = 8
#: Among tubes, a domain's wall costs so many times the cost of moving for each span of depth. It is
#: thickened by this share of the noise, or a tube's few points could all miss a thin one.
_FIRMNESS, _MARGIN = 2000.0, 0.2


def _sines(s: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Sines that vanish at both ends, and their slopes, which are orthonormal."""
    k = math.pi * torch.arange(1, count + 1, dtype=s.dtype, device=s.device)
    return 2**0.5 * (k * s[:, None]).sin() / k, 2**0.5 * (k * s[:, None]).cos()


@dataclass(frozen=True)
class _TubeSet:
    """`start` and `end` (n, 1, d); and the sines' coefficients (n, count, d)."""

    start: Tensor
    end: Tensor
    bends: Tensor
    log_widths: Tensor

    def __getitem__(self, rows: Tensor) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})


class _RouteSearch:
    def __init__(self, problem: Problem, units: Scales, seed: int) -> None:
        self.problem, self.units, self.rng = problem, units, sampling.generator(seed, 4)
        self.terms, self.span = [*problem.structure.terms("place").values()], span(units)
        self.noise = units.noise / units.reach
        self.diffusion = problem.horizon * problem.diffusion / units.reach / units.reach[:, None]
        #: The cost of one nat, by which routes share the crowd.
        self.temperature = 2 * self.noise.square().mean().item()

    def pairs(self, n: int) -> tuple[Tensor, Tensor]:
        laws, reach = self.problem.ends, self.units.reach
        if mixture_paths.keeps_groups_whole(self.problem):
            start, end = mixture_paths.pairs(self.problem, n, self.rng)
        else:
            start, end = (law.even_sample(n, self.rng) for law in laws)
            end = paired(start, end[sampling.uniform((n,), self.rng).argsort()], reach)
        return (start / reach)[:, None], (end / reach)[:, None]

    def sample(self, tubes: _TubeSet) -> tuple[Tensor, Tensor, Tensor]:
        """Times (k,), and points and drifts (n, k, d) in the tubes."""
        s = (
            torch.arange(_TIMES, dtype=torch.float64, device="cpu")
            + sampling.uniform((_TIMES,), self.rng)
        ) / _TIMES
        s = _SHORT + (1 - 2 * _SHORT) * s
        (bend, turn), (widen, growth) = _sines(s, _MEAN_TERMS), _sines(s, _WIDTH_TERMS)
        u = s[:, None]
        shape = (u * (1 - u)).sqrt() * (widen @ tubes.log_widths).exp()
        z = sampling.normal(shape.shape, self.rng)
        offset = self.noise * shape * z
        spreading = offset * (growth @ tubes.log_widths + (1 - 2 * u) / (2 * u * (1 - u)))
        score = -z / (self.noise.clamp_min(1e-300) * shape) * (self.noise > 0)
        drift = tubes.end - tubes.start + turn @ tubes.bends + spreading + score @ self.diffusion
        return s, torch.lerp(tubes.start, tubes.end, u) + bend @ tubes.bends + offset, drift

    def cost(self, tubes: _TubeSet) -> Tensor:
        (s, y, drift), horizon = self.sample(tubes), self.problem.horizon
        V = landscape.rate(self.problem, self.terms, horizon * s, x := y * self.units.reach)
        if (domain := self.problem.domain) is not None:
            depth = domain.floor.depth(x) / self.units.reach.mean() + _MARGIN * blur(self.units)
            V = V + _FIRMNESS * self.span / horizon * depth.relu()
        return (drift.square().sum(-1) + horizon * V).mean(1)

    def rank(self, tubes: _TubeSet) -> Tensor:
        costs = torch.stack([self.cost(tubes) for _ in range(_REPEATS)]).mean(0)
        return costs.nan_to_num(math.inf, math.inf)

    @torch.enable_grad()
    def improve(self, tubes: _TubeSet, steps: int, rate: float) -> _TubeSet:
        free = [each.clone().requires_grad_() for each in (tubes.bends, tubes.log_widths)]
        rates = (rate * self.span, _WIDTH_RATE)
        adam = torch.optim.Adam([{"params": [each]} for each in free], betas=(0.9, 0.95))
        for k in range(steps):
            watch.tick()
            cost = self.cost(_TubeSet(tubes.start, tubes.end, *free)).sum()
            slopes = torch.autograd.grad(cost, free)
            for each, slope, group, first in zip(
                free, slopes, adam.param_groups, rates, strict=True
            ):
                each.grad, group["lr"] = slope.nan_to_num(0, 0, 0), first * (1 - k / steps)
            adam.step()
        return _TubeSet(tubes.start, tubes.end, *(each.detach() for each in free))

    def choose(self, tubes: _TubeSet, choices: int) -> _TubeSet:
        """One of each run of so many tubes, with a chance in proportion to exp(-nats)."""
        costs = self.rank(tubes).view(-1, choices)
        gumbel = -(-sampling.uniform(costs.shape, self.rng).log()).log()
        best = (costs - self.temperature * gumbel).argmin(1)
        return tubes[best + choices * torch.arange(len(best), device="cpu")]

    def routes(self, pairs: int, starts: int) -> _TubeSet:
        """For each of so many pairs, a tube that is chosen from so many random starts."""
        start, end = (each.repeat_interleave(starts, 0) for each in self.pairs(pairs))
        n, axes = len(start), self.problem.structure.rough_axes
        level = sampling.uniform((n, 1, 1), self.rng)
        stray = self.span * _LEAST_STRAY * (_MOST_STRAY / _LEAST_STRAY) ** level
        fading = 1 / torch.arange(1, _MEAN_TERMS + 1, dtype=torch.float64, device="cpu")[:, None]
        bends = stray * fading * sampling.normal((n, _MEAN_TERMS, axes.shape[1]), self.rng) @ axes.T
        tubes = _TubeSet(start, end, math.pi * bends / 2**0.5, 0 * bends[:, :_WIDTH_TERMS])
        return self.choose(self.improve(tubes, *_SEARCHING), starts)

    def followers(self, routes: _TubeSet) -> _TubeSet:
        (start, end), choices = self.pairs(_FOLLOWERS), min(_CHOICES, len(routes.start))
        ours, theirs = torch.cat([start, end], -1), torch.cat([routes.start, routes.end], -1)
        apart = torch.cdist(ours[:, 0], theirs[:, 0])
        led = routes[apart.topk(choices, largest=False).indices.flatten()]
        start, end = (each.repeat_interleave(choices, 0) for each in (start, end))
        s = (torch.arange(4 * _MEAN_TERMS, dtype=torch.float64, device="cpu") + 0.5) / (
            4 * _MEAN_TERMS
        )
        turn = _sines(s, _MEAN_TERMS)[1] / len(s)
        first, last = (_JOINING * u ** (_JOINING - 1) @ turn for u in (1 - s, s))
        bends = led.bends + first[:, None] * (led.start - start) + last[:, None] * (end - led.end)
        tubes = self.choose(_TubeSet(start, end, bends, led.log_widths), choices)
        return self.improve(tubes, *_FOLLOWING)


@dataclass(frozen=True)
class Tubes(Initializer):
    """Routes in any dimension, from Gaussian tubes between paired ends.

    Args:
        pairs: the pairs of end points that search for routes.
        starts: the random starts that each tries. More find narrower ways through.
    """

    finds_routes = True
    pairs: int = 24
    starts: int = 48

    def flow(self, problem: Problem, seed: int) -> Flow:
        units = scales.measure(problem)
        counts = checks.count(self.pairs, "Tubes pairs"), checks.count(self.starts, "Tubes starts")
        search = _RouteSearch(problem, units, seed)
        tubes = search.followers(search.routes(*counts))
        rows, n = [], _FOLLOWERS // 16
        for _ in range(max(1, sample_size(problem) // (_FOLLOWERS * _TIMES))):
            for some in sampling.uniform((_FOLLOWERS,), search.rng).argsort().split(n):
                s, y, drift = search.sample(tubes[some])
                rows.append((s.repeat(n), y.flatten(0, 1), drift.flatten(0, 1)))
        s, y, drift = map(torch.cat, zip(*rows, strict=True))
        return SampledFlow(
            s * problem.horizon, y * units.reach, drift * units.reach / problem.horizon
        )
