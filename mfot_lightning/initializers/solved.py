"""The flow of a solver's policy, as a start."""

import torch

from mfot_lightning.initializers.base import SampledFlow, blur, sample_size
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.solvers.policies import ReferencePolicy

#: The flow is sampled at so many times.
_TIMES = 512
#: This share of the points is moved off the flow, by this part of the noise, to show the way back.
_STRAYS, _STRAY = 0.3, 0.15


def flow_of(
    policy: Policy, solved: Problem, problem: Problem, seed: int, cost: float | None
) -> SampledFlow:
    """The policy is that of `solved`, which is the problem itself or a stand-in for it."""
    assert isinstance(policy, ReferencePolicy)
    units = scales.measure(problem)
    rng = sampling.generator(seed, 4)
    n = sample_size(problem) // _TIMES
    times = problem.horizon * sampling.sobol(_TIMES, 1, rng)[:, 0]
    stray, rows = _STRAY * blur(units) * units.reach, []
    for t in times:
        x = policy.sample(t.item(), n, rng)
        is_stray = sampling.uniform((n, 1), rng) < _STRAYS
        x = problem.reflect(x, x + is_stray * stray * sampling.normal(x.shape, rng))
        drift = solved.drift(t, x, policy.control(t, x), ParticleCrowd(x))
        if solved is not problem and (score := policy.score(t, x)) is not None:
            drift = drift + score @ (problem.diffusion - solved.diffusion)  # for the same flow
        rows.append((t.expand(n), x, drift))
    t, x, drift = map(torch.cat, zip(*rows, strict=True))
    return SampledFlow(t, x, drift, cost, solved is problem)
