"""The paper's losses, at a solution in closed form: dX = (X + v) dt + dW at the cost v^2 / 2."""

import math

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.methods.admm.lagrangian import Lagrangian
from mfot_lightning.methods.collocation import end_misses, place_points
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.networks.residuals import residuals
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.jets import Jet
from mfot_lightning.problem import scales


def log_normal(x, mean, variance):
    return -((x - mean) ** 2) / (2 * variance) - (2 * math.pi * variance).log() / 2


def log_backward(t, x):
    """The chance that a free agent is seen at 2.5, through noise of variance 0.6."""
    growth = (1 - t).exp()
    return log_normal(2.5, growth * x, (growth**2 - 1) / 2 + 0.6)


def log_m(t, x):
    """The law of the free agents from N(0, 1) that are seen there."""
    forward = log_normal(x, 0, (2 * t).exp() + ((2 * t).exp() - 1) / 2)
    return forward + log_backward(t, x) - log_normal(2.5, 0, torch.tensor(1.5 * math.e**2 + 0.1))


@torch.enable_grad()
def jet(function, t, x, operators):
    t, x = t.expand(len(x)).clone().requires_grad_(), x[:, 0].clone().requires_grad_()
    value = function(t, x)
    rate, slope = torch.autograd.grad(value.sum(), (t, x), create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x)
    traces = bend[:, None] * torch.tensor([M.item() for M in operators], dtype=x.dtype)
    return Jet(value.detach(), rate.detach(), slope.detach()[:, None], traces)


def end(time):
    t, x = torch.tensor(time).double(), torch.zeros(1, 1).double()
    at_zero = jet(log_m, t, x, [torch.ones(())])
    variance = -1 / at_zero.traces.item()
    return mfot.Gaussian([variance * at_zero.gradient.item()], variance)


PROBLEM = mfot.Problem(end(0.0), end(1.0), mfot.LinearDynamics(A=1.0, sigma=1.0))


class Exact(FieldNetworks):
    """The solution with u scaled by `error`, plus the network of u, which starts at zero."""

    def __init__(self, error):
        super().__init__(PROBLEM, "residual", 8, 2, 3, False, 1.0, False, 0)
        self.error = error

    def locate(self, t, x, fixed_frame=False):
        place = super().locate(t, x)
        vars(place)["at"] = t, x
        return place

    def log_m(self, place):
        return log_m(place.at[0], place.at[1][:, 0])

    def log_m_jet(self, place, nu):
        return jet(log_m, *place.at, [nu])

    def u_jet(self, place, operators, twin=None):
        exact = jet(lambda t, x: -self.error * log_backward(t, x), *place.at, operators)
        return exact + super().u_jet(place, operators)

    def u_value(self, place):
        return self.u_jet(place, []).value


def batch_and_points(fields, n):
    data = mfot.CollocationDataModule(PROBLEM, n, "uniform", [-5, 7])
    batch = data.draw(None, sampling.generator(0))
    return batch, place_points(fields, fields.hamiltonian, batch)


@pytest.mark.parametrize(("error", "solved"), [(1.0, True), (1.05, False)])
def test_the_four_losses_of_dgm_vanish_only_there(error, solved):
    fields = Exact(error)
    batch, points = batch_and_points(fields, 500)
    r = residuals(fields, fields.hamiltonian, points, fields.hamiltonian.nu)
    assert [bool(each.abs().max() < 1e-9) for each in (r.hjb, r.kfp)] == [solved] * 2
    first, last = end_misses(fields, points, batch).values()
    assert max(miss(fields).square().mean() for miss in (first, last)) < 1e-12


def lagrangian(error, n):
    fields = Exact(error)
    batch, points = batch_and_points(fields, n)
    return Lagrangian(fields, None, batch, points, scales.measure(PROBLEM), r=0.1)


@pytest.mark.parametrize(("error", "solved"), [(1.0, True), (1.05, False)])
def test_the_steps_in_q_and_lambda_stand_still_only_there(error, solved):
    L = lagrangian(error, 512)
    q = L.best_q(L.Lu)
    assert bool((q - L.Lu).abs().max() < 1e-3) == solved
    assert bool(L.lambda_loss(L.log_m, L.drift, L.next_multiplier(L.Lu, q)) < 1e-10) == solved


@pytest.mark.parametrize(("error", "solved"), [(1.0, True), (1.05, False)])
def test_the_loss_on_the_outskirts_vanishes_only_there(error, solved):
    L = lagrangian(error, 512)
    assert bool(L.outskirts_loss(L.Lu) < 1e-12) == solved


def test_the_loss_on_the_outskirts_ignores_the_crowd():
    L = lagrangian(1.0, 512)
    crowded, empty = L.previous[:, 0] > 1, L.previous[:, 0] < 1e-3
    inner, outer = (L.outskirts_loss(L.Lu + at[:, None]) / at.sum() for at in (crowded, empty))
    assert inner < 0.05 * outer


def test_the_loss_of_u_has_no_slope_there_but_for_sampling_error():
    def slope(error):
        L = lagrangian(error, 2**17)
        loss = L.u_loss(L.Lu, L.Lu.detach())
        gradients = torch.autograd.grad(loss, L.fields.adjoint_parameters())
        return torch.cat([each.flatten() for each in gradients]).norm()

    assert slope(1.0) < 0.05 * slope(1.5)


def test_a_margin_is_in_deviations_of_each_end():
    problem = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 0.25))
    assert mfot.CollocationDataModule(problem, margin=3).box.tolist() == [[-3.0], [3.5]]
    with pytest.raises(mfot.ProblemError, match="margin"):
        mfot.CollocationDataModule(problem, margin=0)
