"""What is named before training."""

import warnings

import numpy as np
import pytest
import torch
from support.planted import report_on

import mfot_lightning as mfot
from mfot_lightning import Gaussian, Kinetic, LinearDynamics, Problem, Samples
from mfot_lightning.evaluation import diagnosis

HERE, THERE = Gaussian([0.0, 0.0], 0.25), Gaussian([2.0, 2.0], 0.25)
NOISE = LinearDynamics(sigma=0.5)


def rows(n, d=2, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


class Capped(mfot.Dynamics):
    def __init__(self, speed):
        super().__init__()
        self.speed = speed

    def drift(self, t, x, v, crowd):
        return self.speed * torch.tanh(v)


def only_first(A=0.0):
    return LinearDynamics(A=A, B=[[1.0], [0.0]])


#: The words, a problem that earns them, and a neighbour that does not.
PAIRS = {
    "points cannot spread without noise": lambda ok: Problem(
        Samples(rows(5)), Samples(rows(960)), LinearDynamics(sigma=0.5 * ok)
    ),
    "cannot steer the state in every direction": lambda ok: Problem(
        HERE, THERE, only_first([[0, 0], [1.0 * ok, 0]])
    ),
    "nearest to coordinate 1": lambda ok: Problem(
        HERE, Gaussian([2.0, 0.0], [0.25, 0.25 if ok else 1.0]), only_first()
    ),
    "Lengthen the horizon": lambda ok: Problem(HERE, THERE, Capped(3.0 if ok else 1.0)),
    "packs more tightly": lambda ok: Problem(
        HERE, THERE, cost=[Kinetic(0.5), mfot.Aversion(1.0 if ok else -1.0)]
    ),
    "no minimum": lambda ok: Problem(
        HERE,
        THERE,
        cost=[Kinetic(0.5), mfot.Potential(lambda x: (-1 if ok else -9) * x[..., 0] ** 2)],
    ),
    "noise cannot be steered into a point": lambda ok: Problem(
        HERE, Samples(rows(200) * [1, ok]), NOISE
    ),
}


@pytest.mark.parametrize("words", PAIRS)
def test_an_impossible_problem_is_named_and_its_possible_neighbour_is_not(words):
    assert words in diagnosis.impossibility(PAIRS[words](False))
    assert diagnosis.impossibility(PAIRS[words](True)) is None


def test_it_is_named_before_training_and_longer_training_is_not_advised():
    problem = Problem(Samples(rows(5)), Samples(rows(960)))
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="only 5 points"):
        warnings.filterwarnings("error", "The population starts")
        mfot.solve(problem, "direct", iterations=10**9, progress=False)
    reason = report_on(problem, lambda t, x: 0 * x, finished=False)["reason"]
    assert "cannot spread" in reason and "longer" not in reason


@pytest.mark.parametrize(
    ("value", "count", "words"),
    [
        (999, 1, "missing value"),
        (-99, 300, "missing value"),
        (-9, 2, "missing"),
        (60, 3, "outlier"),
    ],
)
def test_odd_rows_are_named_with_their_column(value, count, words):
    x = rows(1000)
    x[7 : 7 + count, 1] = value
    (said,) = diagnosis.odd_rows(Problem(HERE, Samples(x, names=["a", "b"])))
    assert said.startswith("In target, row") and words in said
    assert f"row 7 has {value} in column 'b'" in said
    weightless = np.where(x[:, 1] == value, 0.0, 1.0)
    assert diagnosis.odd_rows(Problem(HERE, Samples(x, weightless))) == []


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_data_have_no_odd_rows(seed):
    rng = np.random.default_rng(seed)
    columns = [
        rng.normal(size=2000),
        rng.exponential(size=2000),
        rng.integers(0, 10, 2000),
        rng.random(2000) < 0.03,
        rng.normal(size=2000) + 50 * (rng.random(2000) < 0.3),
    ]
    data = Samples(np.stack(columns, 1))
    assert diagnosis.odd_rows(Problem(data, data)) == []
