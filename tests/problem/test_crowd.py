"""Each kind of crowd gives the same answers about one Gaussian population."""

import pytest
import torch

from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Gaussian
from mfot_lightning.problem.crowd import FieldCrowd, GuestCrowd, ParticleCrowd, RecordingCrowd

LAW = Gaussian([1.0, -2.0], 0.5)
X = LAW.sample(2000, sampling.generator(0))
NODES = LAW.even_sample(512, sampling.generator(1))
CROWDS = {
    "particles": lambda: ParticleCrowd(X),
    "guests": lambda: GuestCrowd(X, 1000),
    "field": lambda: FieldCrowd(X, LAW.log_density(X), NODES, NODES.new_full((512,), 1 / 512)),
}


@pytest.mark.parametrize("name", CROWDS)
def test_mean_density_and_convolution(name):
    crowd = CROWDS[name]()
    assert crowd.mean.shape == (1, 2)
    assert torch.allclose(crowd.mean, LAW.mean, atol=0.08)
    for got, law in ((crowd.density, LAW), (crowd.smoothed_density(1), Gaussian(LAW.mean, 1.5))):
        exact = law.log_density(X).exp()
        assert (got - exact).abs().mean() < 0.1 * exact.mean()


def test_a_particle_does_not_meet_itself():
    meets_itself = ParticleCrowd(X[:38]).convolve(lambda z: (z == 0).all(-1).double())
    assert meets_itself.shape == (38,) and not meets_itself.any()


def test_gradients_reach_other_particles_but_guests_move_nobody():
    x = X[:40].clone().requires_grad_()
    for crowd, felt in ((ParticleCrowd(x), True), (GuestCrowd(x, 20), False)):
        for value in (crowd.mean, crowd.log_density, crowd.smoothed_density(1)):
            (slope,) = torch.autograd.grad(value.flatten()[0], x)
            assert bool(slope[20:].any()) == felt


def test_leading_axes_are_separate_populations():
    crowd = ParticleCrowd(torch.stack([X[:64], X[:64] + 10]))
    assert torch.allclose(crowd.mean[1], crowd.mean[0] + 10)
    assert torch.allclose(crowd.log_density[0], crowd.log_density[1])


def test_a_recording_crowd_notes_what_was_asked():
    crowd = RecordingCrowd(ParticleCrowd(X[:32]))
    assert crowd.density.shape == (32,) and crowd.asked == {"density"}
    crowd.smoothed_density(1)
    assert crowd.asked == {"density", "kernel"}


def test_a_field_without_nodes_cannot_give_the_mean():
    with pytest.raises(RuntimeError, match="quadrature nodes"):
        _ = FieldCrowd(X, LAW.log_density(X)).mean
