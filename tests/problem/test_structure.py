"""What a problem says of itself, against what its statement shows."""

import inspect

import pytest
import torch

import mfot_lightning as mfot

ENDS = mfot.Gaussian([0.0, 0.0], 0.3), mfot.Gaussian([2.0, 1.0], 0.2)


def stated(dynamics=None, cost=None, **parts):
    return mfot.Problem(*ENDS, dynamics, cost, **parts)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


class Geared(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return x.sin() + v @ x.new_tensor([[0.1, 3.0], [0.0, 1e-9]]).T


class Muddy(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return v / (1 + x.square())


def test_the_slope_in_the_control_is_found_from_values():
    structure = stated(Geared()).structure
    assert torch.equal(structure.B, double([[0.1, 3.0], [0.0, 1e-9]]))
    assert structure.is_affine and structure.is_fully_actuated
    torch.testing.assert_close(
        structure.B @ structure.B_inverse, double([[1, 0], [0, 1]]), atol=1e-5, rtol=0
    )
    assert not stated(Muddy()).structure.is_affine
    cart = mfot.LinearDynamics(A=[[0, 1], [0, 0]], B=[[0], [1]])
    assert not stated(cart).structure.is_fully_actuated


@pytest.mark.parametrize(("sigma", "kind"), [(0, "none"), ([0, 1], "degenerate"), (1e-6, "full")])
def test_the_kind_of_noise(sigma, kind):
    assert stated(mfot.LinearDynamics(sigma=sigma)).structure.noise == kind


def test_the_kind_of_each_cost():
    kinds = {
        "moving": [mfot.Kinetic(1), mfot.Congestion(1, 1, 1)],
        "place": [mfot.Disc([1, 0], 0.2), mfot.QuadraticState(1)],
        "local": [mfot.Aversion(1), mfot.Entropy(1)],
        "pairwise": [mfot.Interaction(mfot.GaussianKernel()), mfot.QuadraticState(0, 1)],
    }
    structure = stated(cost=sum(kinds.values(), [])).structure
    assert {kind: [*structure.terms(kind).values()] for kind in kinds} == kinds


def test_kinetics_give_the_cost_and_the_control_of_a_straight_move():
    B, R, y = double([[1, 2], [0, 1]]), double([[2, 0.5], [0.5, 1]]), double([0.3, -1])
    sigma = torch.linalg.cholesky(B @ R.inverse() @ B.T)
    problem = stated(mfot.LinearDynamics(B=B, sigma=sigma), mfot.Kinetic(R), horizon=3.0)
    found, v = problem.structure.kinetics(), B.inverse() @ y / 3
    torch.testing.assert_close(found.gain @ y, v)
    torch.testing.assert_close(y @ found.mobility.inverse() @ y / 2, 3 * v @ R @ v)
    assert found.epsilon == pytest.approx(2)
    assert stated(mfot.LinearDynamics(sigma=[1, 2])).structure.kinetics().epsilon is None
    with pytest.raises(mfot.UnsupportedProblemError, match="not B v alone"):
        stated(mfot.LinearDynamics(A=1)).structure.kinetics()


def test_closed_forms_follow_a_function_that_has_changed():
    pull = [1.0]
    well = mfot.Potential(lambda x: pull[0] * x.square().sum(-1))
    problem = stated(cost=[mfot.Kinetic(0.5), well])
    for pull[0] in (1.0, 3.0):
        weight = problem.structure.expansion().weight[:2, :2]
        torch.testing.assert_close(weight, pull[0] * torch.eye(2).double())


@pytest.mark.parametrize(
    "noise",
    [{"sigma": lambda *_: 1.0}, {"sigma": 0.5}, {"sigma": 0.5, "__init__": lambda self: None}],
)
def test_noise_that_would_be_ignored_is_refused(noise):
    with pytest.raises(mfot.ProblemError, match=r"Noisy\(sigma=\.\.\.\)"):
        stated(type("Noisy", (Muddy,), noise)())


def test_a_parts_signature_names_its_arguments():
    for name in mfot.problem.__all__:
        cls = getattr(mfot, name)
        if isinstance(cls, type) and cls.__init__ is not object.__init__:
            assert [*inspect.signature(cls).parameters] == [
                *inspect.signature(cls.__init__).parameters
            ][1:], name
