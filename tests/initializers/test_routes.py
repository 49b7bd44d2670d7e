"""The direct method among walls, and that it keeps the best control it has had."""

import pytest
import torch
from support.floors import FREE, crossing, door, door_cost, tiny_run
from support.runs import Watch, assert_same, run

import mfot_lightning as mfot
from mfot_lightning import initializers
from mfot_lightning.initializers import base, tubes

pytestmark = pytest.mark.usefixtures("small_results")


def flow_of(problem):
    return initializers.first_flow(initializers.defaults(problem, routes=True), problem, seed=0)


def midway(found):
    return found.x[(found.t - 0.5).abs() < 0.05]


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
