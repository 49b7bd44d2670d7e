"""The simulated agents that figures are drawn from."""

from dataclasses import dataclass

import numpy as np
import torch

from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem.rollout import draw_start_and_noise, follow
from mfot_lightning.solution import Solution

#: A flow is kept at this many equal intervals of time.
FRAMES = 48
#: An agent past this size has run away.
_LARGEST = 1e100


@dataclass(frozen=True)
class Flow:
    """`positions` (FRAMES + 1, n, d) and `controls` (.., k), NaN where an agent has run away."""

    solution: Solution
    positions: np.ndarray
    controls: np.ndarray


def tamed(values: torch.Tensor) -> np.ndarray:
    """An array that is safe to square: NaN stands for whatever is not."""
    values = values.detach().double()
    return values.where(values.abs() < _LARGEST, torch.nan).numpy()


def finite_rows(x: np.ndarray) -> np.ndarray:
    return x[np.isfinite(x).all(-1)]


def _substeps(solution: Solution) -> list[int]:
    """Steps in each frame: more than training used, and more at the ends, where flows are stiff."""
    trained = solution.info.get("time_steps")
    base = min(max(trained // FRAMES + 1, 2), 12) if isinstance(trained, int) else 2
    return [base * factor for factor in (3, *[1] * (FRAMES - 3), 2, 4)]


@computing(gradients=False)
def simulate(solution: Solution, agents: int, seed: int) -> Flow:
    """Follow the control. Solutions of one problem start from the same points."""
    problem, counts = solution.problem, _substeps(solution)
    places = [k + j / count for k, count in enumerate(counts) for j in range(count)] + [FRAMES]
    times = torch.tensor(places, dtype=torch.float64, device="cpu") / FRAMES * problem.horizon
    rng = sampling.generator(seed, -11)
    start, totals = draw_start_and_noise(problem, agents, FRAMES, rng)
    noise = (z for pair in zip(totals, counts, strict=True) for z in sde.refined_noise(*pair, rng))
    states = follow(problem, solution.policy.control, start, times, noise)
    kept = [state for place, state in zip(places, states, strict=True) if place % 1 == 0]
    positions, controls = (tamed(torch.stack(each)) for each in zip(*kept, strict=True))
    return Flow(solution, positions, controls)
