"""torchcfm's Schrödinger bridge matcher, on a problem with cost |v|^2 / 2.

The variant "tutorial" has the settings of torchcfm's SF2M tutorial: its MLP (3 x 64, SELU) for the
flow and another for the score, batches of 256 fresh samples, exact minibatch couplings, and Adam at
0.01 on the sum of the two losses. `compute_lambda` makes the second network learn sigma^2 / 2 times
the score, so the drift of the SDE, which is the control here, is the sum of the two networks.

The variant "tuned" differs in two ways that favour accuracy: Sinkhorn couplings, which the
matcher's documentation calls the correct ones in theory, and a learning rate that falls linearly to
0 over the time allowed.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarking.accuracy import Control, Stopwatch, Truth
from benchmarking.problems import make_problem
from mfot_lightning import Problem
from mfot_lightning.numerics import sampling

VARIANTS = ("tutorial", "tuned")
BATCH, WIDTH, LEARNING_RATE = 256, 64, 0.01


def _trained(
    problem: Problem, seed: int, variant: str, watch: Stopwatch, unit: float = 1.0
) -> tuple[Control, int]:
    """The control when the watch stops, and the steps taken. Lengths are divided by `unit`."""
    from torchcfm import SchrodingerBridgeConditionalFlowMatcher
    from torchcfm.models import MLP

    torch.manual_seed(seed)
    np.random.seed(seed)
    rng, tuned, horizon = sampling.generator(seed), variant == "tuned", problem.horizon
    matcher = SchrodingerBridgeConditionalFlowMatcher(
        float(problem.sigma[0, 0]) * horizon**0.5 / unit, "sinkhorn" if tuned else "exact"
    )
    flow, score = (MLP(problem.dim, w=WIDTH, time_varying=True) for _ in range(2))
    optimiser = torch.optim.Adam([*flow.parameters(), *score.parameters()], LEARNING_RATE)

    def control(t: float, x: Tensor) -> Tensor:
        inputs = torch.cat([x / unit, x.new_full((len(x), 1), t / horizon)], 1).float()
        return (flow(inputs) + score(inputs)) * unit / horizon

    steps = 0
    while not watch.should_stop(lambda: control):
        if tuned:
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * max(
                0.0, 1 - watch.seconds / watch.cap
            )
        ends = (law.sample(BATCH, rng).float() / unit for law in (problem.initial, problem.target))
        t, x, velocity, noise = matcher.sample_location_and_conditional_flow(
            *ends, return_noise=True
        )
        inputs, weight = torch.cat([x, t[:, None]], 1), matcher.compute_lambda(t)[:, None]
        misses = flow(inputs) - velocity, weight * score(inputs) + noise
        optimiser.zero_grad()
        sum(miss.square().mean() for miss in misses).backward()
        optimiser.step()
        steps += 1
    return control, steps


def race(name: str, truth: Truth, seed: int, cap: float, variant: str) -> dict[str, Any]:
    """Train until the cap."""
    control, steps = _trained(make_problem(name), seed, variant, watch := Stopwatch(truth, cap))
    return watch.result(lambda: control, steps)


def trained_on_data(problem: Problem, seed: int, variant: str, watch: Stopwatch) -> Control:
    """The data are scaled to a mean variance of 1, as they are in torchcfm's examples."""
    unit = problem.target.moments()[1].diagonal().mean().sqrt().item()
    return _trained(problem, seed, variant, watch, unit)[0]
