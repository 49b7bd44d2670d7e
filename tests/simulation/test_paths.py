"""Paths do not depend on how many times are asked for, and come back with the user's labels."""

import csv
import io
import math

import anndata
import numpy as np
import pandas as pd
import pytest
import torch
from support import solutions

import mfot_lightning as mfot
from mfot_lightning.io import results
from mfot_lightning.simulation import path_files
from mfot_lightning.simulation.paths import batches as paths_in_batches


def exact(sigma, cov=0.04, dim=1):
    ends = mfot.Gaussian([0.0] * dim, 0.04), mfot.Gaussian([2.0] * dim, cov)
    return mfot.solve(mfot.Problem(*ends, mfot.LinearDynamics(sigma=sigma)), "reference")


@pytest.fixture(scope="module")
def shift():
    """It moves (east, north) by (1, 10)."""
    x = np.random.default_rng(0).normal(size=(64, 2))
    ends = (mfot.Gaussian(mean, 1.0) for mean in ([0.0, 0.0], [1.0, 10.0]))
    policy = mfot.solve(mfot.Problem(*ends), "reference").policy
    named = mfot.Problem(*(mfot.Samples(y, names=["east", "north"]) for y in (x, x + [1, 10])))
    return mfot.Solution(named, policy, "reference")


PEOPLE = pd.DataFrame(
    {"north": [2.0, 4.0], "id": [7, 9], "kind": ["=1+1", "CD4+"], "East": [1.0, 3.0]},
    index=pd.Index(["Al", "Bo"], name="who"),
)


@pytest.mark.parametrize("steps", [1, 3, 100])
def test_a_stiff_control_ends_at_its_target_however_few_the_times(steps):
    solution = exact(sigma=2.0, cov=0.01)
    paths = solution.simulate(2048, steps)
    assert paths.times.tolist() == pytest.approx(np.linspace(0, 1, steps + 1))
    assert paths.positions[-1].mean() == pytest.approx(2, abs=0.01)
    assert paths.positions[-1].var() == pytest.approx(0.01, rel=0.1)
    assert torch.equal(paths.positions[-1], solution.simulate(2048, 7).positions[-1])
    torch.testing.assert_close(paths.controls[1], solution.control(1 / steps, paths.positions[1]))


def test_times_between_the_steps_of_the_grid_have_the_right_noise():
    free = exact(sigma=1.0, cov=1.04)  # a Brownian motion with the drift 2
    steps = free.simulate(512, 128).positions.diff(dim=0)[..., 0]
    assert steps.mean() == pytest.approx(2 / 128, rel=0.02)
    assert steps[32:96].var() == pytest.approx(1 / 128, rel=0.03)


@pytest.mark.filterwarnings("error")
def test_a_frame_is_matched_by_name_everywhere(shift):
    assert shift.simulate(start=PEOPLE, steps=1).positions[0].tolist() == [[1, 2], [3, 4]]
    for function in (shift.control, shift.density):
        assert torch.equal(function(0.2, PEOPLE), function(0.2, [[1, 2], [3, 4]]))
    assert shift.density(0.2, PEOPLE)[0] == pytest.approx(math.exp(-0.32) / (2 * math.pi))
    shares = shift.transitions((PEOPLE, ["a", "b"]), lambda x: x[:, 0] > 3)
    assert shares == {"a": {False: 1, True: 0}, "b": {False: 0, True: 1}}


def test_a_frame_with_other_names_is_taken_in_order_unless_that_is_plainly_wrong(shift):
    with pytest.warns(UserWarning, match=r"\['a', 'b'\] stand for \['east', 'north'\]"):
        paths = shift.simulate(start=pd.DataFrame({"a": [1.0], "b": [2.0]}))
    assert paths.positions[0].tolist() == [[1, 2]]
    with pytest.raises(mfot.ProblemError, match="no column 'east'.*Give just the coordinates"):
        shift.control(0, pd.DataFrame({"north": [1.0], "b": [2.0]}))


@pytest.mark.filterwarnings("error")
def test_without_names_in_the_problem_the_frames_own_come_back():
    frame = pd.DataFrame({"cell_id": [5], "height": [0.0], "size": [0.5]})
    moved = exact(0.0, dim=2).transport(frame)
    assert moved.round(6).to_dict("list") == {"cell_id": [5], "height": [2], "size": [2.5]}
    assert exact(0.0, dim=2).control(0, frame[["height", "size"]].add_prefix("w")).shape == (1, 2)


