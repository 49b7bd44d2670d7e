"""The Hamiltonian and the pointwise dual steps, against brute force."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mfot_lightning as mfot
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import proximal
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian, Population


class Headwind(mfot.CostTerm):
    """Quadratic in v, with a linear part, and depending on x, m and the mean."""

    def cost(self, t, x, v, crowd):
        wind = torch.sin(x) + crowd.mean
        return (1 + x[..., 0] ** 2 + crowd.density) * (v - wind).square().sum(-1) + v.prod(-1)


class Swirl(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return 2 * v + torch.cos(x.flip(-1)) * crowd.density[..., None]


GENERAL = mfot.LinearDynamics(
    A=[[0, 1], [-1, -0.2]], B=[[1, 0], [0.5, 1]], A_bar=[[0.3, 0], [0.2, -0.4]], sigma=0.3
)
KINETIC = mfot.Kinetic([[0.5, 0.1], [0.1, 0.8]])
CASES = {
    "means": (GENERAL, [KINETIC, mfot.QuadraticState(0.4, [[0.3, 0.1], [0.1, 0.2]])]),
    "one control": (mfot.LinearDynamics(A=[[0, 1], [0, 0]], B=[[0], [1]]), [mfot.Kinetic(0.5)]),
    "congestion": (None, [mfot.Congestion(0.5, 0.1, 0.7)]),
    "congestion and kinetic": (GENERAL, [mfot.Congestion(0.5, 0.1, 1.0), KINETIC]),
    "smoothed congestion": (None, [mfot.Congestion(0.5, 0.1, 1.5, kernel_width=0.8)]),
    "aversion": (None, [KINETIC, mfot.Aversion(2.0)]),
    "entropy": (None, [KINETIC, mfot.Entropy(0.5)]),
    "potential": (None, [KINETIC, mfot.Potential(lambda t, x: t * x.sin().sum(-1))]),
    "interaction": (None, [KINETIC, mfot.Interaction(lambda z: (z[..., 0] + 1).sin(), 3.0)]),
    "user's term": (None, [Headwind()]),
    "user's dynamics": (Swirl(), [KINETIC]),
}


def hamiltonian_of(dynamics, cost, d=2):
    ends = mfot.Gaussian([0.0] * d, 1.0), mfot.Gaussian([1.0] * d, 0.5)
    return Hamiltonian(mfot.Problem(*ends, dynamics, cost))


def population(n=7):
    """Points that each stand for a cell of volume 1/2, holding a total mass of 1."""
    rng = sampling.generator(0)
    weights = sampling.uniform((1, n), rng).add(0.2).log().softmax(1)
    x, p = sampling.normal((2, 1, n, 2), rng)
    return Population(x.new_tensor([[0.3]]), x, weights, (2 * weights).log(), p)


@pytest.mark.parametrize("case", CASES)
def test_hamiltonian_is_the_numerical_maximum(case):
    hamiltonian, at = hamiltonian_of(*CASES[case]), population()
    problem, crowd = hamiltonian.problem, FieldCrowd(at.x, at.log_m, at.x, at.weights)

    def lagrangian(v):
        drift = problem.drift(at.t, at.x, v, crowd)
        return problem.running_cost(at.t, at.x, v, crowd) + (drift * at.p).sum(-1)

    def as_control(flat):
        return torch.tensor(flat).view(1, 7, -1)

    start = np.zeros(7 * problem.control_dim)
    best = as_control(minimize(lambda v: lagrangian(as_control(v)).sum().item(), start).x)
    p = at.p.clone().requires_grad_()
    H = hamiltonian.at(at.t, at.x, crowd)
    torch.testing.assert_close(H.value(p), -lagrangian(best), atol=1e-7, rtol=0)
    torch.testing.assert_close(H.control(p), best, atol=1e-3, rtol=0)
    torch.testing.assert_close(
        H.drift(p), problem.drift(at.t, at.x, best, crowd), atol=1e-3, rtol=0
    )
    torch.testing.assert_close(H.drift(p), -torch.autograd.grad(H.value(p).sum(), p)[0])


@pytest.mark.parametrize("case", CASES)
def test_mean_field_term_is_the_variation_in_m(case):
    hamiltonian, at = hamiltonian_of(*CASES[case]), population()
    change = sampling.normal((1, 7), sampling.generator(1))
    change -= change.mean()  # the total mass stays 1

    def total(step):
        weights = at.weights + step * change
        crowd = FieldCrowd(at.x, (2 * weights).log(), at.x, weights)
        return (weights * hamiltonian.at(at.t, at.x, crowd).value(at.p)).sum()

    H = hamiltonian.in_field(at.t, at.x, at.log_m, at).value(at.p)
    term = hamiltonian.mean_field_term(at.t, at.x, at.log_m, at.p, at)
    expected = (total(1e-6) - total(-1e-6)) / 2e-6
    torch.testing.assert_close(((H + term) * change).sum(), expected, atol=1e-6, rtol=1e-6)


class Quartic(mfot.CostTerm):
    def cost(self, t, x, v, crowd):
        return v.square().sum(-1) ** 2


class Saturating(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return v.tanh()


@pytest.mark.parametrize(
    ("dynamics", "cost", "name"),
    [(None, [Quartic()], "Quartic"), (Saturating(), None, "Saturating")],
)
def test_no_closed_form_is_refused_by_name(dynamics, cost, name):
    with pytest.raises(mfot.UnsupportedProblemError, match=f"{name}.*no closed form"):
        hamiltonian_of(dynamics, cost)


def infinite_unless(condition, value):
    return torch.where(condition, value, -math.inf)


QUARTER = mfot.Kinetic(0.25)
CLOSED_FORMS = {
    "aversion": ([QUARTER, mfot.Aversion(1)], lambda a, b2: -((a - b2).clamp_max(0) ** 2) / 4),
    "entropy": ([QUARTER, mfot.Entropy(1)], lambda a, b2: -(b2 - a - 1).exp()),
    "transport": ([mfot.Kinetic(0.5)], lambda a, b2: infinite_unless(a >= b2 / 2, 0 * a)),
    "congestion": ([mfot.Congestion(0.25, 0, 1)], lambda a, b2: infinite_unless(a >= 0, -b2)),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_conjugate_has_its_closed_form_and_is_the_infimum(case):
    cost, closed_form = CLOSED_FORMS[case]
    hamiltonian, rng = hamiltonian_of(None, cost), sampling.generator(2)
    a, (x, b) = 2 * sampling.normal((40,), rng), sampling.normal((2, 40, 2), rng)
    t, expected = torch.zeros_like(a), closed_form(a, b.square().sum(1))
    K = proximal.conjugate(hamiltonian, t, x, a, b)
    torch.testing.assert_close(K, expected, atol=1e-8, rtol=1e-7)

    log_m = torch.linspace(-25, 20, 9001).double()[:, None].expand(-1, 40)
    H = hamiltonian.in_field(t, x.expand(9001, -1, -1), log_m).value(b)
    brute, finite = (log_m.exp() * (a - H)).amin(0), expected.isfinite()
    torch.testing.assert_close(brute[finite], expected[finite], atol=1e-4, rtol=1e-4)
    assert (brute[~finite] < -1e5).all()
    assert proximal.has_finite_conjugate(hamiltonian) == bool(finite.all())


@pytest.mark.parametrize(
    "cost",
    [*(cost for cost, _ in CLOSED_FORMS.values()), [mfot.Congestion(0.5, 0.1, 0.6), QUARTER]],
)
def test_q_step_is_the_brute_force_minimiser(cost):
    hamiltonian = hamiltonian_of(mfot.LinearDynamics(A=0.7, B=1.3), cost, d=1)
    rng = sampling.generator(3)
    a, (x, b) = sampling.normal((6,), rng), sampling.normal((2, 6, 1), rng)
    t, r_a, r_b = torch.zeros_like(a), 0.8, 1.7
    q = proximal.q_step(hamiltonian, t, x, a, b, r_a, r_b, torch.zeros_like(a))

    def objective(q1, q2):
        K = proximal.conjugate(hamiltonian, t, x.expand_as(q2), q1, q2)
        return -K + r_a / 2 * (q1 - a) ** 2 + r_b / 2 * (q2 - b)[..., 0] ** 2

    offsets = torch.cartesian_prod(*[torch.linspace(-0.3, 0.3, 21).double()] * 2)
    around = objective(q.q1 + offsets[:, :1], q.q2 + offsets[:, 1:, None])
    at_q = objective(q.q1 + 1e-6, q.q2)  # just inside, where K has a wall
    assert at_q.isfinite().all()
    assert (at_q <= around.amin(0) + 1e-4).all()
    torch.testing.assert_close(q.log_m.exp()[:, None] * q.drift, r_b * (q.q2 - b))


@pytest.mark.parametrize(
    ("term", "convex"),
    [
        (mfot.Congestion(0.5, 0.1, 1.0), True),
        (mfot.Congestion(0.5, 0.1, 2.0), False),
        (mfot.Aversion(1.0), True),
        (mfot.Aversion(-1.0), False),
        (mfot.Entropy(-0.1), False),
    ],
)
def test_convexity_is_recognised(term, convex):
    assert proximal.is_convex(hamiltonian_of(None, [mfot.Kinetic(1e-3), term])) == convex
