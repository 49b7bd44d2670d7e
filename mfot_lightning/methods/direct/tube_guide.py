"""Lessons in any dimension, from Gaussian tubes between paired ends.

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

from mfot_lightning.methods.direct import lessons, mixture_guide
from mfot_lightning.methods.direct.warm_start import paired
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Problem, terrain
from mfot_lightning.problem.scales import Scales

#: The pairs that explore, the starts that each tries, and the pairs that then choose a route.
_SCOUTS, _STARTS, _FOLLOWERS = 24, 48, 1024
#: The nearest scouts among whose routes a follower chooses.
_CHOICES = 12
#: Sines in a tube's mean and in its log width, and the times at which one step looks at it.
_BENDS, _SWELLS, _TIMES = 16, 6, 24
#: Adam's steps for the scouts and the followers, and its first rates, as shares of the span.
_SCOUTING, _FOLLOWING = (120, 0.05), (150, 0.01)
#: Adam's first rate for log widths.
_SWELL_RATE = 0.05
#: Starts stray from the straight line by between these shares of the span.
_LEAST_STRAY, _MOST_STRAY = 0.05, 1.0
#: A follower joins a scout's route as this power of the time left to its own end falls.
_JOINING = 4
#: A bridge's drift is unbounded at its ends, so the times stop this far short of them.
_SHORT = 0.01
#: How many looks are averaged to rank tubes.
_LOOKS = 8


def _sines(s: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Sines that vanish at both ends, and their slopes, which are orthonormal."""
    k = math.pi * torch.arange(1, count + 1, dtype=s.dtype, device=s.device)
    return 2**0.5 * (k * s[:, None]).sin() / k, 2**0.5 * (k * s[:, None]).cos()


@dataclass(frozen=True)
class _Tubes:
    """`start` and `end` (n, 1, d); the sines' coefficients `bends` and `swells` (n, count, d)."""

    start: Tensor
    end: Tensor
    bends: Tensor
    swells: Tensor

    def __getitem__(self, rows: Tensor) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})


