"""Strong and nonlinear drifts."""

import math

import pytest
import torch
from support import agents, solutions
from support.runs import DIRECT

import mfot_lightning as mfot
from mfot_lightning.initializers import FreeDrift
from mfot_lightning.networks.policy import Rest
from mfot_lightning.problem import scales


def at_rest(problem):
    return mfot.Solution(problem, Rest(problem), "test")


def test_the_steps_are_the_fastest_rate_times_the_horizon_in_any_units():
    problem = solutions.shift(2, A=[[-1.0, 1e3], [0.0, -40.0]]).replace(horizon=2.0)
    assert problem.structure.stiffness.steps in (80, 81)
    assert problem.structure.stiffness.longest_step is None
    assert solutions.shift(2).structure.stiffness.steps == 0


def test_a_strong_pull_to_the_others_is_stiff_too():
    class Herd(mfot.Dynamics):
        def drift(self, t, x, v, crowd):
            return v - 50 * crowd.convolve(lambda z: z)

    assert agents.pulled(2, Herd()).structure.stiffness.steps in (50, 51)


def test_a_fast_decay_is_simulated_to_its_own_variance():
    final = at_rest(solutions.shift(1, A=-400.0)).simulate(2000, 1).positions[-1]
    assert final.std().item() == pytest.approx(0.3 / math.sqrt(800), rel=0.08)


def test_the_unit_of_cost_counts_only_what_a_damped_coordinate_remembers():
    problem = solutions.shift(1, A=-40.0)
    least = mfot.solve(problem, "reference").info["optimal_cost"]
    assert 0.5 < scales.measure(problem).cost / least < 2


def test_an_agent_far_up_a_steep_wall_comes_down_to_a_well():
    ends = at_rest(agents.double_well()).simulate(steps=1, start=[[-60.0], [25.0]]).positions[-1]
    assert ends.abs().max() < 1.6


def test_training_in_deep_wells_takes_the_steps_that_it_needs():
    solution = mfot.solve(agents.double_well(8.0), iterations=2, progress=False, **DIRECT)
    assert "reason" not in solution.info and solution.info["time_steps"] >= 32


def test_the_free_drift_is_a_start_only_where_it_nearly_arrives():
    flow = FreeDrift().flow(solutions.shift(1, A=-60.0), 0)
    assert torch.allclose(flow.drift, -60 * flow.x)
    with pytest.raises(mfot.UnsupportedProblemError, match="far"):
        FreeDrift().flow(agents.double_well(), 0)


@pytest.mark.slow
def test_the_direct_method_crosses_a_double_well():
    report = mfot.solve(agents.double_well(), progress=False).report()
    assert report["optimality"] == "proved"
