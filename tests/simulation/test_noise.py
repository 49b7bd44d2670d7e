"""Noise that depends on the time and the state."""

import math
from collections import deque

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid
from support import agents, solutions
from support.runs import DIRECT

import mfot_lightning as mfot
from mfot_lightning.evaluation import bounds
from mfot_lightning.networks.residuals import Points, residuals
from mfot_lightning.numerics import derivatives, sampling, sde
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.simulation.simulator import follow
from mfot_lightning.solvers import dispatch

MIXING = torch.tensor([[0.6, 0.0], [0.4, 0.5]], dtype=torch.float64)


class Hyperbolic(mfot.Dynamics):
    """d E[X^2] / dt = -E[X^2] + (1 + t) (1 + E[X^2]) / 2."""

    def drift(self, t, x, v, crowd):
        return v - x / 2

    def diffusion(self, t, x):
        return ((1 + t[..., None]) * (1 + x**2) / 2).sqrt()[..., None]


class Stocks(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return v + x / 2

    def diffusion(self, t, x):
        return x[..., None] * MIXING


def exact_mean(dynamics, dim, steps, scheme):
    """Of the product of the first and last coordinates under the scheme, by Gauss's quadrature."""
    problem, (nodes, weights) = agents.pulled(dim, dynamics), np.polynomial.hermite_e.hermegauss(4)
    index = torch.cartesian_prod(*[torch.arange(4)] * (steps * dim)).view(-1, steps, dim)
    z, shares = torch.tensor(nodes)[index], torch.tensor(weights / weights.sum())[index]
    start, times = torch.ones_like(z[:, 0]), sde.time_grid(1, steps)
    states = follow(problem, lambda t, x: 0 * x, start, times, z.transpose(0, 1), scheme)
    ((x, _),) = deque(states, maxlen=1)
    return (shares.flatten(1).prod(1) @ (x[:, 0] * x[:, -1])).item()


@pytest.mark.parametrize(("scheme", "order"), [("heun", 2), ("euler", 1)])
def test_the_weak_order(scheme, order):
    t = np.linspace(0, 1, 100_001)
    growth = np.exp(t**2 / 4 - t / 2)
    one = growth[-1] * (1 + trapezoid((1 + t) / 2 / growth, t))
    two = math.exp(1 + MIXING[0] @ MIXING[1])
    for dynamics, dim, steps, exact in [(Hyperbolic(), 1, 4, one), (Stocks(), 2, 2, two)]:
        coarse, fine = (exact_mean(dynamics, dim, k, scheme) - exact for k in (steps, 2 * steps))
        assert math.log2(coarse / fine) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("controls", [None, mfot.Disc([0.2, 0], 1.0), mfot.Box([-1, 0], [1, 2])])
def test_dgms_residuals_are_those_of_itos_equations(controls):
    cost = mfot.Congestion(0.5, 0.3, 1.0)
    problem = agents.pulled(2, agents.Rough(), cost=cost, controls=controls, equilibrium="nash")
    fields, rng = solutions.fields(problem, 0.3).policy.double(), sampling.generator(0)
    t, x = sampling.uniform((12,), rng).requires_grad_(), sampling.normal((12, 2), rng) / 3
    x = (x + t.detach()[:, None]).requires_grad_()
    m, u = fields.log_density(t, x).exp(), fields.u_value(fields.locate(t, x))
    p, v = derivatives.gradient(u, x), fields.control(t, x)
    sigma = problem.dynamics.diffusion(t, x)
    nu = sigma @ sigma.mT / 2
    spreading = torch.stack(
        [derivatives.divergence(row, x) for row in (nu * m[:, None, None]).unbind(1)], 1
    )
    kfp = derivatives.gradient(m, t) + derivatives.divergence(m[:, None] * v - spreading, x)
    H = -0.5 * (0.3 + m) * v.square().sum(1) - (v * p).sum(1)
    hjb = H - derivatives.gradient(u, t) - (nu * derivatives.jacobian(p, x)).sum((1, 2))
    t, x = t.detach()[:, None], x.detach()[:, None]
    found = residuals(fields, fields.hamiltonian, Points(t, x, t, t), fields.hamiltonian.nu)
    assert torch.allclose(found.kfp, kfp / m, 1e-5, 1e-5)
    assert torch.allclose(found.hjb, hjb, 1e-8, 1e-8)


def regulator():
    """u = P x^2, where 1 / P = 8 - 7 exp((t - 1) / 4). With no noise, P would be 1/3 at first."""
    start, last = mfot.Gaussian([2.0], 0.09), mfot.QuadraticState(1.0)
    return mfot.Problem(start, None, agents.Geometric(), terminal_cost=last)


@pytest.mark.parametrize(
    "method", ["grid", *(pytest.param(name, marks=pytest.mark.slow) for name in ("dgm", "direct"))]
)
def test_a_method_finds_the_regulator_with_multiplicative_noise(method):
    solution, x = mfot.solve(regulator(), method, progress=False), torch.tensor([[1.0], [1.5]])
    assert solution.report()["cost"] == pytest.approx(4.09 / (8 - 7 * math.exp(-0.25)), rel=0.01)
    wanted = -2 * x / (8 - 7 * math.exp(-0.125))
    assert torch.allclose(solution.control(0.5, x), wanted, rtol=0.04)


def test_nothing_that_assumes_constant_noise_is_applied():
    problem = solutions.shift(4).replace(dynamics=agents.Geometric())
    assert dispatch.estimate(problem) is None and bounds.best(solutions.direct(problem), 0) is None
    for method in ("reference", "bridge", "admm"):
        with pytest.raises(mfot.UnsupportedProblemError, match="constant noise"):
            mfot.solve(problem, method)
    with pytest.raises(mfot.UnsupportedProblemError, match="changes with the time"):
        mfot.solve(agents.pulled(1, agents.Rough()), "grid")


def test_going_backwards_brings_the_target_to_the_initial_law():
    ends = (torch.distributions.LogNormal(mean, 0.3) for mean in (0.0, 0.5))
    solution = mfot.solve(
        problem := mfot.Problem(*ends, agents.Geometric()), "grid", progress=False
    )
    back = solution.transport(problem.target.even_sample(4000, sampling.generator(0)), 1, 0)
    levels = torch.tensor([0.1, 0.5, 0.9]).double()
    assert torch.allclose(back.quantile(levels), (0.3 * torch.special.ndtri(levels)).exp(), 0.04)


def test_a_root_of_the_state_gives_no_nan_below_zero():
    class Root(agents.Steered):
        def diffusion(self, t, x):
            return 2 * x.sqrt()[..., None]

    ends = (torch.distributions.Gamma(shape, 4.0) for shape in (1.0, 3.0))
    solution = mfot.solve(mfot.Problem(*ends, Root()), max_steps=6, progress=False, **DIRECT)
    x = solution.simulate(100).positions
    assert "reason" not in solution.info and x.isfinite().all() and x.min() < 0


def test_a_class_with_its_own_diffusion_may_keep_a_sigma_of_any_kind():
    class Own(agents.Steered):
        def __init__(self, sigma):
            self.sigma = sigma

        def diffusion(self, t, x):
            return self.sigma * torch.eye(2)

    assert torch.allclose(agents.pulled(2, Own(0.5)).diffusion, torch.eye(2).double() / 8)


def test_a_later_leg_meets_the_noise_of_its_own_times():
    law = mfot.Gaussian([0.0], 1.0)
    problem = mfot.Problem(law, law, agents.Rough(), horizon=3, snapshots={2: law})
    t, x = torch.tensor(0.5).double(), torch.ones(1, 1).double()
    assert torch.equal(problem.legs[1].sigma_at(t, x), problem.sigma_at(t + 2, x))
    assert torch.equal(problem.legs[1].drift(t, x, x, ParticleCrowd(x)), x)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (lambda x: x, "diag_embed"),
        (lambda x: 0.3, "gave float"),
        (lambda x: x[..., None] / 0, "NaN"),
    ],
)
def test_a_wrong_diffusion_is_refused(noise, cause):
    class Wrong(agents.Steered):
        def diffusion(self, t, x):
            return noise(x)

    with pytest.raises(mfot.ProblemError, match=cause):
        agents.pulled(2, Wrong())