class _Search:
    def __init__(self, problem: Problem, units: Scales, seed: int) -> None:
        self.problem, self.units, self.rng = problem, units, sampling.generator(seed, 4)
        self.terms, self.span = [*terrain.fixed_terms(problem).values()], lessons.span(units)
        self.noise = units.noise / units.reach
        self.diffusion = problem.horizon * problem.diffusion / units.reach / units.reach[:, None]
        #: The cost of one nat, by which routes share the crowd.
        self.temperature = 2 * self.noise.square().mean().item()

    def pairs(self, n: int) -> tuple[Tensor, Tensor]:
        laws, reach = self.problem.ends, self.units.reach
        if mixture_guide.applies_to(self.problem):
            start, end = mixture_guide.pairs(self.problem, n, self.rng)
        else:
            start, end = (law.even_sample(n, self.rng) for law in laws)
            end = paired(start, end[sampling.uniform((n,), self.rng).argsort()], reach)
        return (start / reach)[:, None], (end / reach)[:, None]

    def look(self, tubes: _Tubes) -> tuple[Tensor, Tensor, Tensor]:
        """Times (k,), and points and drifts (n, k, d) in the tubes."""
        s = (
            torch.arange(_TIMES, dtype=torch.float64, device="cpu")
            + sampling.uniform((_TIMES,), self.rng)
        ) / _TIMES
        s = _SHORT + (1 - 2 * _SHORT) * s
        (bend, turn), (swell, growth) = _sines(s, _BENDS), _sines(s, _SWELLS)
        u = s[:, None]
        shape = (u * (1 - u)).sqrt() * (swell @ tubes.swells).exp()
        z = sampling.normal(shape.shape, self.rng)
        offset = self.noise * shape * z
        spreading = offset * (growth @ tubes.swells + (1 - 2 * u) / (2 * u * (1 - u)))
        score = -z / (self.noise.clamp_min(1e-300) * shape) * (self.noise > 0)
        drift = tubes.end - tubes.start + turn @ tubes.bends + spreading + score @ self.diffusion
        return s, torch.lerp(tubes.start, tubes.end, u) + bend @ tubes.bends + offset, drift

    def cost(self, tubes: _Tubes) -> Tensor:
        (s, y, drift), horizon = self.look(tubes), self.problem.horizon
        V = terrain.rate(self.problem, self.terms, horizon * s, y * self.units.reach)
        return (drift.square().sum(-1) + horizon * V).mean(1)

    def rank(self, tubes: _Tubes) -> Tensor:
        costs = torch.stack([self.cost(tubes) for _ in range(_LOOKS)]).mean(0)
        return costs.nan_to_num(math.inf, math.inf)

    @torch.enable_grad()
    def improve(self, tubes: _Tubes, steps: int, rate: float) -> _Tubes:
        free = [each.clone().requires_grad_() for each in (tubes.bends, tubes.swells)]
        rates = (rate * self.span, _SWELL_RATE)
        adam = torch.optim.Adam([{"params": [each]} for each in free], betas=(0.9, 0.95))
        for k in range(steps):
            cost = self.cost(_Tubes(tubes.start, tubes.end, *free)).sum()
            slopes = torch.autograd.grad(cost, free)
            for each, slope, group, first in zip(
                free, slopes, adam.param_groups, rates, strict=True
            ):
                each.grad, group["lr"] = slope.nan_to_num(0, 0, 0), first * (1 - k / steps)
            adam.step()
        return _Tubes(tubes.start, tubes.end, *(each.detach() for each in free))

    def choose(self, tubes: _Tubes, choices: int) -> _Tubes:
        """One of each run of so many tubes, with a chance in proportion to exp(-nats)."""
        costs = self.rank(tubes).view(-1, choices)
        gumbel = -(-sampling.uniform(costs.shape, self.rng).log()).log()
        best = (costs - self.temperature * gumbel).argmin(1)
        return tubes[best + choices * torch.arange(len(best), device="cpu")]

    def scouts(self) -> _Tubes:
        start, end = (each.repeat_interleave(_STARTS, 0) for each in self.pairs(_SCOUTS))
        n, axes = len(start), terrain.of(self.problem).axes
        level = sampling.uniform((n, 1, 1), self.rng)
        stray = self.span * _LEAST_STRAY * (_MOST_STRAY / _LEAST_STRAY) ** level
        fading = 1 / torch.arange(1, _BENDS + 1, dtype=torch.float64, device="cpu")[:, None]
        bends = stray * fading * sampling.normal((n, _BENDS, axes.shape[1]), self.rng) @ axes.T
        tubes = _Tubes(start, end, math.pi * bends / 2**0.5, 0 * bends[:, :_SWELLS])
        return self.choose(self.improve(tubes, *_SCOUTING), _STARTS)

    def followers(self, scouts: _Tubes) -> _Tubes:
        start, end = self.pairs(_FOLLOWERS)
        ours, theirs = torch.cat([start, end], -1), torch.cat([scouts.start, scouts.end], -1)
        apart = torch.cdist(ours[:, 0], theirs[:, 0])
        led = scouts[apart.topk(_CHOICES, largest=False).indices.flatten()]
        start, end = (each.repeat_interleave(_CHOICES, 0) for each in (start, end))
        s = (torch.arange(4 * _BENDS, dtype=torch.float64, device="cpu") + 0.5) / (4 * _BENDS)
        turn = _sines(s, _BENDS)[1] / len(s)
        first, last = (_JOINING * u ** (_JOINING - 1) @ turn for u in (1 - s, s))
        bends = led.bends + first[:, None] * (led.start - start) + last[:, None] * (end - led.end)
        tubes = self.choose(_Tubes(start, end, bends, led.swells), _CHOICES)
        return self.improve(tubes, *_FOLLOWING)


def teach(problem: Problem, units: Scales, seed: int) -> lessons.Lessons:
    search = _Search(problem, units, seed)
    tubes = search.followers(search.scouts())
    rows, n = [], _FOLLOWERS // 16
    for _ in range(max(1, lessons.count(problem) // (_FOLLOWERS * _TIMES))):
        for some in sampling.uniform((_FOLLOWERS,), search.rng).argsort().split(n):
            s, y, drift = search.look(tubes[some])
            rows.append((s.repeat(n), y.flatten(0, 1), drift.flatten(0, 1)))
    s, y, drift = map(torch.cat, zip(*rows, strict=True))
    return lessons.Lessons(
        s * problem.horizon, y * units.reach, drift * units.reach / problem.horizon
    )
