from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
from support.bridges import normal, through_gaussians

import mfot_lightning as mfot
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.storage.comparison import describe, is_described_by

DAYS, ROWS = [7, 2, 3, 2, 7, 3], normal(6, 2).numpy()


class Frame:
    def __init__(self, **columns):
        self.columns = columns

    def __getitem__(self, name):
        return self.columns[name]

    def __len__(self):
        return len(DAYS)


def as_file():
    lines = [f"{x},{day},{y}" for day, (x, y) in zip(DAYS, ROWS, strict=True)]
    Path("days.csv").write_text("\n".join(["a,day,b", *lines]))
    return "days.csv"


def annotated(**parts):
    defaults = {"X": scipy.sparse.csr_matrix(ROWS), "obsm": {}, "var_names": ["a", "b"]}
    return SimpleNamespace(obs=Frame(day=DAYS), **defaults | parts)


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: {"data": {day: ROWS[np.equal(DAYS, day)] for day in DAYS}},
        lambda: {"data": np.column_stack([ROWS, DAYS]), "time": -1},
        lambda: {"data": ROWS, "time": DAYS},
        lambda: {"data": Frame(a=ROWS[:, 0], day=DAYS, b=ROWS[:, 1]), "time": "day"},
        lambda: {"data": as_file(), "time": "day"},
        lambda: {"data": annotated(), "time": "day"},
        lambda: {"data": annotated(X=None, obsm={"X_pca": ROWS}), "time": "day", "key": "X_pca"},
    ],
)
def test_every_form_gives_the_same_laws_with_time_from_the_first(arguments):
    problem = mfot.Problem.from_snapshots(**arguments())
    laws = {t: law.points.tolist() for t, law in problem.laws.items()}
    assert laws == {0: ROWS[[1, 3]].tolist(), 1: ROWS[[2, 5]].tolist(), 5: ROWS[[0, 4]].tolist()}
    assert [leg.horizon for leg in problem.legs] == [1, 4]
    assert problem.initial.columns in (None, ("a", "b"), ("X_pca_0", "X_pca_1"))


LAW = mfot.Gaussian([0.0], 1.0)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: mfot.Problem(LAW, LAW, snapshots={1: LAW}), "between 0 and the horizon, 1"),
        (lambda: mfot.Problem(LAW, LAW, snapshots=[LAW]), "snapshots must be a Mapping"),
        (lambda: mfot.Problem(LAW, LAW, snapshots={0.5: ROWS}), "t = 0.5 must be a Distribution"),
        (lambda: mfot.Problem(LAW, LAW, snapshots={0.5: mfot.Samples(ROWS)}), "has dimension 2"),
        (lambda: mfot.Problem.from_snapshots({1: LAW}), "two times or more"),
        (lambda: mfot.Problem.from_snapshots({"early": LAW, 1: LAW}), "cannot be put in order"),
        (lambda: mfot.Problem.from_snapshots(ROWS), "Name the column"),
        (lambda: mfot.Problem.from_snapshots(ROWS, [1, 2]), "6 rows and 2 times"),
        (lambda: mfot.Problem.from_snapshots(as_file(), "days"), "Did you mean"),
        (lambda: mfot.Problem.from_snapshots(annotated(), "hour"), "obs has no column 'hour'"),
        (lambda: mfot.Problem.from_snapshots(normal(2000, 2), 0), "2,000 different times"),
        (lambda: mfot.Problem.from_snapshots(ROWS, DAYS, horizon=3), "horizon"),
    ],
)
def test_bad_snapshots_are_refused(build, words):
    with pytest.raises(mfot.ProblemError, match=words):
        build()


class Tide(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return v + t[..., None].sin()


class Toll(mfot.CostTerm):
    def cost(self, t, x, v, crowd):
        return (1 + t) * v.square().sum(-1)


def test_a_later_leg_sees_the_drift_and_the_cost_of_its_own_times():
    trolley = mfot.MovingObstacle(mfot.Disc([0.0], 0.5), [0, 1], [0, 2])
    cost = [mfot.Kinetic(1.0), Toll(), mfot.Potential(lambda t, x: t * x[..., 0]), trolley]
    problem = mfot.Problem(LAW, LAW, Tide(0.2), cost, snapshots={0.4: LAW})
    leg, x, v, t = problem.legs[1], normal(9, 1), normal(9, 1, key=1), torch.tensor(0.25).double()
    for name in ("drift", "cost_terms"):
        own, whole = (
            getattr(p, name)(s, x, v, ParticleCrowd(x)) for p, s in ((leg, t), (problem, t + 0.4))
        )
        torch.testing.assert_close(own, whole)
    assert leg.term_names == problem.term_names and leg.cost[0] is cost[0]
    assert torch.equal(leg.cost[3].contains(x, 0.25), trolley.contains(x, 0.65))
    assert torch.equal(leg.sigma, problem.sigma)


def test_snapshots_are_read_from_yaml_and_tell_problems_apart():
    Path("p.yaml").write_text(
        "problem:\n"
        "  initial: {Gaussian: {mean: [0.0], cov: 0.3}}\n"
        "  snapshots: {0.5: {Gaussian: {mean: [2.0], cov: 0.1}}}\n"
        "  target: {Gaussian: {mean: [1.0], cov: 0.5}}\n"
        "  dynamics: {sigma: 0.4}\n"
        "  horizon: 2\n"
    )
    read, known = mfot.read_problem("p.yaml"), describe(through_gaussians())
    assert is_described_by(read, known)
    for snapshots in ({}, {0.6: read.snapshots[0.5]}, {0.5: LAW}):
        other = mfot.Problem(read.initial, read.target, read.dynamics, None, 2, snapshots)
        assert not is_described_by(other, known)