def test_results_are_frames_with_the_users_labels(shift):
    expected = PEOPLE[["id", "kind"]].assign(east=[2.0, 4.0], north=[12.0, 14.0])
    paths = shift.simulate(start=PEOPLE, steps=2)
    pd.testing.assert_frame_equal(shift.transport(PEOPLE), expected)
    pd.testing.assert_frame_equal(paths.to_frame(ends=True), expected)
    long = paths.to_frame().round(6)
    assert list(long) == [
        "agent",
        "time",
        "east",
        "north",
        "control_0",
        "control_1",
        "who",
        "id",
        "kind",
    ]
    assert long.iloc[4].tolist() == [1, 0.5, 3.5, 9, 1, 10, "Bo", 9, "CD4+"]


def test_an_anndata_gives_its_cells_names_and_obs(shift):
    data = anndata.AnnData(obs=PEOPLE[["kind"]], obsm={"place": PEOPLE[["north", "East"]]})
    data.obsm["place"].columns = ["north", "east"]
    moved = shift.transport(data).round(6)
    assert moved.loc["Bo"].to_dict() == {"kind": "CD4+", "east": 4, "north": 14}


def test_names_are_distinct_and_text_stays_text():
    x = torch.zeros(1, 3, 3)
    labels = pd.DataFrame({"agent": ["=cmd()", "-1.5", None], "time_2": ["@a", "-", "+x"]})
    frame = mfot.Paths(x[:, 0, 0], x, x[..., :1], ("time", "=1+1", "time"), labels).to_frame()
    results.write_csv(file := io.BytesIO(), [frame])
    header, *rows = csv.reader(file.getvalue().decode().splitlines())
    assert header == [
        "agent",
        "time",
        "time_3",
        "'=1+1",
        "time_4",
        "control_0",
        "agent_2",
        "time_2",
    ]
    assert [row[-2:] for row in rows] == [["'=cmd()", "'@a"], ["-1.5", "-"], ["", "'+x"]]


@pytest.mark.parametrize("ends", [False, True])
def test_files_written_in_batches_hold_what_simulate_gives(ends, monkeypatch, tmp_path):
    monkeypatch.setattr("mfot_lightning.simulation.paths._NUMBERS", 1)
    monkeypatch.setattr(path_files, "_CELLS", 500)
    solution, start = exact(0.5, dim=2), pd.DataFrame(np.eye(200, 2), columns=["a", "b"])
    paths = solution.simulate(start=start.assign(name=[f"n{k}" for k in range(200)]), steps=4)
    assert len(paths.positions[-1, :, 0].unique()) == 200  # no batch repeats another's noise

    def stream():
        batches = list(paths_in_batches(solution, paths.positions[0], 4, 0))
        assert [len(batch.positions[0]) for batch in batches] == [66, 67, 67]
        return path_files.PathWriter(iter(batches), 200, paths.columns, paths.labels, ends)

    with (tmp_path / "a.csv").open("wb") as text, (tmp_path / "a.npz").open("wb") as binary:
        stream().write_csv(text)
        stream().write_npz(binary, tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), paths.to_frame(ends))
    saved, kept = np.load("a.npz"), slice(-1 if ends else None, None)
    for name in ("times", "positions", "controls"):
        assert np.array_equal(saved[name], getattr(paths, name)[kept])
    assert (saved["columns"].tolist(), saved["labels"][199].tolist()) == (["a", "b"], ["n199"])


def test_far_from_the_crowd_a_learnt_control_is_held_and_a_closed_form_is_not():
    problem, x = solutions.shift(1), torch.tensor([[1e6], [1e9]], dtype=torch.float64)
    learnt = solutions.direct(problem)
    with pytest.warns(UserWarning, match="far from anywhere"):
        v = learnt.control(0.5, x)
    assert v[0] == v[1] and v.abs().max() < 1e3
    learnt.export("held.pt2")
    assert torch.allclose(torch.export.load("held.pt2").module()(0 * x[:, 0] + 0.5, x), v)
    exact = mfot.solve(problem, "reference").control(0.5, x)
    assert (exact[1] / exact[0]).item() == pytest.approx(1e3, rel=1e-3)
