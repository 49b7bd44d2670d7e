"""The flow of a solved control, as a start."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers.base import SampledFlow, blur, sample_size
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.simulation.paths import integration_grid
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.simulator import RUN_AWAY, draw_start_and_noise, follow
from mfot_lightning.solvers.policies import ReferencePolicy

#: The flow is sampled at so many times.
_TIMES = 512
#: Between so many agents follow an earlier solution: enough to stand for a crowd in its drift.
_FEWEST, _MOST = 128, 1024
#: This share of the points is moved off the flow, by this part of the noise, to show the way back.
_STRAYS, _STRAY = 0.3, 0.15


def _sampled(
    policy: Policy,
    solved: Problem,
    problem: Problem,
    crowds: Iterable[tuple[Tensor, Tensor]],
    rng: torch.Generator,
) -> SampledFlow:
    """From the crowd (n, d) that follows the policy of `solved`, at each of some of its times."""
    units, pace = scales.measure(problem), solved.horizon / problem.horizon
    stray, rows = _STRAY * blur(units) * units.reach, []
    for t, x in crowds:
        is_stray = sampling.uniform((len(x), 1), rng) < _STRAYS
        x = solved.reflect(x, x + is_stray * stray * sampling.normal(x.shape, rng))
        drift = pace * solved.drift(t, x, policy.control(t, x), ParticleCrowd(x))
        added = problem.diffusion - pace * solved.diffusion
        if added.any() and (score := policy.score(t, x)) is not None:
            drift = drift + score @ added  # for the same flow
        rows.append((t.expand(len(x)) / pace, x, drift))
    t, x, drift = map(torch.cat, zip(*rows, strict=True))
    return SampledFlow(t, x, drift)


def flow_of(
    policy: Policy, solved: Problem, problem: Problem, seed: int, cost: float | None
) -> SampledFlow:
    """The policy is that of `solved`, which is the problem itself or a stand-in for it."""
    assert isinstance(policy, ReferencePolicy)
    rng, n = sampling.generator(seed, 4), sample_size(problem) // _TIMES
    times = problem.horizon * sampling.sobol(_TIMES, 1, rng)[:, 0]
    crowds = ((t, policy.sample(t.item(), n, rng)) for t in times)
    flow = _sampled(policy, solved, problem, crowds, rng)
    return replace(flow, cost=cost, is_optimal=solved is problem)


@computing(gradients=False)
def flow_of_earlier(earlier: ControlledProcess, problem: Problem, seed: int) -> SampledFlow:
    """That of agents who follow a nearby problem's solution, by any method."""
    solved, rng, times = earlier.problem, sampling.generator(seed, 4), integration_grid(earlier)
    n = max(_FEWEST, min(_MOST, sample_size(problem) // len(times)))
    start, noise = draw_start_and_noise(solved, n, len(times) - 1, rng)
    crowds = []
    for t, (x, _) in zip(
        times, follow(solved, earlier.policy.control, start, times, noise), strict=True
    ):
        if not x.abs().max() < RUN_AWAY:
            raise UnsupportedProblemError("the agents of that start run away to infinity")
        x = x if (inside := solved.inside(x)) is None else x[inside > 0]
        crowds += [(t, x)] * (len(x) > 1)
    return _sampled(earlier.policy, solved, problem, crowds, rng)
