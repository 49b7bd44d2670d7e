"""Bridges between the two ends, which leave only the rest of the cost to learn."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers.base import (
    POINTS_EACH,
    Flow,
    Initializer,
    SampledFlow,
    sample_size,
)
from mfot_lightning.numerics import sampling, sde, transport
from mfot_lightning.numerics.linalg import constant, identity
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import LinearDynamics, Problem, scales
from mfot_lightning.problem.problem import altered
from mfot_lightning.problem.scales import Scales
from mfot_lightning.simulation.simulator import draw_start_and_noise, follow
from mfot_lightning.solvers.mixture_bridge.growing import policy_for

#: Exact transport takes cubic time, so it pairs this many points at once.
_BLOCK = 128
#: A bridge's drift is unbounded at its end, so its weight fades over this last share of the time.
_FADE = 0.25
#: A fitted bridge is followed in so many steps, which are shorter by this grading near both ends.
_STEPS, _GRADING = 96, 0.6


def paired(start: Tensor, target: Tensor, unit: Tensor) -> Tensor:
    """The target's points, reordered by exact optimal transport within small blocks."""
    count = math.ceil(len(start) / _BLOCK)
    blocks = zip(start.chunk(count), target.chunk(count), strict=True)
    return torch.cat([y[transport.matching(x / unit, y / unit)] for x, y in blocks])


@dataclass(frozen=True)
class _Bridges(Flow):
    problem: Problem
    seed: int
    batches: int
    _paired: dict[tuple[int, int], tuple[Tensor, Tensor]] = field(default_factory=dict)

    def _ends(self, batch: int, n: int) -> tuple[Tensor, Tensor]:
        if (batch, n) not in self._paired:
            rng, unit = sampling.generator(self.seed, 4, batch), scales.measure(self.problem).move
            start, end = (law.even_sample(n, rng) for law in self.problem.ends)
            self._paired[batch, n] = start, paired(start, end, unit)
        return self._paired[batch, n]

    def draw(self, n: int, rng: torch.Generator, ranks: Ranks) -> tuple[Tensor, Tensor, Tensor]:
        problem, pairs, T = self.problem, n // POINTS_EACH, self.problem.horizon
        start, end = self._ends(int(sampling.uniform((), rng) * self.batches), pairs)
        sigma = problem.sigma if problem.noise_dim else problem.sigma[:, :0]
        normal = sampling.normal((POINTS_EACH, pairs, sigma.shape[1]), rng)
        start, end, normal = ranks.share(start), ranks.share(end), ranks.share(normal, 1)
        s = (sde.time_grid(1, POINTS_EACH)[:-1] + sampling.uniform((), rng) / POINTS_EACH)[
            :, None, None
        ]
        noise = normal @ sigma.T * (T * s * (1 - s)).sqrt()
        x = torch.lerp(start, end, s) + noise
        return T * s[..., 0], x, (end - x) / (T * (1 - s))

    def penalty(self, t: Tensor, miss: Tensor, units: Scales) -> Tensor:
        """A square, whose minimiser is the mean over all the bridges through a point."""
        fade = ((1 - t / units.horizon) / _FADE).clamp_max(1)
        return fade * (miss * constant(units.horizon / units.move, miss)).square().sum(-1)


@dataclass(frozen=True)
class BrownianBridges(Initializer):
    """Brownian bridges between points of the two ends. They ignore the cost.

    They send the right share of the mass to each mode, which gradients along paths are slow to do.

    Args:
        batches: how many batches of points are paired. Each is used again with new noise, since
            pairing takes longer than the rest of an iteration.
    """

    batches: int = 64

    def flow(self, problem: Problem, seed: int) -> Flow:
        return _Bridges(problem, seed, checks.count(self.batches, "BrownianBridges batches"))


@dataclass(frozen=True)
class SchrodingerBridge(Initializer):
    """What the "bridge" method finds between the same ends, with no cost but that of moving.

    Args:
        components: the most in its mixture. A network of the default width cannot follow more.
    """

    components: int = 64

    def flow(self, problem: Problem, seed: int) -> Flow:
        most = checks.count(self.components, "SchrodingerBridge components")
        sigma = problem.sigma if problem.noise_varies else problem.dynamics.sigma
        plain = {"dynamics": LinearDynamics(sigma=sigma), "cost": None, "controls": None}
        free, T = altered(problem, target=problem.destination, **plain), problem.horizon
        bridge, reach = policy_for(free, seed), scales.measure(problem).reach
        bridge.aim((reach**2 / 2).diag(), identity(problem.dim, reach) / T)
        try:
            bridge.fit(most)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            raise UnsupportedProblemError("an end is too flat for a bridge to be fitted") from None
        times, n = sde.time_grid(T, _STEPS, _GRADING), sample_size(problem) // _STEPS
        start, noise = draw_start_and_noise(free, n, _STEPS, sampling.generator(seed, 4))
        states = follow(free, bridge.control, start, times, noise)
        x, drift = map(torch.cat, zip(*states, strict=True))
        if not x.isfinite().all():
            raise UnsupportedProblemError("the fitted bridge runs away")
        t = times.repeat_interleave(n)
        rates = torch.cat([*map(bridge.growth, times, x.split(n))]) if problem.growth else None
        return SampledFlow(t, x, drift, growth=rates)
