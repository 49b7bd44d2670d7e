from pathlib import Path

import pytest
import yaml
from support.bridges import normal, solved, split
from support.runs import problem

import mfot_lightning as mfot
from mfot_lightning import methods
from mfot_lightning.api import auto, shipped
from mfot_lightning.methods.bridge.module import BridgeModule
from mfot_lightning.solvers.mixture_bridge.search import Search
from mfot_lightning.solvers.plane import Plane

pytestmark = pytest.mark.usefixtures("small_results")


def test_the_order_follows_the_problem():
    points, crowd = mfot.Samples(normal(60, 1)), problem("congestion").cost
    uneven = mfot.LinearDynamics(sigma=[0.1, 0.5])
    plane = mfot.Problem(mfot.Gaussian([0, 0], 1.0), mfot.Gaussian([1, 0], 1.0), uneven)
    for each, order in [
        (problem(), ["bridge", "dgm", "direct", "admm"]),
        (problem("congestion"), ["dgm", "admm", "direct"]),
        (mfot.Problem(*[mfot.Gaussian([0] * 20, 1.0)] * 2, cost=crowd), ["admm", "direct", "dgm"]),
        (problem("mean"), ["dgm", "direct"]),
        (mfot.Problem(points, points), ["bridge", "direct"]),
        (mfot.Problem(points, points, cost=crowd), ["direct"]),
        (
            mfot.Problem(split().initial, split().target, snapshots={0.5: points}),
            ["bridge", "direct"],
        ),
        (mfot.read_problem(shipped.find("pillar")), ["direct"]),
        (problem("soft"), ["dgm", "direct", "admm"]),
        (problem("soft_mean"), ["dgm", "direct"]),
        (mfot.read_problem(shipped.find("ring_2d")), ["direct", "admm", "dgm"]),
    ]:
        assert list(auto.offers(each, must_train=True)) == order
    assert auto.offers(problem())["bridge"].trusted_if == "arrives"
    assert auto.offers(plane)["bridge"].trusted_if == "proved"


def test_every_method_can_be_asked_in_a_thousand_dimensions():
    points = mfot.Samples(normal(60, 1000))
    wide = mfot.Problem(points, points, mfot.LinearDynamics(sigma=0.5))
    assert list(auto.offers(wide)) == ["bridge", "direct"]


@pytest.mark.parametrize(("name", "solver"), [("mean", "lq"), ("congestion", "quantile")])
def test_a_solver_that_answers_at_once_comes_first(name, solver, real_results):
    solution = mfot.solve(problem(name), "auto", folder="run")
    assert (solution.method, solution.info["solver"]) == ("reference", solver)
    assert mfot.load("run").info["why"].startswith(f'"reference/{solver}" was chosen')
    assert mfot.solve(problem(name), "auto", max_steps=1).method == "dgm"


def test_a_slow_solver_is_tried_only_if_it_can_be_stopped():
    pillar = mfot.read_problem(shipped.find("pillar"))
    ends = mfot.Uniform([0, 0], [1, 1]), mfot.Uniform([2, 0], [3, 2])
    jam = mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.3), problem("congestion").cost)
    assert list(auto.offers(pillar)) == ["reference/plane", "direct"]
    assert methods.table()["reference/grid"].refusal(jam) is None
    assert list(auto.offers(jam)) == ["grid", "direct"]


@pytest.mark.slow
def test_among_obstacles_it_takes_the_lattice_which_the_report_does_not_solve_again(monkeypatch):
    pillar = mfot.read_problem(shipped.find("pillar"))
    solution = mfot.solve(pillar, "auto", progress=False)
    assert solution.info["solver"] == "plane"
    monkeypatch.setattr(Plane, "solve", None)
    assert solution.report(512)["optimal_cost"] == pytest.approx(21.983, rel=1e-3)


def test_a_limit_stops_the_lattice_and_leaves_a_solution_that_says_so():
    pillar = mfot.read_problem(shipped.find("pillar"))
    solution = mfot.solve(pillar, "auto", max_seconds=1e-3, progress=False)
    solution.save("stopped.ckpt")
    info = mfot.load("stopped.ckpt").info
    assert "stopped" in info["reason"] and not info["finished"]


@pytest.fixture
def one_component(monkeypatch):
    monkeypatch.setattr(auto, "_AT_ONCE", 0)  # which leaves the methods that train
    monkeypatch.setattr(Search, "_may_gain", lambda *_: False)


def test_it_says_which_and_why(one_component, capsys):
    solution = mfot.solve(problem(), "auto")
    assert solution.method == "bridge" and solution.report()["converged"]
    assert solution.info["why"].startswith('"bridge" was chosen, since')
    assert solution.info["why"] in capsys.readouterr().err


@pytest.fixture
def spoilt(one_component, monkeypatch):
    """The bridge method overshoots."""
    iterate = BridgeModule.iterate

    def overshoot(module, batch):
        module.policy.push += 1
        return iterate(module, batch)

    monkeypatch.setattr(BridgeModule, "iterate", overshoot)


def test_a_bad_verdict_leads_to_the_next_method(spoilt):
    solution = solved(problem(), "auto", folder="run")
    assert solution.method == "dgm" and solution.report()["converged"]
    assert all(words in solution.info["why"] for words in ("misses", '"dgm" was tried next'))
    assert mfot.load("run").info["why"] == solution.info["why"]
    assert list(Path("run/bridge").glob("events*")) and list(Path("run").glob("events*"))


def test_if_all_are_bad_the_nearest_is_returned(spoilt, monkeypatch):
    offers = {name: offer for name, offer in auto.offers(problem(), True).items() if name != "admm"}
    monkeypatch.setattr(auto, "offers", lambda *_: {k: offers[k] for k in ("dgm", "bridge")})
    monkeypatch.setattr(auto.Attempt, "complaint", lambda *_: "It is bad.")
    solution = solved(problem(), "auto")
    assert solution.method == "dgm" and solution.info["why"].endswith("the best of those.")


def test_a_limit_ends_it_and_options_of_a_method_are_refused(spoilt):
    solution = solved(problem(), "auto", max_steps=1)
    assert solution.method == "bridge" and solution.info["steps"] == 1
    with pytest.raises(mfot.ProblemError, match='"auto" takes none. Leave out width'):
        solved(problem(), "auto", width=8)


def test_the_command_takes_it_repeats_it_and_resumes_it(one_component, command):
    start = ["fit", "-c", "transport_2d", "-c", "direct", "-c", "auto"]
    command(*start, "--folder", "run", "--seed", 3, "--trainer.max_steps", 1)
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert config["auto"] is True and "model" not in config and config["seed"] == 3
    command(
        "fit",
        "-c",
        "run/config.yaml",
        "--ckpt_path",
        "run",
        "--folder",
        "run",
        "--trainer.max_steps",
        9,
    )
    assert mfot.load("run").method == "bridge" and mfot.load("run").info["finished"]
    assert "takes none" in command(*start, "--model.width", 8, status=2).err
    assert "auto" not in yaml.safe_load(command(*start, "-c", "dgm", "--print_config").out)
