"""What the report says is known, and what it advises."""

import math

import pytest
import torch
from support.planted import report_on, solution_of

import mfot_lightning as mfot
from mfot_lightning import Gaussian, Kinetic, LinearDynamics, Problem
from mfot_lightning.evaluation import verdict

LINE = Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)
PLANE = Gaussian([-1.0, 0.0], 0.01), Gaussian([1.0, 0.0], 0.01)
ATTRACTION = mfot.Interaction(mfot.GaussianKernel(), weight=-0.05)


def straight(t, x):
    return 0 * x + torch.tensor([2.0, 0.0])[: x.shape[1]]


def conclusion(info=None, **evidence):
    solution = mfot.solve(Problem(*LINE), "reference")
    solution = mfot.Solution(solution.problem, solution.policy, "direct", info, advice="Widen it.")
    return verdict.conclude(verdict.Evidence(solution, size=2.0, **evidence))


def test_near_a_reference_is_proved_and_says_how_near():
    report = report_on(Problem(*LINE), lambda t, x: 0 * x + 2 + 0.4 * (t - 0.5))
    assert report["optimality"] == "proved" and report["converged"]
    assert report["gap"] == pytest.approx(0.4**2 / 24, rel=0.01)
    assert "within 0.33% of the optimum" in report["reason"] and "optimality" in str(report)


@pytest.mark.parametrize("seed", range(4))
def test_a_miss_too_slight_to_see_does_not_put_the_cost_under_its_bound(seed):
    report = solution_of(Problem(*LINE), lambda t, x: 0 * x + 1.9999).report(256, seed)
    assert report["converged"] and 1.9 < report["lower_bound"] < report["cost"] < 2


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
def test_the_unit_of_a_column_does_not_excuse_a_dear_control(unit):
    units = torch.tensor([1.0, unit], dtype=torch.float64)
    ends = (Gaussian(mean * units, (units**2).diag()) for mean in (0, 2))
    problem = Problem(*ends, cost=Kinetic(0.5 / units**2))
    report = report_on(problem, lambda t, x: 0 * x + (1 + 2 * t) * units)
    assert report["optimality"] == "refuted" and report["gap"] == pytest.approx(1 / 3, rel=0.01)


def test_with_no_reference_or_bound_nothing_is_claimed():
    report = report_on(Problem(*LINE, cost=[Kinetic(0.5), ATTRACTION]), straight)
    assert report["converged"] and report["optimality"] == "unknown" and "gap" not in report
    assert "Nothing shows that it is the cheapest" in report["reason"]


def test_a_rival_refutes_a_late_start_and_claims_no_more_than_can_be_saved():
    report = report_on(Problem(*LINE, cost=[Kinetic(0.5), ATTRACTION]), lambda t, x: 0 * x + 4 * t)
    assert report["optimality"] == "refuted" and not report["converged"]
    saving = float(report["reason"].split("save at least ")[1].split(". ")[0].rstrip("."))
    assert 0.4 < saving < 2 / 3 + 0.01


def test_a_rival_refutes_a_swirl_that_leaves_the_crowd_as_it_is():
    ends = Gaussian([0.0] * 3, 1.0), Gaussian([2.0, 0, 0], 1.0)
    problem = Problem(*ends, LinearDynamics(sigma=1.0), [Kinetic(0.5), ATTRACTION])

    def control(t, x, turn=0.0):
        speed = x.new_tensor([2.0, 0, 0])
        y = x - t * speed
        return speed - y / 2 + turn * torch.stack([0 * y[:, 0], y[:, 2], -y[:, 1]], 1)

    report = report_on(problem, lambda t, x: control(t, x, 0.7))
    assert report["optimality"] == "refuted"


def test_a_crowd_that_walks_through_a_wall_is_told_so():
    wall = mfot.Box([-0.02, -0.4], [0.02, 0.4], weight=200)
    report = report_on(Problem(*PLANE, cost=[Kinetic(0.5), wall]), straight)
    assert not report["converged"] and report["optimality"] == "refuted"
    assert "100% of the agents walk through an obstacle" in report["reason"]
    assert "raise its weight" in report["reason"]


def test_passing_beside_a_wall_is_not_walking_through_it():
    wall = mfot.Box([-0.3, 0.7], [0.3, 2], weight=1e5, sharpness=100)
    report = report_on(Problem(*PLANE, cost=[Kinetic(0.5), wall]), straight)
    assert report["optimality"] == "proved" and "obstacle" not in report["reason"]


def test_three_iterations_inside_a_disc_are_not_converged():
    here = Gaussian([0.0, 0.0], 0.04)
    problem = Problem(here, here, cost=[Kinetic(0.5), mfot.Disc([0.1, 0], 0.5)])
    report = mfot.solve(problem, "direct", warm_start=0, iterations=3, progress=False).report(512)
    assert not report["converged"] and "before it had settled" in report["reason"]


def test_the_exact_solution_under_heavy_noise_is_converged():
    problem = Problem(Gaussian([0.0], 0.25), Gaussian([2.0], 0.09), LinearDynamics(sigma=10.0))
    report = mfot.solve(problem, "reference").report()
    assert report["converged"], report["reason"]
    assert report["cost"] == pytest.approx(report["optimal_cost"], rel=0.02)


def test_a_cost_under_its_bound_fails():
    said = conclusion(cost=1.9, error=0.01, bound=2.0, floor=2.0)
    assert not said["converged"] and said["optimality"] == "unknown"
    assert "under the lower bound" in said["reason"]


def test_an_error_bar_that_could_hide_a_dear_control_fails():
    said = conclusion(cost=2.05, error=0.1, optimum=2.0, is_trusted=True, floor=2.0, ceiling=2.0)
    assert not said["converged"] and "a larger n" in said["reason"]
    assert "Widen" not in said["reason"]


@pytest.mark.parametrize(
    ("info", "advice"),
    [
        ({"settled": True}, "Widen it."),
        ({"settled": False}, "Train for longer: raise iterations."),
        ({"finished": False}, "Train for longer: resume the run."),
    ],
)
def test_longer_training_is_advised_only_if_it_had_not_settled(info, advice):
    reason = conclusion(info, cost=2.0, error=0.0, miss="it misses")["reason"]
    assert reason.endswith(advice) and ("longer" in reason) == ("longer" in advice)


def test_a_drift_that_varies_in_time_is_not_taken_for_constant():
    """Its optimum is 2 / (1 + 0.9^2 / 2), where a constant gain would give 2."""

    class Gusty(mfot.Dynamics):
        def drift(self, t, x, v, crowd):
            return (1 + 0.9 * torch.sin(2 * math.pi * t))[..., None] * v

    problem = Problem(Gaussian([0.0], 0.25), Gaussian([2.0], 0.25), Gusty())
    gain = 1 + 0.9**2 / 2
    report = report_on(problem, lambda t, x: 0 * x + 2 / gain * (1 + 0.9 * (2 * math.pi * t).sin()))
    assert report["converged"] and report["cost"] == pytest.approx(1.42349, rel=1e-3)
    assert report.get("optimal_cost", 1.42349) == pytest.approx(1.42349, rel=5e-3)
    assert report.get("lower_bound", 0) <= 1.42349
