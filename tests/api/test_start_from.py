"""A start from the solution of a nearby problem."""

import copy
from functools import cache
from pathlib import Path

import pytest
import torch
from support import solutions
from support.runs import DIRECT, FIELDS, Watch

import mfot_lightning as mfot
from mfot_lightning.initializers.solved import flow_of_earlier
from mfot_lightning.numerics import sampling

pytestmark = pytest.mark.usefixtures("small_results")
SMALL = {"width": 10, "points": 256, "time_terms": 6, "progress": False}


def crowd(weight=1.0, **parts):
    return solutions.shift(1, [mfot.Kinetic(0.5), mfot.Aversion(weight)]).replace(**parts)


@cache
def solved(method):
    return mfot.solve(crowd(), method, **SMALL if method == "dgm" else {"progress": False})


def error(solution, problem):
    x = torch.linspace(0.4, 1.6, 9)[:, None].double()
    exact = mfot.solve(problem, "reference")
    return (solution.control(0.5, x) - exact.control(0.5, x)).abs().max().item()


def test_dgm_takes_over_its_own_weights_and_needs_few_steps():
    warm = mfot.solve(nearby := crowd(1.2), "dgm", start_from=solved("dgm"), **SMALL)
    assert 3 * warm.info["steps"] <= solved("dgm").info["steps"]
    assert error(warm, nearby) < 0.02 and "tried next" not in warm.info["why"]


def detour():
    return crowd(cost=[mfot.Kinetic(0.5), mfot.Attraction([-2.0], 3.0)])


def half_way(solution):
    """The straight way passes 1, and the detour about 0."""
    return solution.transport([[0.0]], 0, 0.5, draws=64).item()


def test_dgm_begins_with_the_flow_of_another_method_from_its_file():
    mfot.solve(detour(), "reference").save("detour.ckpt")
    options = {"max_steps": 1, "warm_start": 60, "points": 64, "progress": False}
    assert half_way(mfot.solve(crowd(), "dgm", start_from="detour.ckpt", **options)) < 0.4


@pytest.mark.parametrize("is_better", [True, False])
def test_the_direct_method_takes_a_start_only_if_it_beats_its_own(is_better):
    problem, start = detour() if is_better else crowd(), mfot.solve(detour(), "reference")
    found = mfot.solve(problem, start_from=start, max_steps=150, warm_start=150, progress=False)
    assert found.info["used_start"] == is_better == (half_way(found) < 0.4)


@pytest.mark.parametrize("is_better", [True, False])
def test_deepadmm_takes_a_start_only_if_it_beats_its_own(is_better):
    start = solved("dgm") if is_better else mfot.solve(detour(), "reference")
    options = SMALL | {"max_steps": 1, "warm_start": 30}
    assert mfot.solve(crowd(), "admm", start_from=start, **options).info["used_start"] == is_better


def test_a_flow_is_followed_at_the_pace_of_the_new_horizon():
    earlier = mfot.solve(still := solutions.shift(1, sigma=0.0), "reference")
    flow = flow_of_earlier(earlier, still.replace(horizon=4.0), 0)
    assert flow.t.max() == 4 and flow.drift.mean().item() == pytest.approx(0.5, rel=0.01)


def test_the_grid_takes_a_start_and_ends_at_the_same_cost():
    warm, cold = (
        mfot.solve(crowd(1.5), "grid", start_from=start, progress=False).info["optimal_cost"]
        for start in (solved("reference"), None)
    )
    assert warm != cold and warm == pytest.approx(cold, rel=0.002)


def test_after_a_start_that_leads_nowhere_the_method_begins_again():
    wild = mfot.Solution(crowd(), copy.deepcopy(solved("dgm").policy), "dgm")
    for parameter in wild.policy.parameters():
        parameter.data = 3 * sampling.normal(parameter.shape, sampling.generator(0))
    found = mfot.solve(crowd(), "dgm", start_from=wild, iterations=30, **SMALL)
    assert "from nothing" in found.info["why"] and error(found, crowd()) < 0.02


def test_a_method_that_has_no_use_for_a_start_says_so_and_solves():
    found = mfot.solve(solutions.shift(1), "bridge", start_from=solved("reference"), progress=False)
    assert "cannot use start_from" in found.info["why"] and found.info["finished"]


def test_each_leg_begins_from_its_own():
    problem = crowd(snapshots={0.5: mfot.Gaussian([-1.0], 0.1)})
    earlier, seen = mfot.solve(problem, "reference"), []
    watch = Watch(1, lambda module: seen.append(module.earlier))
    options = FIELDS | {"iterations": 2, "max_steps": 3, "progress": False}
    mfot.solve(problem, "dgm", start_from=earlier, callbacks=[watch], **options)
    assert seen == [*earlier.legs]


@pytest.mark.parametrize(
    ("problem", "method", "given", "cause"),
    [
        (solutions.shift(2), "dgm", {}, "dimension 1"),
        (crowd(snapshots={0.5: mfot.Gaussian([1.0], 0.1)}), "dgm", {}, "0 snapshots"),
        (crowd(), "reference", {}, "needs no start"),
        (crowd(), "dgm", {"resume": "last"}, "Leave one out"),
        (crowd(), "dgm", {"start_from": 3}, "must be a Solution"),
        (crowd(), "dgm", {"start_from": "none.ckpt"}, "start_from"),
    ],
)
def test_a_start_that_cannot_serve_is_refused(problem, method, given, cause):
    with pytest.raises(mfot.MFOTError, match=cause):
        mfot.solve(problem, method, **{"start_from": solved("reference")} | given)


def test_a_solution_given_to_resume_names_start_from():
    with pytest.raises(mfot.ProblemError, match="pass it as start_from"):
        mfot.solve(crowd(), resume=solved("reference"))


def test_the_command_starts_from_a_run_and_its_config_still_resumes(fit, command):
    fit("--config", "lq_1d", "--folder", "first")
    fit("--config", "lq_1d", "--problem.horizon", 2, "--start_from", "first", "--folder", "next")
    assert "start_from:" in Path("next/config.yaml").read_text()
    command("fit", "next", "-c", "next/config.yaml", "--folder", "next", "--trainer.max_steps", 4)
    assert mfot.load("next").info["steps"] == 4
    assert "dimension 1" in fit("--config", "lq_2d", "--start_from", "first", status=2).err


def test_a_run_that_is_cut_off_has_not_settled():
    solution = mfot.solve(crowd(), "dgm", max_steps=solved("dgm").info["steps"] - 1, **SMALL)
    assert solution.info["residual"] < 0.01 and solution.info["settled"] is False
    assert "settled" not in mfot.solve(crowd(), max_steps=1, progress=False, **DIRECT).info
