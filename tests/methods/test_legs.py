"""Every method through snapshots, in one run."""

import json
from pathlib import Path

import pytest
import torch
from support.bridges import covariance, normal, solved, through_gaussians
from support.runs import DIRECT, FIELDS, FOUR_STEPS, Watch, assert_same

import mfot_lightning as mfot
from mfot_lightning.figures import Scene, snapshots_figure
from mfot_lightning.figures.page import tables

pytestmark = pytest.mark.usefixtures("small_results")
TINY = {"direct": DIRECT, "dgm": FIELDS, "admm": FIELDS}
TINY = {name: options | {"iterations": FOUR_STEPS[name]} for name, options in TINY.items()}
TINY["bridge"] = {"points": 128, "components": 4}


@pytest.mark.parametrize("method", TINY)
def test_each_leg_is_trained_as_it_would_be_alone_and_one_checkpoint_resumes_them(method):
    problem, watch = through_gaussians(), Watch()
    whole = solved(problem, method, callbacks=[watch], **TINY[method])
    assert whole.info["finished"] and whole.info["steps"] == watch.module.trainer.global_step
    alone = solved(problem.legs[1], method, **TINY[method])
    assert_same(whole.legs[1].policy.state_dict(), alone.policy.state_dict())

    first = whole.legs[0].info["steps"]
    solved(problem, method, max_steps=first + 1, folder="run", **TINY[method])
    resumed = solved(problem, method, resume="run", folder="run")
    assert resumed.info["steps"] == whole.info["steps"]
    t, x = torch.tensor([0.2, 0.5, 1.7]).double(), normal(3, 1)
    for other in (resumed, mfot.load("run"), mfot.load("run/checkpoints/last.ckpt")):
        assert torch.equal(other.control(t, x), whole.control(t, x))
    torch.testing.assert_close(whole.control(1.7, x), alone.control(1.2, x))
    assert json.loads(Path("run/report.json").read_text())["snapshots"].keys() == {"0.5", "2.0"}


def closed_form(sigma):
    total = 0.0
    for T, gap, first, last in ((0.5, 2, 0.3, 0.1), (1.5, 1, 0.1, 0.5)):
        noise = sigma**2 * T
        shared = covariance(first, last, noise)
        spread = first + last - 2 * shared - noise * (1 + torch.tensor(shared / first).log())
        total += (gap**2 + spread.item()) / (2 * T)
    return total


@pytest.mark.parametrize("method", ["bridge", "reference"])
def test_the_report_adds_up_the_legs_and_shows_each_snapshot(method, real_results):
    solution = solved(
        through_gaussians(), method, **{"max_components": 1} if method == "bridge" else {}
    )
    report = solution.report(1024)
    assert report["optimal_cost"] == pytest.approx(closed_form(0.4), rel=1e-5)
    assert report["cost"] == pytest.approx(closed_form(0.4), rel=0.005)
    assert report["converged"] and report["optimality"] == "proved"
    assert [row["reached"] for row in report["snapshots"].values()] == [True, True]
    assert "\nt = 0.5 " in str(report) and "W2 at t = 0.5" in tables.snapshots({"a": report})
    paths = solution.simulate(2000, 30)  # none of whose times is the snapshot's
    assert len(paths.times) == 31 and paths.positions[-1].var() == pytest.approx(0.5, rel=0.05)
    scene = Scene({"a": solution}, agents=512)
    assert scene.flows["a"].at_snapshots[0.5].mean() == pytest.approx(2, abs=0.04)
    assert [ax.get_title() for ax in snapshots_figure(scene).axes] == ["t = 0.5", "t = 2"]


def test_a_control_that_skips_a_snapshot_is_refuted_though_it_ends_well():
    problem = through_gaussians()
    straight = solved(problem.between(0, 2), "reference")
    report = mfot.Solution(problem, straight.policy, "mine").report()
    assert not report["converged"] and report["optimality"] == "refuted"
    assert [row["reached"] for row in report["snapshots"].values()] == [False, True]
    assert report["reason"].startswith("From t = 0 to 0.5: The population misses")


def test_a_run_that_is_cut_off_in_the_first_leg_is_whole_and_not_converged():
    solved(through_gaussians(), max_steps=1, points=128).save("cut.ckpt")
    cut = mfot.load("cut.ckpt")
    assert not cut.info["finished"] and not cut.report()["converged"]
    assert cut.control(0.2, [[0.0]]) > 3 and cut.control(1.0, [[0.0]]) == 0
    cut.export("cut.pt2")


def test_a_leg_that_the_method_refuses_is_named_before_training():
    law = mfot.Gaussian([0.0], 1.0)
    problem = mfot.Problem.from_snapshots({0: law, 1: law, 3: normal(60, 1)})
    with pytest.raises(mfot.UnsupportedProblemError, match="From t = 1 to 3: DGM needs a density"):
        solved(problem, "dgm")


def test_a_snapshot_that_is_left_out_is_scored_beside_the_baselines():
    means = {0: 0.0, 1: 1.0, 4: 4.0, 5: 9.0}
    problem = mfot.Problem.from_snapshots(
        {t: m + 0.2 * normal(200, 1, key=t) for t, m in means.items()}
    )
    scores = mfot.leave_one_out(problem, "bridge", max_components=1, progress=False)
    assert scores[1] == pytest.approx(
        {"prediction": 0, "no_change": 1, "straight_lines": 0}, abs=0.05
    )
    assert scores[4] == pytest.approx(
        {"prediction": 3, "no_change": 3, "straight_lines": 3}, abs=0.05
    )
    assert str(scores).startswith("t = 1  prediction ")
    with pytest.raises(mfot.ProblemError, match="no snapshot"):
        mfot.leave_one_out(problem.legs[0])
