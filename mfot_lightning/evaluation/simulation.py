"""The simulation behind the report. It keeps no paths, so a finer grid takes no more memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from mfot_lightning.evaluation.walls import Contacts
from mfot_lightning.numerics import kde, sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, Samples, scales, terrain, thinning
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.rollout import even_normal, follow
from mfot_lightning.solution import Solution

#: Agents come in this many independent stratified groups, whose spread gives the standard error.
GROUPS = 8
#: Step counts are multiples of this: the noise over each of as many spans is stratified.
SPANS = 16
#: The others that an agent meets in an estimate of the density, and in a convolution.
BLOCK, PARTNERS = 1024, 64
#: Steps shrink towards each end over at most this share of the horizon.
_LAYER = 0.05
#: A control's stiffness is taken between so many pairs of points, this many deviations apart.
_PAIRS, _APART = 64, 0.1
#: Above so many dimensions, the density is estimated at half as many times.
_FEW = 8
#: An agent this far out has run away.
RUN_AWAY = 1e100


class GaussianCrowd(ParticleCrowd):
    """A quick stand-in, whose density is that of a Gaussian with the particles' moments."""

    @cached_property
    def log_density(self) -> Tensor:
        return kde.log_gaussian(self.x)


class KnownDensity(ParticleCrowd):
    """Particles whose log density is given."""

    def __init__(self, x: Tensor, log_m: Tensor) -> None:
        super().__init__(x, partners=PARTNERS)
        self.log_density = log_m


@dataclass(frozen=True)
class Outcome:
    """What happened to n agents.

    Attributes:
        costs: (terms, n), a terminal cost's last. Those that depend on the density are of a
            `GaussianCrowd`, until `density.refined` has replaced them.
        snapshots: positions by time, at evenly spaced steps from the first to the last.
        contacts: how deep each agent went into the obstacles, if they were watched.
        bias: how far the mean cost may be off for other reasons than sampling.
    """

    steps: int
    costs: Tensor
    snapshots: dict[float, Tensor]
    final: Tensor
    contacts: Contacts | None
    bias: float = 0.0

    @property
    def path_costs(self) -> Tensor:
        return self.costs.sum(0)

    @property
    def ran_away(self) -> bool:
        return not (self.final.abs().max() < RUN_AWAY and self.costs.sum().isfinite())


def standard_error(path_values: Tensor) -> float:
    return (path_values.view(GROUPS, -1).mean(1).std() / GROUPS**0.5).item()


def time_grid(solution: Solution, steps: int) -> Tensor:
    """Steps that shrink towards each end as far as the control's feedback there requires."""
    problem, rng, layers = solution.problem, sampling.generator(0), []
    units = scales.measure(problem)
    for end, law in enumerate(problem.ends):
        x, t = law.even_sample(_PAIRS, rng), units.means.new_tensor(end * problem.horizon)
        x = torch.cat([x, x + _APART * units.deviations[end] * sampling.normal(x.shape, rng)])
        b = problem.drift(t, x, solution.policy.control(t, x), GaussianCrowd(x))
        change, apart = (((z[_PAIRS:] - z[:_PAIRS]) / units.length).norm(dim=1) for z in (b, x))
        layer = (apart / change).nan_to_num(0).median().item() / problem.horizon
        layers.append(problem.horizon * min(max(layer, 1e-9), _LAYER))
    return sde.boundary_grid(problem.horizon, steps, (layers[0], layers[1]))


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
    solution: Solution,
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
    t, y = terrain.within_steps(problem, times, x, *draws)
    terms = (problem.cost[i] for i in terrain.of(problem).rough)
    return times.diff() * torch.cat([terrain.rate(problem, [term], t, y) for term in terms])


@computing(gradients=False)
def simulate(
    solution: Solution, n: int, steps: int, seed: int, merge: int = 1, watch: bool = False
) -> Outcome:
    """Follow the control by Heun steps. `merge=2` takes half as many, along the same noise.

    With `watch`, contacts with obstacles are noted.
    """
    problem, fine = solution.problem, time_grid(solution, steps)
    times, steps = fine[::merge], steps // merge
    kept = min(2 * SPANS if problem.dim <= _FEW else SPANS, math.gcd(steps // 4, 2 * SPANS))
    is_felt = "density" in problem.cost_coupling or thinning.is_paid_for(problem)
    every = steps // (kept if is_felt else 4)
    costs, snapshots = times.new_zeros((len(problem.cost), n)), {}
    contacts = Contacts.on(problem) if watch else None
    rough, within, before = terrain.of(problem).rough, sampling.generator(seed, -8), None
    moving = zip(times, sde.quadrature(times), states(solution, n, fine, seed, merge), strict=True)
    for k, (t, weight, (x, v)) in enumerate(moving):
        paid = weight * problem.cost_terms(t, x, v, GaussianCrowd(x, partners=PARTNERS))
        step = times[[max(k - 1, 0), k]], torch.stack([x if before is None else before, x])
        if rough:
            paid[rough, :] = _paid_within(problem, *step, within)
        if contacts:
            contacts.note(*step)
        if k % every == 0:
            snapshots[t.item()] = x
        costs, before = costs + paid, x
    costs = torch.cat([costs, problem.end.costs(x, GaussianCrowd(x, partners=PARTNERS))])
    return Outcome(steps, costs, snapshots, x, contacts)
