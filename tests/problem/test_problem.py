"""A problem refuses mistakes by name when it is built."""

import pytest
import torch

from mfot_lightning import problem as parts
from mfot_lightning.errors import ProblemError
from mfot_lightning.problem import Gaussian, Kinetic, LinearDynamics, Potential, Problem


def problem(**changes):
    return Problem(**{"initial": Gaussian([0, 0], 1), "target": Gaussian([2, 0], 1)} | changes)


def with_term(term):
    return problem(cost=[Kinetic(1), term])


def drawn_by(draw):
    class Own(parts.Distribution):
        def sample(self, n, generator):
            return draw(n, generator)

    return Own()


class Unicycle(parts.Dynamics):
    def drift(self, t, x, v, crowd):
        return torch.cat([v.cos(), v.sin()], -1) + crowd.mean


def test_defaults():
    made = problem()
    assert (made.dim, made.control_dim, made.noise_dim, made.horizon) == (2, 2, 0, 1)
    assert made.term_names == ["Kinetic"] and not made.coupling


def test_subclasses_and_what_they_ask_of_the_crowd():
    own = drawn_by(lambda n, generator: torch.rand(n, 2, generator=generator))
    made = problem(
        initial=own,
        dynamics=Unicycle(sigma=[[1], [2]], control_dim=1),
        cost=[Kinetic(1), Kinetic(2), parts.Entropy(1)],
    )
    assert (made.control_dim, made.noise_dim) == (1, 1)
    assert made.diffusion.tolist() == [[0.5, 1], [1, 2]]
    assert (made.drift_coupling, made.cost_coupling) == ({"mean"}, {"density"})
    assert made.term_names == ["Kinetic", "Kinetic 2", "Entropy"]
    assert not own.has_density
    assert own.moments()[0].tolist() == pytest.approx([0.5, 0.5], abs=0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problem(initial=[0, 0]), "initial must be a Distribution"),
        (lambda: problem(target=Gaussian([0], 1)), "dimension 2 and target has dimension 1"),
        (lambda: problem(horizon=0), "horizon must be greater than 0"),
        (lambda: problem(dynamics="linear"), "dynamics must be a Dynamics"),
        (lambda: problem(dynamics=LinearDynamics(A=[1, 1, 1])), "LinearDynamics A has shape"),
        (lambda: problem(dynamics=LinearDynamics(sigma=[[1]])), "sigma has shape"),
        (lambda: problem(dynamics=LinearDynamics(B=0)), "does not depend on the control"),
        (lambda: problem(dynamics=Unicycle()), "Unicycle drift raised RuntimeError"),
        (lambda: problem(cost=[]), "No cost term depends on the control"),
        (lambda: problem(cost=[Kinetic]), "must be a CostTerm"),
        (lambda: problem(cost=Kinetic([1, 1, 1])), "Kinetic R has shape"),
        (lambda: Kinetic(0), "Kinetic R must be positive definite"),
        (lambda: parts.Congestion(1, -1, 1), "Congestion c must be at least 0"),
        (lambda: parts.Congestion(1, 1, 1, 0), "kernel_width must be greater than 0"),
        (lambda: parts.Entropy([1, 2]), "Entropy weight must be one number"),
        (lambda: parts.GaussianKernel(0), "GaussianKernel width"),
        (lambda: parts.PowerKernel(0.5), "exponent must be at least 1"),
        (lambda: Potential(3), "must be a function"),
        (lambda: with_term(parts.QuadraticState([1, 1, 1])), "QuadraticState Q has shape"),
        (lambda: with_term(Potential(lambda x: x)), "Potential function must return"),
        (lambda: with_term(Potential(lambda x: x[..., 0].log())), "Potential gives NaN"),
        (lambda: with_term(Potential(lambda x: (x[..., 0] > 1).double())), "no gradient"),
        (lambda: with_term(Potential(lambda x: x[..., 5])), "Potential raised IndexError"),
        (lambda: with_term(parts.Interaction(lambda z: z)), "Interaction kernel must return"),
        (lambda: problem(initial=drawn_by(lambda n, g: torch.ones(n))), r"shape \(7, d\)"),
        (lambda: problem(initial=drawn_by(lambda n, g: torch.rand(n, 2))), "generator=generator"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ProblemError, match=message):
        build()
