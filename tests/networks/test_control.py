"""The control network's two ways of evaluating itself."""

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.numerics import sampling


@pytest.mark.parametrize(
    ("depth", "terms", "waves", "ripples"), [(1, 0, 0, 0), (1, 3, 4, 0), (2, 3, 4, 0), (3, 3, 2, 5)]
)
def test_the_control_on_a_grid_is_the_control(depth, terms, waves, ripples):
    dynamics = mfot.LinearDynamics(A=1.0, B=[[1.0, 0.0], [0.5, 1.0], [0.2, 0.3]])
    problem = mfot.Problem(mfot.Gaussian([0.0] * 3, 1.0), mfot.Gaussian([2.0] * 3, 0.5), dynamics)
    network = ControlNetwork(problem, 6, depth, "silu", terms, 0, waves, ripples)
    rng = sampling.generator(1)
    for weights in [*network.parameters(), *([network.wave_vectors] if ripples else [])]:
        weights.data = sampling.normal(weights.shape, rng)
    times, x = sampling.uniform((3,), rng), sampling.normal((7, 3), rng)
    for t, control in zip(times, network.on_grid(times), strict=True):
        torch.testing.assert_close(control(x), network.control(t, x))
