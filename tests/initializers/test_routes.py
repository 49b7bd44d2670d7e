"""The direct method among walls, and that it keeps the best control it has had."""

import math
from unittest.mock import patch

import pytest
import torch
from support.floors import FREE, crossing, door, door_cost, tiny_run
from support.runs import DIRECT, Watch, assert_same, run

import mfot_lightning as mfot
from mfot_lightning import initializers
from mfot_lightning.api import shipped
from mfot_lightning.initializers import base, grid, solved, tubes
from mfot_lightning.methods.direct import polishing, validation
from mfot_lightning.methods.direct.particles import Rollout
from mfot_lightning.methods.direct.validation import Findings
from mfot_lightning.numerics.ranks import ALONE
from mfot_lightning.problem import scales

pytestmark = pytest.mark.usefixtures("small_results")


def flow_of(problem):
    return initializers.first_flow(initializers.defaults(problem, routes=True), problem, seed=0)


def midway(found):
    return found.x[(found.t - 0.5).abs() < 0.05]


@pytest.mark.slow
def test_the_defaults_find_the_door(real_results):
    report = mfot.solve(door(), "direct", progress=False).report()
    assert report["cost"] == pytest.approx(door_cost(), rel=0.02)
    assert report["converged"] and report["obstacle_share"] < 0.1


def test_tubes_part_the_crowd_round_a_pillar_in_more_dimensions(monkeypatch):
    monkeypatch.setattr(tubes, "_FOLLOWERS", 256)

    pillar = mfot.Quadric([0.0] * 3, [1.0, 1.0, 0.0], 0.36, sharpness=30.0)
    x = midway(initializers.Tubes(starts=8).flow(crossing(pillar, dim=3), seed=0))
    assert pillar.contains(x).double().mean() < 0.01
    assert 0.35 < (x[:, 1] > 0).double().mean() < 0.65
    # The third coordinate is a free Brownian bridge between ends that are paired closely.
    assert x[:, 2].var().item() == pytest.approx(0.05 + 0.49 / 4, rel=0.1)


@pytest.mark.slow
def test_a_crowd_without_noise_is_shown_the_door(monkeypatch):
    monkeypatch.setattr(base, "_WIDEST", 8.0)
    found = flow_of(door(sigma=0.0))
    assert found.cost is None and 0.8 < midway(found)[:, 1].median() < 1.8


def test_the_lattice_tells_what_its_flow_costs():
    weak = mfot.Potential(lambda x: (-x.square().sum(-1)).exp(), 1e-4)
    assert flow_of(crossing(weak)).cost == pytest.approx(FREE, rel=1e-3)


def test_routes_need_a_hill_and_a_control_that_can_follow_any():
    hill, free = mfot.Disc([0.0, 0.0], 0.5), crossing()
    one_way = mfot.LinearDynamics(A=[[0, 1], [0, 0]], B=[[0], [1]], sigma=0.5)
    assert initializers.has_routes(crossing(hill)) and not initializers.has_routes(free)
    assert not initializers.has_routes(
        mfot.Problem(free.initial, free.target, one_way, [*free.cost, hill])
    )


def wreck(module):
    module.policy.offset.data += 50


@pytest.mark.parametrize("on_a_route", [False, True])
@pytest.mark.slow
def test_training_that_goes_wrong_returns_what_it_started_from(on_a_route):
    if on_a_route:
        start, end = tiny_run(5), tiny_run(callbacks=[Watch(5, wreck)])
    else:
        start, end = run("direct", 2)[1], run("direct", None, [Watch(2, wreck)], iterations=2)[1]
    assert end.finished and end.iteration == start.iteration + 2
    assert_same(end.solution().policy.state_dict(), start.policy.state_dict())


