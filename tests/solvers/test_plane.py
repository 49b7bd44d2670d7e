"""The lattice solver, against closed forms, other solvers, and following its control."""

import math

import pytest
import torch
from support.floors import FREE, crossing, door, door_cost
from support.references import CASES, control_gap, gaussian_bridge_cost

import mfot_lightning as mfot
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.evaluation.outcome import simulate
from mfot_lightning.numerics import sampling
from mfot_lightning.reference import find_reference, solve_reference
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.plane import lattice


def plane(problem, **options):
    return solve_reference(problem, solver="plane", **options)


def assert_optimum(solution, exact, share=2e-3):
    """It is within this share, and within twice the error that it reports."""
    info = solution.info
    assert info["finished"], info
    assert info["optimal_cost"] == pytest.approx(exact, rel=share)
    assert abs(info["optimal_cost"] - exact) < 2 * info["discretisation_error"] + 1e-4 * abs(exact)


def test_a_step_is_a_gaussian_sum_however_steep_the_logarithms():
    source, there = lattice.Window(1.0, (-5, 0), (70, 3)), lattice.Window(1.0, (2, 0), (75, 3))
    values = 25 * source.axis(0)[:, None] + sampling.normal(source.shape, sampling.generator(0))
    moves = there.axis(0)[:, None] - source.axis(0)
    log_kernel = torch.where(moves.abs() <= lattice.REACH, -(moves**2) / 2, -math.inf)
    exact = (log_kernel[..., None] + values).logsumexp(1) - math.log(2 * math.pi) / 2
    torch.testing.assert_close(lattice.move(values, 0, source, there), exact)


@pytest.mark.parametrize("order", [1, 2])
def test_extrapolation_finds_the_limit_at_either_order(order):
    cost, error = grids.extrapolated([3 + 0.5 ** (order * k) for k in range(1, 4)])
    assert cost == pytest.approx(3) and error == pytest.approx(0.5 ** (3 * order))


def test_an_empty_floor_costs_the_gaussian_bridge():
    assert_optimum(plane(crossing()), FREE, 1e-4)


def test_a_cost_of_hundreds_of_nats_is_stable():
    ends = mfot.Gaussian([-7.0, 0.0], 0.1), mfot.Gaussian([7.0, 0.0], 0.1)
    problem = mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.5))
    assert_optimum(plane(problem), 98 + 2 * gaussian_bridge_cost(0.1, 0.1, 0.25), 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_quadratic_costs_in_any_units_match_the_exact_solver(seed):
    rng = sampling.generator(seed)
    unit, horizon = (10 ** (4 * sampling.uniform((2,), rng) - 2)).tolist()
    sigma = (torch.eye(2) + 0.2 * sampling.normal((2, 2), rng)) * unit / horizon**0.5
    R = torch.linalg.inv(sigma @ sigma.T)
    ends = (mfot.Gaussian(unit * sampling.normal((2,), rng), c * unit**2) for c in (0.3, 0.5))
    cost = [mfot.Kinetic(R), mfot.QuadraticState(torch.tensor([2.0, 0.5]) / unit**2 / horizon)]
    problem = mfot.Problem(*ends, mfot.LinearDynamics(sigma=sigma), cost, horizon)
    found, exact = plane(problem), solve_reference(problem, solver="lq")
    assert_optimum(found, exact.info["optimal_cost"])
    assert control_gap(found, exact) < 0.03 * unit**2 / horizon


def test_a_cost_that_moves_is_followed():
    """The mean m minimises m'^2 / 2 + w (m - c)^2, and the spread is as if c stood still."""
    weight, height = 2.0, 1.5

    def follower(t, x):
        return weight * (x[..., 1] - height * (math.pi * t).sin()) ** 2

    still = solve_reference(crossing(mfot.QuadraticState([0.0, weight])), solver="lq")
    more = height**2 * weight * math.pi**2 / (2 * math.pi**2 + 4 * weight)
    assert_optimum(plane(crossing(mfot.Potential(follower))), still.info["optimal_cost"] + more)


def test_entropy_costs_twice_what_it_does_on_the_line():
    build, exact = CASES["entropy_2d"]
    assert_optimum(plane(build(), accuracy=5e-3), exact, 5e-3)


def test_a_quadratic_kernel_is_a_pull_towards_the_mean():
    """E |X - Y|^2 is twice the variance."""
    together = mfot.Interaction(mfot.PowerKernel(2), weight=0.75)
    exact = solve_reference(crossing(mfot.QuadraticState(1.5, -1.5)), solver="lq")
    assert_optimum(plane(crossing(together), accuracy=5e-3), exact.info["optimal_cost"])


def test_a_hard_wall_costs_what_the_method_of_images_says():
    """Brownian motion killed at y = 0 has the kernel p(x - y) - p(x + y)."""
    y = torch.linspace(0.01, 2.5, 250, dtype=torch.float64)
    a = (-((y - 0.6) ** 2) / 0.03).softmax(0)
    kernel = sum(s * (-((y[:, None] - s * y) ** 2) / 0.98).exp() for s in (1, -1))
    kernel, u = kernel * 0.01 / (0.98 * math.pi) ** 0.5, torch.ones_like(a)
    for _ in range(300):
        v = a / (kernel.T @ u)
        u = a / (kernel @ v)
    exact = 2 + 0.49 * (a @ (u * v / a).log()).item() + gaussian_bridge_cost(0.015, 0.015, 0.49)
    free = 2 + 2 * gaussian_bridge_cost(0.015, 0.015, 0.49)
    ends = (mfot.Gaussian([x, 0.6], 0.015) for x in (-1.0, 1.0))
    wall = mfot.Box([-20, -20], [20, 0], weight=1e4, sharpness=2e3)
    problem = mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.7), [mfot.Kinetic(0.5), wall])
    info = plane(problem).info
    miss = abs(info["optimal_cost"] - exact)
    assert miss < (exact - free) / 15 and miss < 3 * info["discretisation_error"]


