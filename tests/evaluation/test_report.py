"""The report on controls whose quality is known."""

import math

import pytest
import torch
from support.planted import Given, report_on

import mfot_lightning as mfot
from mfot_lightning.evaluation import outcome
from mfot_lightning.evaluation import report as report_module

START, END = mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 1.0)


def test_the_exact_solution_passes_with_its_known_cost():
    dynamics = mfot.LinearDynamics(A=1.0, sigma=1.0)
    report = mfot.solve(
        mfot.Problem(START, mfot.Gaussian([2.0], 0.5), dynamics), "reference"
    ).report()
    assert report["converged"]
    assert report["cost"] == pytest.approx(2.130153, abs=4 * report["cost_stderr"] + 1e-3)
    assert report["cost_stderr"] < 0.01
    assert report["control_error"] == 0
    assert report["w2"] < 2 * report["w2_floor"]
    assert report["density_error"] < 1e-3


def test_falling_short_is_a_miss_with_the_right_figures():
    report = report_on(mfot.Problem(START, END), lambda t, x: 0 * x + 1.7)
    assert not report["converged"]
    assert "misses the target" in report["reason"]
    assert report["cost"] == pytest.approx(1.7**2 / 2)
    assert report["w2"] == pytest.approx(0.3, abs=0.02)
    assert report["control_error"] == pytest.approx(0.09)
    assert report["relative_error"] == pytest.approx(1 - 1.7**2 / 4)
    overlap = (1 - math.exp(-(0.3**2) / 4)) / math.sqrt(math.pi)
    assert report["density_error"] == pytest.approx(overlap, rel=0.3)


def test_a_detour_that_arrives_is_not_the_optimum():
    report = report_on(mfot.Problem(START, END), lambda t, x: 0 * x + 4 * t)
    assert report["reason"].startswith("The cost is 2.66")


def test_a_miss_in_one_of_many_dimensions_is_seen():
    d = 30
    problem = mfot.Problem(
        mfot.Gaussian([0.0] * d, 1.0), mfot.Gaussian([0.5] + [0.0] * (d - 1), 1.0)
    )
    report = report_on(problem, lambda t, x: 0 * x)
    assert report["w2"] < 1.05 * report["w2_floor"]  # which W2 alone would call a hit
    assert "along one direction" in report["reason"]


def test_modes_of_the_wrong_width_are_seen():
    means = [[-30.0], [30.0]]
    problem = mfot.Problem(*(mfot.GaussianMixture([1, 3], means, cov) for cov in (0.1, 1.0)))
    report = report_on(problem, lambda t, x: 0 * x)
    assert "log-likelihood" in report["reason"]
    assert report["mode_shares"] == pytest.approx([0.25, 0.75], abs=0.01)


def test_a_rare_mode_that_is_underfilled_is_seen():
    means = [[-6.0, 0.0], [0.0, 0.0], [6.0, 0.0]]
    ends = (mfot.GaussianMixture([1, middle, 1], means, 0.3) for middle in (0.01, 0.06))
    report = report_on(mfot.Problem(*ends), lambda t, x: 0 * x)
    assert "a mode of weight 0.0291" in report["reason"]


def test_a_cost_that_moves_with_the_grid_is_refused():
    problem = mfot.Problem(
        START, END, cost=[mfot.Kinetic(0.5), mfot.Potential(lambda x: 0 * x[..., 0])]
    )
    report = report_on(problem, lambda t, x: 0 * x + 2 + 1e3 * (t == 0))
    assert "when the time step is halved" in report["reason"]


def test_an_unfinished_run_without_a_reference_is_not_trusted():
    problem = mfot.Problem(
        START, END, cost=[mfot.Kinetic(0.5), mfot.Interaction(mfot.GaussianKernel())]
    )
    assert report_on(problem, lambda t, x: 0 * x + 2)["converged"]
    stopped = report_on(problem, lambda t, x: 0 * x + 2, finished=False, steps=7)
    assert "after 7 steps" in stopped["reason"]


def test_a_runaway_control_gets_a_report_and_not_an_error():
    assert "run away" in report_on(mfot.Problem(START, END), lambda t, x: 50 * x**3)["reason"]


def test_the_share_that_enters_an_obstacle():
    cost = [mfot.Kinetic(0.5), mfot.Box([0.9, 1.0], [1.1, 9.0])]
    ends = (mfot.Gaussian([first, 0.0], [0.01, 1.0]) for first in (0.0, 2.0))
    report = report_on(mfot.Problem(*ends, cost=cost), lambda t, x: 0 * x + torch.tensor([2.0, 0]))
    assert report["obstacle_share"] == pytest.approx(0.1587, abs=0.01)


def test_congestion_cost_of_a_gaussian_flow_in_five_dimensions():
    """Holding N(2t, s I) takes v = 2 - (x - 2t) / (2s), and then the cost has a closed form."""
    d, s = 5, 0.1
    ends = (mfot.Gaussian([mean] * d, s) for mean in (0.0, 2.0))
    problem = mfot.Problem(*ends, mfot.LinearDynamics(sigma=1.0), mfot.Congestion(0.5, 1.0, 1.0))
    solution = mfot.Solution(problem, Given(lambda t, x: 2 - (x - 2 * t) / (2 * s)), "direct")
    free, crowded = (
        d * (4 + 1 / (4 * s)) / 2,
        (4 * math.pi * s) ** (-d / 2) * d * (4 + 1 / (8 * s)) / 2,
    )
    cost = outcome.simulate(solution, 4096, 64, 0).path_costs.mean().item()
    assert cost - free == pytest.approx(crowded, rel=0.02)


def test_errors_of_two_terms_that_cancel_do_not_settle_the_grid(monkeypatch):
    def simulate(solution, n, steps, seed, merge=1, watch=False):
        error = torch.full((n,), 8 / (steps / merge), dtype=torch.float64)
        costs, x = torch.stack([1 + error, 1 - error]), error[:, None]
        return outcome.Outcome(steps // merge, costs, {0.0: x}, x, None)

    monkeypatch.setattr(report_module, "simulate", simulate)
    problem = mfot.Problem(START, END, cost=[mfot.Kinetic(0.5), mfot.QuadraticState(1.0)])
    solution = mfot.Solution(problem, Given(None), "direct")
    assert (
        report_module._settled_outcome(solution, 128, 0, solution.problem)[0].steps
        == report_module.MAX_STEPS
    )


def test_a_long_report_shows_its_progress_unless_told_not_to(monkeypatch, capsys):
    monkeypatch.setattr("mfot_lightning.solution._QUIET_SECONDS", 0)
    ends = mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 1.0)
    solution = mfot.solve(mfot.Problem(*ends, snapshots={0.5: ends[0]}), "reference")
    solution.report(128, progress=False)
    assert not capsys.readouterr().err
    solution.report(256)
    assert "leg 2 of 2" in capsys.readouterr().err
