"""The density of agents among walls, and what the report reads from it."""

import math

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.networks.policy import Rest
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.simulation import enclosed
from mfot_lightning.solvers.grid import solver

#: Two closed rooms, parted by a line. The crowd fills the left one, at the density 1/2.
ROOMS = mfot.Domain(mfot.Box([0, 0], [2, 2]), ["LINESTRING (1 0, 1 2)"])
LEFT = mfot.Uniform([0, 0], [1, 2])


@pytest.fixture(autouse=True)
def _coarse_references(monkeypatch):
    monkeypatch.setitem(solver._CELLS, 2, 2400)


def at_rest(*cost, law=LEFT, domain=ROOMS, **more):
    noise = mfot.LinearDynamics(sigma=0.5)
    cost = [mfot.Kinetic(0.5), *cost]
    problem = mfot.Problem(law, None, noise, cost, terminal_cost=[], domain=domain, **more)
    return mfot.Solution(problem, Rest(problem), "rest")


@pytest.mark.parametrize(
    "term, cost", [(mfot.Aversion(1.0), 0.5), (mfot.Entropy(1.0), math.log(0.5))], ids=["m", "log"]
)
def test_reflected_agents_stay_even_and_pay_for_that_density(term, cost):
    solution = at_rest(term)
    report = solution.report(2048)
    assert report["cost"] == pytest.approx(cost, abs=0.008) and report["cost_stderr"] < 0.01
    beside_walls = torch.tensor([[0.99, 1.0], [0.01, 0.01], [1.01, 1.0], [3.0, 1.0]])
    assert solution.density(0.5, beside_walls).tolist() == pytest.approx([0.5, 0.5, 0, 0], abs=0.16)


def test_the_estimate_of_training_does_not_thin_out_at_a_wall():
    x = LEFT.even_sample(4096, sampling.generator(0))
    x = x[sampling.uniform((4096,), sampling.generator(1)).argsort()]
    width, is_near = x.new_tensor(0.18), (x[:, 0] - 0.5).abs() > 0.47
    m = enclosed.EnclosedCrowd(x, ROOMS, bandwidth=width).density
    in_open = ParticleCrowd(x, bandwidth=width).density
    assert in_open[is_near].mean() < 0.3 and 0.4 < m[is_near].mean() < 0.55


def test_sight_has_the_slope_of_the_distance():
    x = torch.tensor([0.8, 1.0], dtype=torch.float64, requires_grad=True)
    share = ROOMS.sight(x, x.new_tensor([0.5, 0.2]))
    assert share.item() == pytest.approx(0.4, abs=1e-4)
    assert torch.autograd.grad(share, x)[0].tolist() == pytest.approx([-2, 0])


def test_a_control_that_breaks_the_limit_is_not_converged():
    """N(0, 1) is squeezed to N(0, 1/4), of which 2 (Phi(z) - 1/2 - z phi(z)) lies above 0.5."""
    start, pull = mfot.Gaussian([0.0], 1.0), mfot.Attraction([0.0], 0.5)
    free = mfot.solve(mfot.Problem(start, terminal_cost=pull), "reference")
    limited = mfot.Problem(start, terminal_cost=pull, max_density=0.5)
    report = mfot.Solution(limited, free.policy, "free").report()
    z = math.sqrt(2 * math.log(2 / math.sqrt(2 * math.pi) / 0.5))
    assert report["over_limit"] == pytest.approx(math.erf(z / 2**0.5) - z / 2, abs=0.025)
    assert not report["converged"] and "above max_density" in report["reason"]
    assert (report["peak_time"], round(report["peak_density"], 2)) == (1, 0.8)


def test_a_crowd_that_stays_at_the_limit_passes():
    report = at_rest(max_density=0.5).report(2048)
    assert report["over_limit"] < 0.02 and report["converged"]


def test_bad_questions_are_refused():
    with pytest.raises(mfot.ProblemError, match="no max_density"):
        at_rest().at_limit()
    with pytest.raises(mfot.ProblemError, match="two or more points"):
        at_rest().flow_through("POINT (1 1)")
    with pytest.raises(mfot.ProblemError, match="1 of the 1 points of start are well outside"):
        at_rest().simulate(start=[[5.0, 1.0]])
