"""The grid method, against closed forms and other solvers."""

import math
import os
import signal
from unittest.mock import patch

import numpy as np
import pytest
import shapely
import torch
from scipy.stats import norm
from support.marks import slow_except
from support.references import gaussian_bridge_cost

import mfot_lightning as mfot
from mfot_lightning import Gaussian, Kinetic, LinearDynamics, Problem, Uniform, figures
from mfot_lightning.errors import NoOptimumError, UnsupportedProblemError
from mfot_lightning.numerics import watch
from mfot_lightning.solvers.grid import iteration, solver

START, END, NOISE = Gaussian([0.0], 0.25), Gaussian([2.0], 0.1), LinearDynamics(sigma=0.5)
WALL = shapely.LineString([(0, -2), (0, 0.5)])


def grid(problem, **options):
    return mfot.solve(problem, "grid", progress=False, **options)


def room(sigma=0.5, cost=None, **more):
    """Round the end of a wall with no thickness."""
    ends = (Gaussian([x, 0.0], 0.09) for x in (-1.3, 1.3))
    domain = mfot.Domain(mfot.Box([-2.6, -1.3], [2.6, 1.7]), [WALL])
    return Problem(*ends, LinearDynamics(sigma=sigma), cost, domain=domain, **more)


@pytest.fixture(scope="module")
def jam():
    with patch.dict(solver._CELLS, {2: 10_000}):
        return mfot.solve(room(cost=mfot.Congestion(0.5, 0.3, 1.0)), "auto", progress=False)


OPEN = {
    "no noise": Problem(START, END),
    "congestion": Problem(START, END, NOISE, mfot.Congestion(0.5, 0.1, 1.0)),
    "root": Problem(START, END, NOISE, mfot.Congestion(0.5, 0.0, 0.5)),
    "aversion": Problem(START, END, NOISE, [Kinetic(0.25), mfot.Aversion(1.0)]),
    "entropy": Problem(START, END, NOISE, [Kinetic(0.5), mfot.Entropy(0.5)], horizon=2),
    "moving pull": Problem(
        START, END, NOISE, [Kinetic(0.5), mfot.Attraction([[0], [3], [0]], 2, [0, 0.5, 1])]
    ),
    "free end": Problem(START, None, NOISE, terminal_cost=mfot.Attraction([2.0])),
    "soft end": Problem(START, None, NOISE, terminal_cost=mfot.RelativeEntropy(END, 2.0)),
    "snapshot": Problem(START, START, NOISE, snapshots={0.4: END}),
    "odd units": Problem(
        Gaussian([1e4, 0], [2e3, 5e-5]),
        Gaussian([1.01e4, 0.01], [1e3, 2e-5]),
        LinearDynamics(B=[1, -2e-4], sigma=[10, 2e-3]),
        Kinetic([1, 3]),
        horizon=7,
    ),
    "space": Problem(Gaussian([0.0] * 3, 0.2), Gaussian([1.0] * 3, 0.15), NOISE),
}


@pytest.mark.parametrize("name", slow_except([*OPEN], *[*OPEN][:-2]))
def test_in_open_space_it_agrees_with_another_solver_within_its_stated_error(name):
    problem = OPEN[name]
    found, known = grid(problem), mfot.solve(problem, "reference")
    info, least = found.info, known.info["optimal_cost"]
    error = info["discretisation_error"] + info["duality_gap"]
    assert info["finished"] and error < (0.05 if problem.dim > 2 else 0.01) * abs(least)
    assert abs(info["optimal_cost"] - least) < 3 * error + known.info["discretisation_error"]
    t = 0.3 * problem.horizon
    x = known.simulate(512, 10).positions[3]
    v = known.control(t, x)
    assert ((found.control(t, x) - v).square().mean(0) < 0.01 * v.square().mean(0)).all()
    assert (found.density(t, x) / known.density(t, x)).median() == pytest.approx(1, abs=0.1)


def test_the_error_falls_faster_than_the_cell():
    least = 2 + gaussian_bridge_cost(0.25, 0.1, 0.25)
    problem = Problem(START, END, NOISE, domain=mfot.Domain(mfot.Box([-3], [5])))
    runs = (grid(problem, cell_size=h, accuracy=1e-4).info for h in (0.12, 0.03))
    coarse, fine = (abs(info["grid_cost"] - least) for info in runs)
    assert fine < 2e-3 * least and 1.1 < math.log(coarse / fine, 4) < 2.5