def test_following_the_control_through_a_door_costs_what_it_says():
    solution = find_reference(door())
    assert solution.info["solver"] == "plane"
    assert solution.info["optimal_cost"] == pytest.approx(door_cost(), rel=5e-3)
    outcome = simulate(solution, 2048, 256, 0)
    assert outcome.path_costs.mean() == pytest.approx(door_cost(), rel=0.015)
    assert [*outcome.snapshots.values()][2][:, 1].median() > 0.9
    assert (outcome.final.mean(0) - solution.problem.target.moments()[0]).norm() < 0.02


def test_a_reward_far_from_the_straight_line_is_found():
    def stall(x):
        return -(-(x - x.new_tensor([0.0, 3.0])).square().sum(-1) / 0.3).exp()

    solution = plane(crossing(mfot.Potential(stall, 150.0)), accuracy=0.02)
    assert solution.info["optimal_cost"] < 0
    middle = solution.policy.sample(0.5, 200, sampling.generator(0))
    assert (middle.mean(0) - torch.tensor([0.0, 3.0])).norm() < 0.1


@pytest.mark.slow
def test_a_wall_too_thin_is_named_and_can_be_made_solid():
    problem, limit = door(thickness=0.004, weight=1e5), {"max_cells": 2_000_000}
    assert "too thin" in plane(problem, **limit).info["reason"]
    solid = plane(problem, solid=True, accuracy=0.02, **limit)
    assert solid.policy.sample(0.5, 200, sampling.generator(0))[:, 1].median() > 0.9
    assert simulate(solid, 512, 256, 0, watch=True).contacts.entered() < 0.02


def test_points_and_pictures_serve_as_ends():
    square = mfot.Uniform([1.0, -0.5], [2.0, 0.5])
    picture = mfot.ImageDensity(torch.ones(4, 4), [1.0, -0.5], [2.0, 0.5])
    start, dynamics = crossing().initial, crossing().dynamics
    points = mfot.Samples(start.even_sample(4096, sampling.generator(0)))
    exact = solve_reference(mfot.Problem(start, square, dynamics), solver="bridge")
    found = plane(mfot.Problem(points, picture, dynamics), accuracy=5e-3)
    assert found.info["optimal_cost"] == pytest.approx(exact.info["optimal_cost"], rel=0.01)


def test_a_target_of_few_points_is_no_ground_truth():
    ends = crossing().initial, mfot.Samples([[1.5, 0.0], [1.5, 1.0]])
    assert find_reference(mfot.Problem(*ends, crossing().dynamics)) is None


def test_an_unfinished_iteration_says_so():
    info = plane(crossing(mfot.Aversion(5.0)), max_iterations=1, max_cells=2_000_000).info
    assert not info["finished"] and "max_iterations" in info["reason"]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: crossing(sigma=0.01), "noise is too small"),
        (lambda: crossing(sigma=0.0), "noise|sigma"),
        (lambda: crossing(mfot.Congestion(0.5, 0.1, 1.0)), "."),
        (lambda: crossing(mfot.Potential(lambda x: (x[..., 1] + 2).log())), "NaN"),
        (CASES["split_1d"][0], "plane"),
    ],
)
def test_a_refusal_names_its_cause(problem, message):
    with pytest.raises(UnsupportedProblemError, match=f"plane: .*({message})"):
        plane(problem())


@pytest.mark.parametrize("option", [{"accuracy": 0}, {"max_cells": 0.5}, {"solid": "yes"}])
def test_bad_options_are_refused_by_name(option):
    with pytest.raises(ProblemError, match=next(iter(option))):
        plane(crossing(), **option)
