"""Cost terms, kernels and dynamics against their formulas."""

import math

import pytest
import torch

from mfot_lightning import problem as parts
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.crowd import FieldCrowd


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


T, X, V = tensor([0.5]), tensor([[1.0, 2.0]]), tensor([[3.0, -1.0]])
#: The density at X is 0.2. Half of the crowd is at X, and half at a distance of 5.
CROWD = FieldCrowd(X, tensor([0.2]).log(), tensor([[1.0, 2.0], [4.0, 6.0]]), tensor([0.5, 0.5]))
SMOOTHED = (1 + math.exp(-25 / 8)) / 2 / (8 * math.pi)


class Effort(parts.CostTerm):
    def cost(self, t, x, v, crowd):
        return (v - x).square().sum(-1) + v[..., 0] * v[..., 1]


class Tolled(parts.Kinetic):
    def cost(self, t, x, v, crowd):
        return super().cost(t, x, v, crowd) + v[..., 0]


class Flat(parts.RadialKernel):
    def profile(self, r):
        return 1 / (1 + r)


TERMS = [
    (parts.Kinetic(0.5), 5),
    (parts.Kinetic([1, 2]), 11),
    (parts.Kinetic([[2, 1], [1, 3]]), 15),
    (parts.Congestion(0.5, 0.1, 2), 0.5 * 0.3**2 * 10),
    (parts.Congestion(0.5, 0.1, 0), 5),
    (parts.Congestion(0.5, 0.1, 1, kernel_width=2), 5 * (0.1 + SMOOTHED)),
    (parts.QuadraticState([1, 2], 2), 9 + 2 * (2.5**2 + 4**2)),
    (parts.Aversion(3), 0.6),
    (parts.Entropy(3), 3 * math.log(0.2)),
    (parts.Potential(lambda x: x.prod(-1), 4), 8),
    (parts.Potential(lambda x, power=2: x[..., 1] ** power), 4),
    (parts.Potential(lambda t, x: t * x[..., 1], 4), 4),
    (parts.Interaction(lambda z: z[..., 0], 2), -3),
    (parts.Interaction(parts.GaussianKernel(2.5), 2), 1 + math.exp(-2)),
    (parts.Interaction(parts.RationalKernel(), 2), 2 + 2 / 26),
    (parts.Interaction(parts.ExponentialKernel(2.5), 2), 1 + math.exp(-2)),
    (parts.Interaction(parts.CompactKernel(10), 2), 1 + 0.75**2),
    (parts.Interaction(parts.CompactKernel(4), 2), 1),
    (parts.Interaction(parts.PowerKernel(3, 2.5), 2), 8),
    (parts.Interaction(Flat(5), 2), 1.5),
    (Effort(), 10),
    (Tolled(0.5), 8),
]


@pytest.mark.parametrize(("term", "expected"), TERMS)
def test_a_term_and_its_expansion_in_the_control_match_the_formula(term, expected):
    assert term.cost(T, X, V, CROWD).item() == pytest.approx(expected)
    assert term.quadratic(T, X, CROWD, 2)(V).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "kernel",
    [
        parts.GaussianKernel(),
        parts.RationalKernel(),
        parts.ExponentialKernel(),
        parts.CompactKernel(),
        parts.PowerKernel(1),
    ],
)
def test_a_kernel_has_a_true_gradient_which_is_zero_between_coincident_agents(kernel):
    z = sampling.normal((6, 2), sampling.generator(0)).requires_grad_()
    assert torch.autograd.gradcheck(kernel, z)
    zero = torch.zeros(2, requires_grad=True)
    assert torch.autograd.grad(kernel(zero), zero)[0].tolist() == [0, 0]


def test_linear_dynamics():
    dynamics = parts.LinearDynamics(A=[[0, 1], [-1, 0]], B=[[0], [2]], A_bar=2)
    assert dynamics.control_dim == 1
    assert dynamics.drift(T, X, tensor([[3.0]]), CROWD).tolist() == [[2 + 5, -1 + 6 + 8]]
    assert torch.equal(parts.LinearDynamics().drift(T, X, V, None), V)


def test_the_free_divergence_follows_a_subclass_drift():
    class Cubic(parts.LinearDynamics):
        def drift(self, t, x, v, crowd):
            return super().drift(t, x, v, crowd) + x**3

    x = X.clone().requires_grad_()
    for dynamics, expected in ((parts.LinearDynamics(A=2), 4), (Cubic(A=2), 4 + 3 + 12)):
        free = dynamics.drift(T, x, 0 * V, CROWD)
        assert dynamics.free_divergence(free, x).item() == pytest.approx(expected)
