"""The simulation behind the report. It keeps no paths, so a finer grid takes no more memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mfot_lightning.evaluation.evacuation import Departures
from mfot_lightning.evaluation.walls import Contacts
from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.numerics.watch import tick
from mfot_lightning.problem import Problem, Samples, landscape, scales
from mfot_lightning.problem.crowd import GaussianCrowd, ParticleCrowd
from mfot_lightning.simulation import simulator
from mfot_lightning.simulation.masses import carried
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.simulator import RUN_AWAY, even_normal, follow, time_grid

#: Agents come in this many independent stratified groups, whose spread gives the standard error.
GROUPS = 8
#: Step counts are multiples of this: the noise over each of as many spans is stratified.
SPANS = 16
#: The others that an agent meets in an estimate of the density, and in a convolution.
BLOCK, PARTNERS = 1024, 64


class KnownDensity(ParticleCrowd):
    """Particles whose log density is given."""

    def __init__(self, x: Tensor, log_m: Tensor, masses: Tensor | None = None) -> None:
        super().__init__(x, partners=PARTNERS, masses=masses)
        self.log_density = log_m


@dataclass(frozen=True)
class Outcome:
    """What happened to n agents.

    Attributes:
        costs: (terms, n), a terminal cost's last. Those that depend on the density are of a
            `GaussianCrowd`, until `density.refined` has replaced them.
        snapshots: positions by time, at evenly spaced steps from the first to the last.
        contacts: how deep each agent went into the obstacles, if they were watched.
        departures: who has left when, if there are exits.
        masses: (n,) at the horizon, if there is growth. The costs are already weighted.
        bias: how far the mean cost may be off for other reasons than sampling.
    """

    steps: int
    costs: Tensor
    snapshots: dict[float, Tensor]
    final: Tensor
    contacts: Contacts | None
    bias: float = 0.0
    departures: Departures | None = None
    masses: Tensor | None = None

    @property
    def path_costs(self) -> Tensor:
        return self.costs.sum(0)

    @property
    def size(self) -> float:
        """The mean of what an agent pays, term by term in absolute value."""
        return self.costs.abs().mean(1).sum().item()

    @property
    def ran_away(self) -> bool:
        return not (self.final.abs().max() < RUN_AWAY and self.costs.sum().isfinite())


def standard_error(path_values: Tensor) -> float:
    return (path_values.view(GROUPS, -1).mean(1).std() / GROUPS**0.5).item()


def _noise(spans: Tensor, times: Tensor, merge: int, rng: torch.Generator) -> Iterator[Tensor]:
    """Normals for each step that add up to the spans' own, with `merge` steps joined into one."""
    for total, lengths in zip(spans, times.diff().view(SPANS, -1), strict=True):
        yield from sde.merged_noise(sde.refined_noise(total, len(lengths), rng), lengths, merge)


