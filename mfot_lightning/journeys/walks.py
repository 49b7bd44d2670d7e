"""The paths of agents, in batches of bounded size.

They are integrated on a grid that suits the control, however few times are asked for.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.evaluation import simulation
from mfot_lightning.numerics import memory, sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.paths import Paths
from mfot_lightning.problem.rollout import (
    HOSTS,
    draw_start_and_noise,
    follow,
    follow_within_population,
    noise_over,
)
from mfot_lightning.solution import Solution

#: Steps over a whole leg: at least, for each step of training's grid, and at most for that reason.
_STEPS, _FINER, _MOST = 128, 4, 4096
#: A batch's paths hold about so many numbers, but are never fewer than so many.
_NUMBERS, _FEWEST = 2**22, 64
#: The bytes that a number of a path takes, with its noise and the copies on the way.
BYTES = 32


def grid(leg: Solution, least: int = 0) -> Tensor:
    """Times to integrate on, which are closer where the control's feedback is strong."""
    trained = leg.info.get("time_steps")  # a checkpoint may say anything
    finer = min(_FINER * trained, _MOST) if isinstance(trained, int) else 0
    return simulation.time_grid(leg, max(_STEPS, finer, least))


@computing(gradients=False)
def _whole_grid(solution: Solution, steps: int) -> Tensor:
    problem, parts = solution.problem, []
    for (first, last), leg in zip(pairwise(problem.conditions), solution.legs, strict=True):
        parts.append(first + grid(leg, math.ceil(steps * (last - first) / problem.horizon))[:-1])
    times = torch.cat([*parts, parts[0].new_tensor([problem.horizon])])
    return sde.with_breaks(times, problem.snapshots)


def _at(
    wanted: Tensor, times: Tensor, states: Iterator[Tensor], solution: Solution, seed: int
) -> Iterator[Tensor]:
    """Positions at the wanted times. Within a step, they are on a Brownian bridge."""
    problem, rng = solution.problem, sampling.generator(seed, -16)
    later = zip(times, states, strict=True)
    (now, x) = (then, y) = next(later)
    for t in wanted:
        while then < t:
            (now, x), (then, y) = (then, y), next(later)
        if t < then:
            share = (t - now) / (then - now)
            normal = sampling.normal((len(x), problem.noise_dim), rng)
            now, x = t, x.lerp(y, share) + noise_over(problem, share * (then - t), normal)
        yield x if t < then else y


@computing(gradients=False)
def _batch(
    solution: Solution, start: Tensor | int, times: Tensor, steps: int, rng: torch.Generator
) -> Paths:
    problem, control = solution.problem, solution.policy.control
    seed = int(torch.randint(2**31, (), generator=rng, device="cpu"))
    if isinstance(start, int):
        x, noise = draw_start_and_noise(problem, start, len(times) - 1, rng)
        states = follow(problem, control, x, times, noise)
    else:
        states = follow_within_population(problem, control, start, times, rng)
    wanted = sde.time_grid(problem.horizon, steps)
    positions = torch.stack(list(_at(wanted, times, (x for x, _ in states), solution, seed)))
    return Paths(wanted, positions, torch.stack(list(map(control, wanted, positions))))


def batches(solution: Solution, start: Tensor | int, steps: int, seed: int) -> Iterator[Paths]:
    """The paths of these points (n, d), or of so many agents from the initial law, in order.

    Where the drift depends on the crowd, each batch of drawn agents is a population of its own.
    """
    problem, rng = solution.problem, sampling.generator(checks.count(seed, "seed", 0))
    n, width = start if isinstance(start, int) else len(start), problem.dim + problem.control_dim
    fewest = min(n, HOSTS if problem.drift_coupling else _FEWEST)
    size = BYTES * fewest * (checks.count(steps, "steps") + 1) * width
    memory.require(size, f"{fewest} paths of {steps} steps", "fewer steps")
    times = _whole_grid(solution, steps)
    count = min(math.ceil(n * len(times) * width / _NUMBERS), n // fewest)
    for first, last in pairwise(n * k // count for k in range(count + 1)):
        some = last - first if isinstance(start, int) else start[first:last]
        yield _batch(solution, some, times, steps, rng)
