"""Crowds of N agents who feel one another."""

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.errors import ProblemError


@pytest.fixture(scope="module")
def herd():
    dynamics = mfot.LinearDynamics(A=-1.0, A_bar=1.5, sigma=0.5)
    cost = [mfot.Kinetic(0.5), mfot.QuadraticState(0.0, 2.0)]
    start = mfot.Gaussian([0.5], 1.0)
    problem = mfot.Problem(start, None, dynamics, cost, terminal_cost=[], equilibrium="nash")
    return mfot.solve(problem, "reference")


@pytest.mark.slow
def test_the_finite_crowd_approaches_the_mean_field_at_the_usual_rate(herd):
    def error(n):
        costs = [herd.simulate(n, 2, seed, finite=True).costs.mean() for seed in range(16)]
        return (torch.stack(costs) - herd.info["optimal_cost"]).square().mean().sqrt()

    few, some, many = map(error, (16, 256, 4096))
    assert 2 < few / some < 8
    assert 2 < some / many < 8
    assert many < 0.1 * herd.info["optimal_cost"]


def test_with_congestion_too():
    ends = mfot.Gaussian([0.0], 0.1), mfot.Gaussian([1.0], 0.1)
    problem = mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.5), mfot.Congestion(0.5, 0.2, 1.0))
    solution = mfot.solve(problem, "reference")
    paid = solution.simulate(2000, 2, finite=True).costs.mean().item()
    assert paid == pytest.approx(solution.info["optimal_cost"], rel=0.05)


def test_given_points_feel_one_another_only_in_a_finite_crowd(herd):
    """With no control, a mean grows as exp(t / 2), and a deviation from it falls as exp(-t)."""
    start = torch.full((2000, 1), 4.0).double()
    own = herd.simulate(start=start, steps=1, finite=True).positions[-1].mean()
    guests = herd.simulate(start=start, steps=1).positions[-1].mean()
    assert own.item() == pytest.approx(4 * 1.6487, abs=0.05)
    assert guests.item() == pytest.approx(0.5 * 1.6487 + 3.5 * 0.3679, abs=0.05)


def test_one_agent_is_no_crowd(herd):
    with pytest.raises(ProblemError, match="2 or more"):
        herd.simulate(1, finite=True)
