"""The simulated agents that figures are drawn from."""

from dataclasses import dataclass

import numpy as np
import torch

from mfot_lightning.evaluation.simulation import RUN_AWAY, time_grid
from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem.rollout import draw_start_and_noise, follow
from mfot_lightning.solution import Solution

#: A flow is kept at this many equal intervals of time.
FRAMES = 48
#: The further steps in each leg between snapshots.
_LEG_STEPS = 48


@dataclass(frozen=True)
class Flow:
    """`positions` (FRAMES + 1, n, d) and `controls` (.., k), NaN where an agent has run away.

    `at_snapshots` holds the positions (n, d) at the time of each of the problem's laws.
    """

    solution: Solution
    positions: np.ndarray
    controls: np.ndarray
    at_snapshots: dict[float, np.ndarray]


def tamed(values: torch.Tensor) -> np.ndarray:
    """An array that is safe to square: NaN stands for whatever is not."""
    values = values.detach().double()
    return values.where(values.abs() < RUN_AWAY, torch.nan).numpy()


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
    frames = times[[place % 1 == 0 for place in places]].tolist()
    if problem.snapshots:  # each leg is stiff at its own ends
        legs = zip(problem.laws, solution.legs, strict=False)
        times = torch.cat([times, *(t + time_grid(leg, _LEG_STEPS)[:-1] for t, leg in legs)])
        times = sde.with_breaks(times, problem.snapshots)
        noise = (sampling.normal(totals.shape[1:], rng) for _ in times[1:])
    states = zip(
        times.tolist(), follow(problem, solution.policy.control, start, times, noise), strict=True
    )
    kept = {t: state for t, state in states if t in frames or t in problem.laws}
    positions, controls = (tamed(torch.stack([kept[t][i] for t in frames])) for i in (0, 1))
    return Flow(solution, positions, controls, {t: tamed(kept[t][0]) for t in problem.laws})
