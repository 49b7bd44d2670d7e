"""Agents who leave: the geometry, the simulation, both methods and the results."""

import math

import numpy as np
import pytest
import shapely
import torch
from scipy.stats import invgauss

import mfot_lightning as mfot
from mfot_lightning import figures
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import kde, sampling, sde
from mfot_lightning.simulation import leaving, simulator

ROOM = mfot.Box([0, 0], [4, 2])
FENCE = "LINESTRING (2 0, 2 1)"


class Steady(Policy):
    kind = "test_steady"

    def __init__(self, speed):
        super().__init__()
        self.speed = speed

    def control(self, t, x):
        return 0 * x + self.speed


def corridor(sigma=0.5, horizon=3.0, width=1e-6, **parts):
    """From 0, to an exit at 1 that only touches the floor."""
    domain = mfot.Domain(mfot.Box([-5.0], [1.0]), exits=[mfot.Box([1.0], [2.0])])
    cost, noise = [mfot.Kinetic(0.5), mfot.Waiting(1.0)], mfot.LinearDynamics(sigma=sigma)
    start = mfot.Gaussian([0.0], width)
    plain = mfot.Problem(start, None, noise, cost, horizon, terminal_cost=[], domain=domain)
    return plain.replace(**parts)


@pytest.mark.parametrize(
    ("walls", "exit", "start", "end", "stops_at"),
    [
        ([], mfot.Box([3, 0], [4, 2]), [2, 1], [3.5, 1], 3),
        ([], mfot.Box([4, 0], [5, 1]), [3, 0.5], [4.5, 0.5], 4),
        ([], mfot.Box([4, 0], [5, 1]), [3, 1.5], [4.5, 1.5], None),
        ([], "LINESTRING (4 0, 4 1)", [3, 0.5], [4.5, 0.5], 4),
        ([], FENCE, [3, 0.5], [1, 0.5], 2),
        ([FENCE], FENCE, [1, 0.5], [3, 0.5], 2),
        ([FENCE], mfot.Box([2, 0], [3, 2]), [1, 0.5], [2.5, 0.5], None),
        ([FENCE], mfot.Box([2, 0], [3, 2]), [1, 1.5], [2.5, 1.5], 2),
    ],
)
def test_a_step_stops_in_an_exit_unless_a_wall_is_before_it(walls, exit, start, end, stops_at):
    domain = mfot.Domain(ROOM, walls, [exit])
    x, y = (torch.tensor([each]).double() for each in (start, end))
    z = domain.reflect(x, y)
    assert domain.exits.taken(z).item() == (-1 if stops_at is None else 0)
    if stops_at is not None:
        assert z[0, 0].item() == pytest.approx(stops_at, abs=1e-4)
        assert torch.equal(domain.reflect(z, x), z)


def test_an_exit_behind_a_thin_wall_absorbs_nobody():
    domain = mfot.Domain(ROOM, [FENCE], [mfot.Box([2, 0], [3, 2])])
    start, noise = mfot.Gaussian([1.0, 1.0], 0.1), mfot.LinearDynamics(sigma=1.0)
    problem = mfot.Problem(start, None, noise, terminal_cost=[], domain=domain)
    x = torch.tensor([[1.99, 0.5], [1.99, 1.5], [1.5, 1.5]]).double()
    t, dt = x.new_tensor([0.5, 0.01])
    assert problem.inside(leaving.absorb(problem, t, dt, x)).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (lambda: mfot.Domain(ROOM, exits=[mfot.Box([5, 0], [6, 1])]), "does not touch"),
        (lambda: mfot.Domain(mfot.Box([0], [1]), exits=[mfot.Box([2], [3])]), "does not touch"),
        (lambda: mfot.Domain(ROOM, exits=[ROOM]), "whole floor"),
        (lambda: mfot.Domain(ROOM, exits=[mfot.Box([0], [1])]), r"exits\[0\] has 1"),
        (lambda: corridor(target=mfot.Gaussian([0.0], 0.1)), "cannot have a target"),
        (
            lambda: corridor(
                initial=mfot.Samples([[0.0], [1.5]]),
                domain=mfot.Domain(mfot.Box([-1], [2]), exits=[mfot.Box([1], [2])]),
            ),
            "in an exit",
        ),
    ],
)
def test_bad_exits_are_refused(state, words):
    with pytest.raises(ProblemError, match=words):
        state()


def test_times_of_leaving_are_those_of_a_first_passage():
    """At the speed 1 they are inverse Gaussian. Looking only at the steps would add 4% to them."""
    solution = mfot.Solution(corridor(horizon=4.0), Steady(1.0), "test")
    report, exact = solution.report(), invgauss(1 / 4, scale=4)
    assert report["half_left_by"] == pytest.approx(exact.ppf(0.5), rel=0.015)
    assert report["most_left_by"] == pytest.approx(exact.ppf(0.95), rel=0.03)
    assert report["cost"] == pytest.approx(1.5, rel=0.01)
    gone = solution.departures()
    np.testing.assert_allclose(gone["inside"][1:], exact.sf(gone["time"][1:]), atol=0.02)