def test_a_limit_packs_the_crowd_into_a_block():
    """Each agent goes straight, and the block's middle c has (c - 1) / 2 + 5 (c - 4) = 0."""
    pull = mfot.Attraction([4.0], 5.0)
    solution = grid(Problem(Uniform([0.0], [2.0]), terminal_cost=pull, max_density=1))
    c = 20.5 / 5.5
    least = ((c - 1) ** 2 + 1 / 12) / 2 + 5 * ((c - 4) ** 2 + 1 / 12)
    report = solution.report(1024)
    assert report["cost"] == pytest.approx(least, rel=0.005) and report["converged"]
    assert report["peak_density"] == pytest.approx(1, abs=0.01) and report["at_limit"] > 0.8
    packed = solution.at_limit()
    assert packed.time.min() > 0.9 and abs(packed.x_0[packed.time == 1] - c).max() < 0.55


@pytest.mark.slow
def test_with_no_noise_the_cost_is_that_of_the_shortest_ways_round():
    """All pass the wall's end, so the longest way to it is paired with the shortest way on."""
    x = Gaussian([1.3, -1.5], 0.09).even_sample(2**14, torch.Generator().manual_seed(0))
    wall = mfot.Domain(mfot.Box([-2.8, -4], [2.8, 1]), [[[0, -5], [0, 0.5]]])
    ends = (Gaussian([side, -1.5], 0.09) for side in (-1.3, 1.3))
    ways = (x - x.new_tensor([0, 0.5])).norm(dim=1).sort().values
    least = (ways + ways.flip(0)).square().mean().item() / 2
    info = grid(Problem(*ends, domain=wall), max_cells=10_000).info
    assert info["optimal_cost"] == pytest.approx(least, rel=0.015)
    assert abs(info["optimal_cost"] - least) < 3 * info["discretisation_error"]


@pytest.mark.slow
def test_auto_takes_it_for_a_jam_and_the_report_agrees(jam):
    report = jam.report(1024)
    assert (
        jam.method == "grid" and report["converged"] and abs(report["gap"]) < 0.02 * report["cost"]
    )
    assert report["discretisation_error"] + report["duality_gap"] < 0.01 * report["cost"]
    assert report["peak_density"] == pytest.approx(1 / (2 * math.pi * 0.09), rel=0.05)


def test_no_path_crosses_the_wall_and_all_pass_the_gap(jam):
    x = jam.simulate(300, steps=40).positions
    assert not shapely.intersects(shapely.linestrings(x.transpose(0, 1).numpy()), WALL).any()
    assert jam.problem.domain.contains(jam.transport(x[-1], start=1, end=0)).all()
    flow = jam.flow_through([[0, 0.5], [0, 1.7]])
    assert flow.passed.iloc[-1] == pytest.approx(1, abs=0.005)
    assert flow.passed[50] == pytest.approx(0.5, abs=0.02) and flow.rate.mean() == pytest.approx(
        1, 0.02
    )
    assert jam.flow_through("LINESTRING (0 1.7, 0 0.5)").passed.equals(-flow.passed + 0.0)
    assert not jam.flow_through(WALL).passed.any()


def test_it_saves_exports_and_draws(jam):
    x, t = jam.simulate(50, 2).positions[1], torch.full((50,), 0.5)
    jam.save("jam.ckpt"), jam.export("jam.pt2")
    opened = mfot.load("jam.ckpt")
    assert torch.equal(opened.control(t, x), jam.control(t, x))
    assert torch.allclose(torch.export.load("jam.pt2").module()(t, x), jam.control(t, x))
    assert not opened.problem.domain.is_clear(x.new_tensor([-1, 0]), x.new_tensor([1, 0]))
    legend = figures.density_figure(figures.Scene({"jam": jam}, agents=64)).legends[0]
    assert "wall" in [text.get_text() for text in legend.texts]