def _draw(problem: Problem, n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Starting points (n, d) and each span's noise, stratified jointly in each group."""
    law, columns = problem.initial, problem.initial.latent_dim + SPANS * problem.noise_dim
    z = torch.cat([even_normal(problem, n // GROUPS, columns, rng) for _ in range(GROUPS)])
    if isinstance(law, Samples):  # the groups together then leave out no row that they can hold
        z[:, 0] = torch.special.ndtri((z[:, 0].argsort().argsort().to(z) + 0.5) / n)
    start, noise = z.tensor_split([law.latent_dim], 1)
    return law.place(start, rng), sampling.spread_over_time(noise, SPANS)


def states(
    solution: ControlledProcess,
    n: int,
    times: Tensor,
    seed: int,
    merge: int = 1,
    start: Tensor | None = None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Positions and controls of `GROUPS` stratified groups, at each `merge`-th of the times.

    They are drawn from the initial law, unless `start` gives them.
    """
    problem, rng = solution.problem, sampling.generator(seed, -2)
    drawn, spans = _draw(problem, n, rng)
    start = drawn if start is None else start
    crowd_of = partial(ParticleCrowd, block=BLOCK, partners=PARTNERS)
    noise = _noise(spans, times, merge, rng)
    return follow(problem, solution.policy.control, start, times[::merge], noise, "heun", crowd_of)


def _paid_within(problem: Problem, times: Tensor, x: Tensor, rng: torch.Generator) -> Tensor:
    """What each rough term costs (terms, n) over one step, from x[0] to x[1]."""
    shape = (1, x.shape[1])
    draws = sampling.uniform(shape, rng), sampling.normal((*shape, problem.noise_dim), rng)
    t, y = simulator.within_steps(problem, times, x, *draws)
    terms = (problem.cost[i] for i in problem.structure.rough)
    return times.diff() * torch.cat([landscape.rate(problem, [term], t, y) for term in terms])


@computing(gradients=False)
def simulate(
    solution: ControlledProcess, n: int, steps: int, seed: int, merge: int = 1, watch: bool = False
) -> Outcome:
    """Follow the control by Heun steps. `merge=2` takes half as many, along the same noise.

    With `watch`, contacts with obstacles are noted.
    """
    problem, fine = solution.problem, time_grid(solution, steps)
    times, steps = fine[::merge], steps // merge
    kept = math.gcd(steps // 4, SPANS)
    is_felt = "density" in problem.cost_coupling or problem.structure.carries_density
    every = steps // (kept if is_felt or problem.constraints else 4)
    costs, snapshots = times.new_zeros((len(problem.cost), n)), {}
    contacts = Contacts.on(problem) if watch else None
    departures = Departures(problem.exits) if problem.exits else None
    rough, within, before = problem.structure.rough, sampling.generator(seed, -8), None
    growth, growing = problem.growth, times.new_zeros((int(bool(problem.growth)), n))
    agents = carried(problem, solution.policy, times, states(solution, n, fine, seed, merge))
    moving = zip(times, sde.quadrature(times), agents, strict=True)
    for k, (t, weight, (x, v, g, masses)) in enumerate(moving):
        tick()
        crowd = GaussianCrowd(x, partners=PARTNERS, masses=problem.inside(x))
        paid = weight * problem.cost_terms(t, x, v, crowd)
        step = times[[max(k - 1, 0), k]], torch.stack([x if before is None else before, x])
        if rough:
            paid[rough, :] = _paid_within(problem, *step, within)
        if contacts:
            contacts.note(*step)
        if departures:
            departures.note(t.item(), x)
        if k % every == 0:
            snapshots[t.item()] = x
        if growth:
            growing = growing + weight * masses * growth.cost(t, x, g)
        costs, before = costs + masses * crowd.paid(paid), x
    costs = torch.cat([costs, crowd.paid(problem.end.costs(x, crowd)), growing])
    return Outcome(
        steps, costs, snapshots, x, contacts, 0.0, departures, masses if growth else None
    )


def weighted_by_rows(problem: Problem, outcome: Outcome) -> Outcome:
    """Give each row its own weight, if agents start from them all. Only chance is then an error.

    Otherwise, the error grows by what it costs to cross the part of the data's width they lack.
    """
    law, start = problem.initial, outcome.snapshots[0.0]
    if not isinstance(law, Samples) or outcome.ran_away:
        return outcome
    n, used = len(start), law.weights > 0
    if used.sum() <= n:
        index = torch.cat([start, law.points[used]]).unique(dim=0, return_inverse=True)[1]
        row, rows = index[:n], int(index.max()) + 1
        weights = index[n:].bincount(law.weights[used], rows)
        counts = row.bincount(minlength=rows).to(weights)
        if counts.min() >= (2 if problem.noise_dim or problem.coupling else 1):
            means = torch.stack([row.bincount(term, rows) for term in outcome.costs]) / counts
            stretch = n * weights / (counts * (counts - 1).clamp_min(1)).sqrt()
            costs = (means @ weights)[:, None] + stretch[row] * (outcome.costs - means[:, row])
            return replace(outcome, costs=costs)
    lacking = law.moments()[1].diagonal().sqrt() - start.std(0, correction=0)
    unseen = (lacking / scales.measure(problem).reach).square().sum().item()
    return replace(outcome, bias=math.hypot(outcome.bias, unseen))
