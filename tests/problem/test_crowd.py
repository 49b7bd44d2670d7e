"""Each kind of crowd gives the same answers about one Gaussian population."""

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.networks.policy import Rest
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Gaussian
from mfot_lightning.problem.crowd import FieldCrowd, GuestCrowd, ParticleCrowd, RecordingCrowd
from mfot_lightning.simulation.finite import FiniteCrowd
from mfot_lightning.solvers.plane.lattice import Window
from mfot_lightning.solvers.plane.rates import LatticeCrowd, Rates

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


def _lattice(x):
    problem = mfot.Problem(*[mfot.Gaussian([0, 0], 1)] * 2, mfot.LinearDynamics(sigma=1))
    window, masses = Window(0.5, (0, 0), (3, 4)), x[:12, 0].softmax(0).view(3, 4)
    return LatticeCrowd(window, torch.eye(2).double(), masses, Rates(problem).spectrum)


@pytest.mark.parametrize(
    "crowd_of",
    [
        lambda x: ParticleCrowd(x.view(2, 15, 2), partners=4, masses=x[:, 0].abs().view(2, 15)),
        lambda x: GuestCrowd(x, 7),
        lambda x: FieldCrowd(x, x[:, 0], x[:3], x[:3, 0].softmax(0)),
        lambda x: FiniteCrowd(mfot.Problem(*[mfot.Gaussian([0, 0], 1)] * 2), x),
        _lattice,
    ],
    ids=["particles", "guests", "field", "finite", "lattice"],
)
def test_a_kernel_of_vectors_is_convolved_as_each_component_is(crowd_of):
    def kernel(z):
        return torch.cat([z, z[..., :1].cos()], -1) / (1 + z.square().sum(-1, keepdim=True))

    crowd = crowd_of(sampling.normal((30, 2), sampling.generator(0)))
    each = [crowd.convolve(lambda z, k=k: kernel(z)[..., k]) for k in range(3)]
    assert torch.allclose(crowd.convolve(kernel), torch.stack(each, -1))


def test_a_flock_aligns_at_the_rate_of_its_kernel():
    class Flock(mfot.Dynamics):
        def drift(self, t, x, v, crowd):
            return v + crowd.convolve(self.kernel)

    flock = Flock()
    flock.kernel = lambda z: -1.5 * z
    problem = mfot.Problem(mfot.Gaussian([1.0, 0.0], 1.0), None, flock, terminal_cost=[])
    final = mfot.Solution(problem, Rest(problem), "test").simulate(512, 1).positions[-1]
    assert torch.allclose(final.std(0), torch.tensor(-1.5).double().exp(), rtol=0.02)
    flock.kernel = lambda z: z[..., None] * z[..., None, :]
    with pytest.raises(mfot.ProblemError, match="a number .* or a vector"):
        problem.replace(dynamics=flock)
