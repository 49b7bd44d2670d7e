"""Batches for the direct method: starting points, noise and a sample of the target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.data.stream import StreamDataModule
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem
from mfot_lightning.simulation.simulator import draw_start_and_noise

#: Steps of the first time grid: cheap, and enough for a Gaussian flow at Heun's order.
FIRST_TIME_STEPS = 12
#: The grid moves by less than half a step, so that its first and last steps keep a length.
_JITTER = 0.98


@dataclass
class ParticleBatch:
    """`start` and `target` are (n, d), `noise` is standard normal (steps, n, noise_dim).

    `shift`, in (-1/2, 1/2), moves the time grid by that part of a step.
    """

    start: Tensor
    noise: Tensor
    target: Tensor
    shift: float

    def share(self, ranks: Ranks) -> "ParticleBatch":
        start, noise = ranks.share(self.start), ranks.share(self.noise, 1)
        return ParticleBatch(start, noise, ranks.share(self.target), self.shift)


def draw_particles(
    problem: Problem, n: int, steps: int, rng: torch.Generator, even: bool = True
) -> ParticleBatch:
    start, noise = draw_start_and_noise(problem, n, steps, rng, even)
    draw = problem.destination.even_sample if even else problem.destination.sample
    target = torch.cat([draw(n - n // 2, rng), draw(n // 2, rng)]).double()
    return ParticleBatch(start, noise, target, _JITTER * (sampling.uniform((), rng).item() - 0.5))


class ParticleDataModule(StreamDataModule):
    """Feeds `DirectControlModule`.

    Args:
        problem: the problem to solve.
        particles: the size of the population, over all devices.
        quasi_random: stratify the points and the noise, and match their first two moments.
        seed: the seed of all batches.
    """

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        particles: int = 512,
        quasi_random: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(problem, seed)
        self.particles, self.quasi_random = checks.count(particles, "particles", 8), quasi_random
        self.save_options(particles=self.particles, quasi_random=bool(quasi_random))

    def draw(self, module: Any, rng: torch.Generator) -> ParticleBatch:
        self.require_even_shares(self.particles, "particles")
        steps = getattr(module, "noise_steps", FIRST_TIME_STEPS)
        return draw_particles(self.leg_of(module), self.particles, steps, rng, self.quasi_random)
