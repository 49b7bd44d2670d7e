"""The references under a terminal cost."""

import pytest
from support.free_ends import riccati_optimum, soft, soft_optimum, two_wells, two_wells_optimum

import mfot_lightning as mfot
from mfot_lightning.api import shipped


def optimum(problem, solver, **options):
    info = mfot.solve(problem, "reference", solver=solver, **options).info
    assert info["finished"], info["reason"]
    return info["optimal_cost"]


def test_the_mean_in_a_terminal_cost_agrees_with_two_riccati_equations():
    problem = mfot.read_problem(shipped.find("lq_terminal_2d"))
    assert optimum(problem, "lq") == pytest.approx(riccati_optimum(problem), rel=1e-6)


@pytest.mark.parametrize(("solver", "dim"), [("lq", 1), ("lq", 7), ("quantile", 1)])
@pytest.mark.parametrize("weight", [0.3, 100.0])
def test_a_soft_target_with_no_noise_has_its_closed_form(solver, dim, weight):
    expected = dim * soft_optimum(weight)[0]
    assert optimum(soft(dim, weight=weight), solver) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("solver", "dim"), [("quantile", 1), ("plane", 2)])
def test_two_wells_cost_what_hopf_and_cole_give(solver, dim):
    sizes = {"cells": 80, "steps": 48} if solver == "quantile" else {}
    assert optimum(two_wells(dim), solver, **sizes) == pytest.approx(two_wells_optimum(), abs=3e-3)


@pytest.mark.parametrize(("solver", "dim"), [("quantile", 1), ("plane", 2)])
def test_the_grids_agree_with_lq_on_a_soft_target_with_noise(solver, dim):
    problem = soft(dim, sigma=0.8)
    assert optimum(problem, solver) == pytest.approx(optimum(problem, "lq"), rel=1e-3)


def test_a_stiff_cost_of_the_mean_does_not_pile_the_crowd_into_one_cell():
    start, noise = mfot.Gaussian([-2.0, -2.0], 0.3), mfot.LinearDynamics(sigma=0.5)
    problem = mfot.Problem(start, dynamics=noise, terminal_cost=mfot.QuadraticState(0.5, 30.0))
    assert optimum(problem, "plane") == pytest.approx(optimum(problem, "lq"), rel=1e-4)


@pytest.mark.parametrize("solver", ["bridge", "grid", "transport"])
def test_the_solvers_that_need_a_target_say_so(solver):
    with pytest.raises(mfot.UnsupportedProblemError, match="target"):
        optimum(soft(sigma=0.5 * (solver != "transport")), solver)