def test_points_and_pictures_are_ends():
    levels = norm.ppf((np.arange(400) + 0.5) / 400)[:, None]
    info = grid(Problem(mfot.Samples(0.5 * levels), mfot.Samples(2 + levels))).info
    assert info["optimal_cost"] == pytest.approx((4 + 0.25) / 2, rel=0.01)
    picture = mfot.ImageDensity(np.pad(np.ones((8, 8)), [(0, 0), (8, 0)]), [0, 0], [2, 1])
    info = grid(Problem(Uniform([0, 0], [1, 1]), picture), max_cells=2400).info
    assert info["optimal_cost"] == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    "parts, words",
    [
        ({"cost": mfot.Congestion(0.5, 0.1, 2.0)}, "not convex"),
        ({"cost": [Kinetic(0.5), mfot.Aversion(-0.01)]}, "not convex"),
        ({"cost": [Kinetic(0.5), mfot.Interaction(mfot.GaussianKernel())]}, "kernel"),
        ({"dynamics": LinearDynamics(A=1)}, "drift when there is no control"),
    ],
)
def test_it_says_what_it_cannot_take(parts, words):
    with pytest.raises(UnsupportedProblemError, match=words):
        grid(Problem(START, END, **parts))


def test_too_many_cells_are_refused_with_a_size_that_fits(monkeypatch):
    monkeypatch.setenv("MFOT_MEMORY_GB", "0.05")
    with pytest.raises(UnsupportedProblemError, match="a cell_size of") as refusal:
        grid(room(), cell_size=1e-4)
    size = float(str(refusal.value).partition("a cell_size of ")[2].split()[0])
    assert grid(room(), cell_size=size).info["cell_size"] == pytest.approx(size, rel=0.15)


def test_a_closed_wall_in_space_is_found_on_the_grid():
    domain = mfot.Domain(mfot.Box([0] * 3, [4, 2, 2]), [mfot.Box([1.9, -1, -1], [2, 3, 3])])
    ends = (Gaussian([x, 1.0, 1.0], 0.05) for x in (1, 3))
    with pytest.raises(NoOptimumError, match="no route leads 100%"):
        grid(Problem(*ends, domain=domain), max_cells=900)


@pytest.mark.parametrize("method", ["grid", "auto"])
def test_a_time_limit_leaves_the_coarsest_answer_which_is_not_converged(method, capsys):
    solution = mfot.solve(room(), method, max_seconds=1e-6)
    assert solution.method == "grid" and solution.info["cells"] < 700
    assert "grid: [" in capsys.readouterr().err
    report = solution.report(256)
    assert not report["converged"] and "stopped at" in report["reason"]


def test_ctrl_c_returns_the_answer_so_far_and_puts_the_handler_back(monkeypatch):
    advance, handler = iteration.Iteration.advance, signal.getsignal(signal.SIGINT)

    def interrupted(self):
        if len(self.mesh) > 1000:
            os.kill(os.getpid(), signal.SIGINT)
        advance(self)

    monkeypatch.setattr(iteration.Iteration, "advance", interrupted)
    solution = grid(room(), folder="run")
    assert solution.info["interrupted"] and mfot.load("run").info["cells"] < 700
    assert signal.getsignal(signal.SIGINT) is handler
    watch.tick()  # which nothing stops any more


def test_agents_do_not_fall_behind_a_crowd_that_a_coarse_mesh_smears():
    solution = grid(room(0.3, mfot.Congestion(0.5, 0.1, 1.0)), max_cells=1)
    x = solution.simulate(4096, 1).positions[-1]
    is_late = (x - x.new_tensor([1.3, 0])).norm(dim=1) > 4 * 0.3  # as 0.03% of the target is
    assert is_late.double().mean() < 0.003


@pytest.mark.slow
def test_the_reports_cost_allows_for_pillars_that_are_closer_than_its_agents():
    at = np.linspace(-0.9, 0.9, 7).tolist()
    pillars = [mfot.Box([x - 0.08, y - 0.08], [x + 0.08, y + 0.08]) for x in at for y in at]
    ends = (Gaussian([x, 0.0], 0.09) for x in (-1.8, 1.8))
    domain = mfot.Domain(mfot.Box([-3, -1.1], [3, 1.1]), pillars)
    problem = Problem(*ends, NOISE, mfot.Congestion(0.5, 0.1, 1.0), domain=domain)
    with patch.dict(solver._CELLS, {2: 10_000}):
        solution = grid(problem)
        report = solution.report(1024)
    assert report["cost"] == pytest.approx(solution.info["grid_cost"], rel=0.02)
