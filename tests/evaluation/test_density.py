"""Error bars of costs that depend on the density, on flows whose cost is known."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import special_ortho_group
from support.planted import solution_of

import mfot_lightning as mfot
from mfot_lightning import Gaussian, GaussianMixture, Kinetic, LinearDynamics, Problem
from mfot_lightning.evaluation import density
from mfot_lightning.evaluation.outcome import simulate, standard_error


def crowd_cost(problem, control):
    """The last term's cost, and its error."""
    solution = solution_of(problem, control)
    outcome = density.refined(solution, simulate(solution, 4096, 64, 0), 0)
    error = math.hypot(standard_error(outcome.costs[-1]), outcome.bias)
    return outcome.costs[-1].mean().item(), error


@pytest.mark.parametrize("d", [1, 4, 12])
def test_the_entropy_of_two_modes_that_noise_blurs(d):
    """With no control, each variance grows by t / 4. The modes lie along a slanted axis."""
    axis = torch.tensor(special_ortho_group.rvs(d, random_state=0)[0] if d > 1 else [1.0])
    start = GaussianMixture([0.3, 0.7], torch.stack([-axis, axis]), 0.1)
    problem = Problem(start, start, LinearDynamics(sigma=0.5), [Kinetic(0.5), mfot.Entropy(1.0)])

    def m_log_m(x, s):
        bumps = 0.3 * math.exp(-((x + 1) ** 2) / 2 / s) + 0.7 * math.exp(-((x - 1) ** 2) / 2 / s)
        m = bumps / math.sqrt(2 * math.pi * s)
        return m * math.log(m)

    def rate(t):
        s = 0.1 + t / 4
        return quad(m_log_m, -5, 5, (s,))[0] - (d - 1) * math.log(2 * math.pi * math.e * s) / 2

    cost, error = crowd_cost(problem, lambda t, x: 0 * x)
    assert abs(cost - quad(rate, 0, 1)[0]) < 3 * error < 0.02 * d**0.5


@pytest.mark.parametrize("d", [1, 6])
def test_with_no_noise_the_density_of_a_box_that_grows_is_exact(d):
    ends = (mfot.Uniform([0.0] * d, [side] * d) for side in (1.0, 2.0))
    problem = Problem(*ends, cost=[Kinetic(0.5), mfot.Aversion(1.0)])
    cost, _ = crowd_cost(problem, lambda t, x: x / (1 + t))
    assert cost == pytest.approx(quad(lambda t: (1 + t) ** -d, 0, 1)[0], rel=1e-3)


def test_the_error_bar_covers_edges_that_a_little_noise_leaves_sharp():
    """Two errors are the whole second-order term, which overshoots where m drops to zero."""
    box, sigma = mfot.Uniform([0.0] * 3, [1.0] * 3), 0.01
    problem = Problem(box, box, LinearDynamics(sigma=sigma), [Kinetic(0.5), mfot.Aversion(1.0)])
    exact = quad(lambda t: (1 - 2 * sigma * math.sqrt(t / math.pi)) ** 3, 0, 1)[0]
    cost, error = crowd_cost(problem, lambda t, x: 0 * x)
    assert abs(cost - exact) < 2 * error < 0.4


def test_the_report_of_an_exact_solution_holds_the_optimum_and_is_over_its_bound():
    ends = Gaussian([0.0], 0.25), GaussianMixture([0.3, 0.7], [[-2.0], [1.5]], [0.16, 0.09])
    problem = Problem(*ends, LinearDynamics(sigma=0.7), [Kinetic(0.5), mfot.Entropy(1.0)])
    report = mfot.solve(problem, "reference").report()
    assert abs(report["gap"]) < 3 * report["cost_stderr"] < 0.04
    assert report["optimality"] == "proved"
