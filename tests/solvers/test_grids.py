import math

import pytest
import torch
from support.references import CASES, LOCAL, control_gap, crossing

import mfot_lightning as mfot
from mfot_lightning import Gaussian, Kinetic, LinearDynamics, Problem, QuadraticState, Uniform
from mfot_lightning.numerics import sampling
from mfot_lightning.reference import solve_reference


def assert_agree(solution, exact, cost, control, density):
    assert solution.info["finished"]
    assert solution.info["optimal_cost"] == pytest.approx(exact.info["optimal_cost"], rel=cost)
    assert control_gap(solution, exact) < control
    for t in (0.0, 0.4 * exact.problem.horizon, exact.problem.horizon):
        x = exact.policy.sample(t, 500, sampling.generator(0))
        assert (solution.density(t, x) / exact.density(t, x) - 1).abs().mean() < density


@pytest.mark.parametrize(
    ("solver", "name"),
    [("bridge", "split_1d"), ("bridge", "split_2d"), *(("quantile", name) for name in LOCAL)],
)
def test_known_optima_lie_within_the_reported_error(solver, name):
    build, expected = CASES[name]
    info = solve_reference(build(), solver=solver).info
    assert info["finished"]
    assert abs(info["optimal_cost"] - expected) < info["discretisation_error"] + 1e-6
    assert info["discretisation_error"] < 1.5e-3 * expected


def test_bridge_matches_lq_with_correlated_noise_far_from_the_origin():
    B = [[1.0, 0.0], [0.5, 2.0]]
    problem = Problem(
        Gaussian([1e5, 0.0], [[1.0, 0.5], [0.5, 0.8]]),
        Gaussian([1e5 + 3, 1.0], [[0.3, -0.2], [-0.2, 0.8]]),
        LinearDynamics(B=B, sigma=[[0.6 * entry for entry in row] for row in B]),
        Kinetic(2.0),
        horizon=2.0,
    )
    bridge = solve_reference(problem, solver="bridge")
    assert_agree(bridge, solve_reference(problem), cost=1e-5, control=1e-4, density=0.02)


class Exponential(mfot.Distribution):
    def sample(self, n, generator):
        return -sampling.uniform((n, 1), generator).log()

    def log_density(self, x):
        return torch.where(x[..., 0] >= 0, -x[..., 0], -torch.inf)


def test_bridge_and_quantiles_agree_on_ends_with_edges():
    problem = Problem(Exponential(), Uniform([2.0], [4.0]), LinearDynamics(sigma=0.5))
    bridge = solve_reference(problem, solver="bridge", cells=512, steps=48)
    quantile = solve_reference(problem, solver="quantile", steps=48)
    assert_agree(quantile, bridge, cost=1e-3, control=2e-3, density=0.02)


def test_without_noise_the_cost_is_the_wasserstein_distance():
    info = solve_reference(Problem(Uniform([0.0], [1.0]), Uniform([2.0], [4.0]))).info
    assert info["optimal_cost"] == pytest.approx((3**3 - 2**3) / 6, rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "cost", "control", "density"),
    [("quantile", 1e-4, 1e-5, 0.01), ("grid", 2e-3, 5e-3, 0.03)],
)
def test_local_solvers_match_lq_with_a_drift_and_two_controls(solver, cost, control, density):
    problem = Problem(
        Gaussian([0.0], 1.0),
        Gaussian([2.0], 0.5),
        LinearDynamics(A=0.5, B=[[1.0, 0.5]], sigma=0.8),
        [Kinetic([0.5, 1.0]), QuadraticState(0.2)],
        horizon=1.5,
    )
    options = {"cells": 96} if solver == "quantile" else {"cells": 48, "tolerance": 5e-3}
    solution = solve_reference(problem, solver=solver, steps=32, **options)
    assert_agree(solution, solve_reference(problem), cost, control, density)


def test_quantile_control_converges_at_second_order():
    problem = CASES["lq_1d"][0]()
    exact = solve_reference(problem)
    coarse, fine = (
        control_gap(solve_reference(problem, solver="quantile", cells=2 * n, steps=n), exact)
        for n in (24, 48)
    )
    assert 1.7 < math.log2(coarse / fine) / 2 < 2.3


def test_admm_and_quantiles_agree_on_congestion_in_other_units():
    length, time = 1e3, 60.0
    problem = Problem(
        Gaussian([1e7], 0.04 * length**2),
        Gaussian([1e7 + 2 * length], 0.04 * length**2),
        LinearDynamics(B=length / time, sigma=0.1 * length / time**0.5),
        mfot.Congestion(0.5 * length / time, 0.1 / length, 1.0),
        horizon=time,
    )
    grid, quantile = solve_reference(problem, solver="grid"), solve_reference(problem)
    assert quantile.info["optimal_cost"] == pytest.approx(CASES["congestion_1d"][1], rel=5e-4)
    assert_agree(grid, quantile, cost=1e-3, control=0.01 * time, density=0.05)


def test_admm_matches_lq_in_two_dimensions_with_correlated_noise():
    problem = Problem(
        Gaussian([0.0, 0.0], [[0.6, 0.2], [0.2, 0.4]]),
        Gaussian([1.0, 0.5], 0.4),
        LinearDynamics(A=[[0.0, 0.3], [-0.3, 0.0]], sigma=[[0.4, 0.0], [0.2, 0.3]]),
    )
    grid = solve_reference(problem, solver="grid", cells=24, steps=9, tolerance=8e-3)
    assert_agree(grid, solve_reference(problem), cost=5e-3, control=0.01, density=0.1)


@pytest.mark.parametrize("solver", ["bridge", "quantile", "grid"])
def test_stopping_early_is_reported(solver):
    problem = CASES["split_1d"][0]()
    info = solve_reference(problem, solver=solver, cells=48, steps=8, max_iterations=1).info
    assert not info["finished"]
    assert "max_iterations" in info["reason"]


def test_too_small_a_box_is_reported():
    problem = crossing(0.1, mfot.Congestion(0.5, 0.1, 1.0))
    info = solve_reference(problem, cells=36, steps=18, tolerance=1e-2, box=[-0.3, 2.3]).info
    assert not info["finished"]
    assert "larger box" in info["reason"]
