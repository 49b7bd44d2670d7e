"""The control network's two ways of evaluating itself."""

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.networks.frame import Frame
from mfot_lightning.numerics import sampling


@pytest.mark.parametrize(
    ("depth", "terms", "waves", "ripples"), [(1, 0, 0, 0), (1, 3, 4, 0), (2, 3, 4, 0), (3, 3, 2, 5)]
)
@pytest.mark.parametrize("framed", [False, True])
def test_the_control_on_a_grid_is_the_control(depth, terms, waves, ripples, framed):
    dynamics = mfot.LinearDynamics(A=1.0, B=[[1.0, 0.0], [0.5, 1.0], [0.2, 0.3]])
    problem = mfot.Problem(mfot.Gaussian([0.0] * 3, 1.0), mfot.Gaussian([2.0] * 3, 0.5), dynamics)
    network = ControlNetwork(problem, 6, depth, "silu", terms, 0, waves, ripples, framed)
    rng = sampling.generator(1)
    for weights in [*network.parameters(), *([network.wave_vectors] if ripples else [])]:
        weights.data = sampling.normal(weights.shape, rng)
    if framed:
        network.follow(sampling.uniform((999,), rng), sampling.normal((999, 3), rng).cumsum(1))
    times, x = sampling.uniform((3,), rng), sampling.normal((7, 3), rng)
    for t, control in zip(times, network.on_grid(times), strict=True):
        torch.testing.assert_close(control(x), network.control(t, x))
        torch.testing.assert_close(control(x), network.control(t.expand(7), x))


def test_a_frame_makes_a_crowd_that_moves_and_stretches_standard_at_every_time():
    rng, frame = sampling.generator(0), Frame(2)

    def crowd(s):
        z = sampling.normal((len(s), 2), rng)
        return torch.stack([3 * s**2 + z[:, 0] * (1 + 8 * s * (1 - s)), z[:, 1] + s * z[:, 0]], 1)

    frame.fit(s := sampling.uniform((2**15,), rng), crowd(s))
    for share in torch.tensor([0.02, 0.4, 0.9]).double():
        mean, whitening = frame.at(share)
        z = (crowd(share.expand(2**15)) - mean) @ whitening
        assert z.mean(0).abs().max() < 0.08 and (z.T.cov() - torch.eye(2)).abs().max() < 0.12