@pytest.mark.parametrize("steps", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_a_run_on_a_route_resumes_exactly(steps):
    tiny_run(steps, folder="run")
    resumed, whole = tiny_run(resume="run"), tiny_run()
    assert whole.iteration == 7
    assert_same(resumed.state_dict(), whole.state_dict())
    assert_same(
        mfot.load("run").policy.state_dict(), tiny_run(steps).solution().policy.state_dict()
    )


def test_a_checkpoint_whose_options_lack_routes_goes_on_without_them():
    tiny_run(2, routes=False, folder="run")
    checkpoint = torch.load("run/checkpoints/last.ckpt")
    del checkpoint["mfot"]["training"]["model"]["routes"]
    del checkpoint["mfot"]["policy"]["options"]["ripples"]
    torch.save(checkpoint, "old.ckpt")
    whole = tiny_run(4, routes=False)
    assert_same(tiny_run(4, resume="old.ckpt").state_dict(), whole.state_dict())
    assert not mfot.DirectControlModule.load_from_checkpoint("old.ckpt").polishes


def walled(*cost, dim=2):
    """A wall that holds, with a gap above y = 0.8."""
    free, rest = crossing(dim=dim), dim - 2
    wall = mfot.Box([-0.1, -9] + [-9] * rest, [0.1, 0.8] + [9] * rest)
    domain = mfot.Domain(mfot.Box([-3] * dim, [3] * dim), [wall])
    return mfot.Problem(*free.ends, free.dynamics, [*free.cost, *cost], domain=domain)


def test_in_a_domain_the_start_is_a_flow_on_the_grid(monkeypatch):
    monkeypatch.setattr(solved, "_TIMES", 64)
    found = flow_of(problem := walled(mfot.Interaction(mfot.GaussianKernel())))
    assert not found.is_optimal and problem.domain.contains(found.x).all()
    assert 0.8 < midway(found)[:, 1].median() < 1.4


def test_tubes_go_round_a_domains_wall_in_four_dimensions(monkeypatch):
    monkeypatch.setattr(tubes, "_FOLLOWERS", 256)
    x = initializers.Tubes(starts=8).flow(problem := walled(dim=4), seed=0).x
    assert problem.domain.contains(x).double().mean() > 0.97
    assert (x[x[:, 0].abs() < 0.1, 1] > 0.7).double().mean() > 0.9


@pytest.mark.slow
def test_the_direct_method_solves_a_jam_in_a_domain(real_results):
    report = mfot.solve(mfot.read_problem(shipped.find("door_jam")), progress=False).report()
    assert report["cost"] == pytest.approx(5.189, rel=0.02) and report["converged"]


def test_training_in_a_domain_takes_steps_on_the_crowds_cost():
    options = DIRECT | {"routes": False, "progress": False}
    problem = walled(mfot.Congestion(0.5, 0.1, 1.0))
    before, after = (mfot.solve(problem, max_steps=k, **options) for k in (2, 4))
    assert all(math.isfinite(loss) for _, loss in after.info["history"]["loss/running"])
    assert "loss/running" not in before.info["history"]
    x = after.simulate(200, 40).positions
    assert problem.domain.is_clear(x[:-1], x[1:]).all()


def test_a_start_from_a_stand_in_is_never_taken_as_finished():
    too_sharp = Findings(1.0, 1.0, 0.0, 0.0, 0.0, 0.0, grid_error=1.0)
    run = Rollout(torch.ones(2, 4), *[torch.zeros(4, 2)] * 7)
    problem = crossing(mfot.Congestion(0.5, 0.1, 1.0))
    for is_optimal in (True, False):
        flow = base.SampledFlow(None, None, None, None, is_optimal)
        assert polishing.is_needless(problem, flow, too_sharp, run, 0.0, 0, ALONE) == is_optimal


def test_a_kernel_stands_in_as_the_aversion_that_it_tends_to():
    """For a Gaussian crowd of width s, one kernel gives w^2 / (w^2 + 2 s^2), and m 1 / 4 pi s^2."""
    problem = walled(mfot.Interaction(mfot.GaussianKernel(0.2), 5.0))
    units = scales.measure(problem)
    s = units.length[0].item() * torch.tensor([1, 1.25])
    weight = (5 * 0.04 / (0.04 + 2 * s**2)).diff() / (1 / (4 * math.pi * s**2)).diff()
    assert grid._as_aversion(problem, units).weight == pytest.approx(weight.item(), rel=0.1)


def test_a_run_that_has_not_improved_on_a_stand_in_is_not_converged(monkeypatch):
    monkeypatch.setattr(initializers, "defaults", lambda *_: [initializers.BrownianBridges()])
    monkeypatch.setattr(validation, "PARTICLES", 128)
    options = DIRECT | {"warm_start": 1, "iterations": 16, "max_time_steps": 4, "progress": False}
    problem = walled(mfot.Interaction(mfot.GaussianKernel()))
    solution = mfot.solve(problem, callbacks=[Watch(5, wreck)], **options)
    assert solution.info["finished"] and "simpler problem" in solution.report()["reason"]


def test_a_time_limit_stops_the_search_for_routes_and_the_run_resumes():
    solution = mfot.solve(door(), max_seconds=1e-3, progress=False, folder="run")
    assert solution.info["steps"] == 0 and not solution.info["finished"]
    with patch.object(initializers, "defaults", lambda *_: [initializers.BrownianBridges()]):
        assert mfot.solve(door(), max_steps=2, resume="run", progress=False).info["steps"] == 2