def test_the_chances_have_the_gradient_of_the_time_inside():
    """At the speed v it is 1 / v. A count of those inside has no gradient at all."""
    problem, times = corridor(), sde.time_grid(3.0, 48)
    speed = torch.tensor(1.5).double().requires_grad_()
    x, noise = simulator.draw_start_and_noise(problem, 8192, 48, sampling.generator(0))
    states = simulator.follow(problem, Steady(speed).control, x, times, noise, absorbs=False)
    inside = leaving.chances(problem, times, torch.stack([y for y, _ in states]), 0.01)
    (time := sde.quadrature(times) @ inside.mean(1)).backward()
    assert time.item() == pytest.approx(1 / 1.5, rel=0.01)
    assert speed.grad.item() == pytest.approx(-1 / 1.5**2, rel=0.05)


def test_those_who_have_left_are_no_part_of_the_density():
    x = sampling.normal((4096, 1), sampling.generator(0))
    masses = (torch.arange(4096) % 4 == 0).double()
    x = x.where(masses[:, None] > 0, 3.0)
    found = kde.log_density_within(x, 2048, masses=masses)[masses > 0]
    exact = -x[masses > 0, 0].square() / 2 - math.log(4 * math.sqrt(2 * math.pi))
    assert (found - exact).mean().abs() < 0.03


@pytest.mark.parametrize("sigma", [0.0, 0.5])
def test_the_grid_finds_the_speed_at_which_hurrying_costs_as_much_as_waiting(sigma):
    """With time to spare, v^2 / 2 = 1, and each unit of the way costs the root of 2."""
    solution = mfot.solve(corridor(sigma, width=0.02), "grid", progress=False)
    assert solution.info["optimal_cost"] == pytest.approx(2**0.5, rel=0.005)
    assert solution.control(0.2, [[0.4]]).item() == pytest.approx(2**0.5, rel=0.02)


def test_no_mass_comes_out_of_an_exit_where_staying_pays():
    rewarded = corridor(0.05, width=0.02, cost=[mfot.Kinetic(0.5), mfot.Waiting(-1.0)])
    solution = mfot.solve(rewarded, "grid", progress=False)
    assert solution.info["optimal_cost"] == pytest.approx(-3, rel=0.005)


@pytest.mark.slow
def test_the_direct_method_learns_to_leave_with_no_start_from_a_grid():
    options = {"routes": False, "warm_start": 0, "iterations": 160, "time_steps": 24}
    problem = corridor(horizon=2.0, width=0.02, terminal_cost=mfot.Attraction([1.0], 2.0))
    solution = mfot.solve(problem, "direct", progress=False, **options)
    assert solution.control(0.2, [[0.3]]).item() == pytest.approx(2**0.5, rel=0.15)


@pytest.fixture(scope="module")
def hall():
    doors = ["LINESTRING (0 0.5, 0 1.5)", shapely.LineString([(4, 0.5), (4, 1.5)])]
    cost = [mfot.Congestion(1.0, 0.5, 1.0), mfot.Waiting(2.0)]
    start, noise = mfot.Gaussian([2.0, 1.0], 0.1), mfot.LinearDynamics(sigma=0.3)
    parts = {"domain": mfot.Domain(ROOM, exits=doors), "equilibrium": "nash"}
    problem = mfot.Problem(start, None, noise, cost, 3.0, terminal_cost=[], **parts)
    return mfot.solve(problem, "grid", max_cells=2500, progress=False)


@pytest.mark.slow
def test_two_equal_doors_share_the_crowd_and_the_agents_pay_what_the_grid_says(hall):
    report = hall.report(n=1024)
    assert report["exit_shares"] == pytest.approx([0.5, 0.5], abs=0.04)
    assert report["cost"] == pytest.approx(hall.info["optimal_cost"], rel=0.02)
    assert report["converged"], report["reason"]


def test_paths_end_where_agents_leave(hall):
    paths = hall.simulate(50, 20)
    frame = paths.to_frame()
    last = frame.groupby("agent").tail(1)
    assert (last["exit"] >= 0).all()
    assert (frame["exit"] >= 0).sum() == 50
    np.testing.assert_allclose(last["x_0"], 4 * last["exit"], atol=1e-4)
    assert not paths.controls[paths.exits >= 0].any()
    with pytest.raises(UnsupportedProblemError, match="backwards"):
        hall.transport([[2.0, 1.0]], start=1, end=0)


def test_exits_are_saved_and_drawn(hall, tmp_path):
    hall.save(tmp_path / "hall.ckpt")
    opened = mfot.load(tmp_path / "hall.ckpt")
    assert opened.problem.domain.arguments() == hall.problem.domain.arguments()
    assert torch.equal(opened.simulate(20, 4).exits, hall.simulate(20, 4).exits)
    figure = figures.paths_figure(figures.Scene({"hall": opened}, agents=64))
    assert "exit" in [text.get_text() for text in figure.legends[0].get_texts()]
