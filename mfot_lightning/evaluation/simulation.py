"""The simulation behind the report. It keeps no paths, so a finer grid takes no more memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfot_lightning.numerics import kde, sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Obstacle, Problem, terrain
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.rollout import draw_start_and_noise, follow
from mfot_lightning.solution import Solution

#: Agents come in this many independent stratified groups, whose spread gives the standard error.
GROUPS = 8
#: Step counts are multiples of this: the noise over each of as many spans is stratified.
SPANS = 16
_GRADING, _BLOCK, _PARTNERS = 0.6, 1024, 64


@dataclass(frozen=True)
class Outcome:
    """`costs` (terms, n) by path; `snapshots` of positions by time; `entered` (n,) an obstacle."""

    steps: int
    costs: Tensor
    snapshots: dict[float, Tensor]
    final: Tensor
    entered: Tensor | None

    @property
    def path_costs(self) -> Tensor:
        return self.costs.sum(0)

    @property
    def ran_away(self) -> bool:
        return not (self.final.abs().max() < 1e100 and self.costs.sum().isfinite())


def standard_error(path_values: Tensor) -> float:
    return (path_values.view(GROUPS, -1).mean(1).std() / GROUPS**0.5).item()


def _noise(spans: Tensor, times: Tensor, merge: int, rng: torch.Generator) -> Iterator[Tensor]:
    """Normals for each step that add up to the spans' own, with `merge` steps joined into one."""
    for total, lengths in zip(spans, times.diff().view(SPANS, -1), strict=True):
        yield from sde.merged_noise(sde.refined_noise(total, len(lengths), rng), lengths, merge)


def _start(problem: Problem, n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    pairs = [draw_start_and_noise(problem, 2 * n // GROUPS, SPANS, rng) for _ in range(GROUPS // 2)]
    return torch.cat([x for x, _ in pairs]), torch.cat([noise for _, noise in pairs], 1)


def _paid_within(problem: Problem, times: Tensor, x: Tensor, rng: torch.Generator) -> Tensor:
    """What each rough term costs (terms, n) over one step, from x[0] to x[1]."""
    shape = (1, x.shape[1])
    draws = sampling.uniform(shape, rng), sampling.normal((*shape, problem.noise_dim), rng)
    t, y = terrain.within_steps(problem, times, x, *draws)
    terms = (problem.cost[i] for i in terrain.of(problem).rough)
    return times.diff() * torch.cat([terrain.rate(problem, [term], t, y) for term in terms])


@computing(gradients=False)
def simulate(solution: Solution, n: int, steps: int, seed: int, merge: int = 1) -> Outcome:
    """Follow the control by Heun steps. `merge=2` takes half as many, along the same noise."""
    problem, rng = solution.problem, sampling.generator(seed, -2)
    start, spans = _start(problem, n, rng)
    fine = sde.time_grid(problem.horizon, steps, _GRADING)
    times, noise = fine[::merge], _noise(spans, fine, merge, rng)
    crowd_of = partial(ParticleCrowd, block=_BLOCK, partners=_PARTNERS)
    obstacles = [term for term in problem.cost if isinstance(term, Obstacle)]
    costs, entered = start.new_zeros((len(problem.cost), n)), torch.zeros_like(start[:, 0]).bool()
    snapshots, bandwidth, span = {}, None, (len(times) - 1) // SPANS
    states = follow(problem, solution.policy.control, start, times, noise, "heun", crowd_of)
    rough, within, before = terrain.of(problem).rough, sampling.generator(seed, -8), start
    for k, (t, weight, (x, v)) in enumerate(zip(times, sde.quadrature(times), states, strict=True)):
        if k % span == 0 and "density" in problem.cost_coupling:
            bandwidth = kde.choose_bandwidth(x, _BLOCK).float()
        paid = weight * problem.cost_terms(t, x, v, crowd_of(x, bandwidth=bandwidth))
        step = times[[max(k - 1, 0), k]], torch.stack([before, x])
        if rough:
            paid[rough, :] = _paid_within(problem, *step, within)
        costs, before = costs + paid, x
        for obstacle in obstacles:
            entered |= obstacle.meets(*step)
        if k in (4 * span, 8 * span, 12 * span):
            snapshots[t.item()] = x
    return Outcome(len(times) - 1, costs, snapshots, x, entered if obstacles else None)
