"""Stating growth, and problems from tables of cells."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support.growing import two_clusters

import mfot_lightning as mfot
from mfot_lightning.numerics.regression import Smoother
from mfot_lightning.problem import groups

ENDS = mfot.Gaussian([0.0], 0.25), mfot.Gaussian([1.5], 0.25)
TABLE = two_clusters(100)
RATES = pd.Series(np.where(TABLE["kind"] == "B", math.log(2) / 2, 0), TABLE.index)


@pytest.mark.parametrize(
    ("table", "prior"),
    [
        (TABLE.assign(rate=RATES), "rate"),
        (TABLE, RATES.sort_index()),
        (TABLE, RATES[TABLE["day"] == 3]),
        (TABLE, RATES.to_numpy()),
        (TABLE, [RATES[TABLE["day"] == day].tolist() for day in (3, 5)]),
        (TABLE, lambda x: math.log(2) / 2 * (x[..., 0] > 0).double()),
    ],
)
def test_every_form_of_a_prior_gives_its_rates_and_its_totals(table, prior):
    problem = mfot.Problem.from_cells(table, "day", growth=mfot.Growth(prior=prior))
    assert problem.columns == ("g0", "g1")
    x = torch.tensor([[-2.0, 0.0], [2.0, 0.0]]).double()
    rates = problem.growth.prior_at(torch.tensor(0.7), x)
    assert rates.tolist() == pytest.approx([0, math.log(2) / 2], abs=0.01)
    assert problem.growth.masses == pytest.approx([1, 1.5], rel=0.01)


@pytest.mark.parametrize("days", [1, 2])
def test_an_array_holds_the_prior_of_the_first_laws_in_turn(days):
    tables = [TABLE[TABLE["day"] == day] for day in (3, 5)]
    prior = np.concatenate([RATES[each.index] for each in tables[:days]])
    ends = (mfot.Samples(each[["g0", "g1"]].to_numpy()) for each in tables)
    problem = mfot.Problem(*ends, horizon=2, growth=mfot.Growth(prior=prior))
    assert problem.growth.masses == pytest.approx([1, 1.5], rel=0.01)


@pytest.mark.parametrize("dim", [2, 30])
def test_noisy_values_are_smoothed_to_the_function_behind_them(dim):
    rng = torch.Generator().manual_seed(0)
    x, fresh = torch.randn(2, 3000, dim, generator=rng).double()
    for z in (x, fresh):
        z[:1000, 0] += 8

    def truth(z):
        return 0.3 * z[:, 1] + (z[:, 0] > 4)

    values = truth(x) + 0.5 * torch.randn(3000, generator=rng)
    values[::7] = math.nan
    assert (Smoother(x, values)(fresh) - truth(fresh)).square().mean().sqrt() < 0.13


@pytest.mark.parametrize(("length", "time"), [(1000, 1), (1, 24)])
def test_the_defaults_follow_the_units(length, time):
    other = TABLE.assign(g0=length * TABLE["g0"], g1=length * TABLE["g1"], day=time * TABLE["day"])
    one, other = (mfot.Problem.from_cells(each, "day") for each in (TABLE, other))
    assert pytest.approx(length**2 * one.growth.R, rel=0.02) == other.growth.R
    assert (other.sigma / one.sigma)[0, 0].item() == pytest.approx(length / time**0.5, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_only_groups_that_are_apart_and_change_their_shares_show_growth(seed):
    rng = np.random.default_rng(seed)

    def law(shares, gap, shift=0.0, dim=1 + 6 * seed):
        x = rng.normal(size=(600, dim)) + shift
        x[:, 0] += gap * rng.choice(len(shares), 600, p=shares)
        return mfot.Samples(x)

    even = law([0.5, 0.5], 12)
    assert groups.crossing(even, law([0.25, 0.75], 12, 3)) == pytest.approx(0.25, abs=0.07)
    assert groups.crossing(even, law([0.5, 0.5], 12, 3)) == 0
    assert groups.crossing(law([0.5, 0.5], 2), law([0.25, 0.75], 2)) == 0
    assert groups.crossing(law([1], 0), law([0.25, 0.75], 12)) == 0


@pytest.mark.parametrize(
    ("growth", "words"),
    [
        ({"R": 0}, "greater than 0"),
        ({"masses": [1, 0]}, "all be above 0"),
        ({"masses": [1, 2, 3]}, "each of the 2 times"),
        ({"masses": [1, 1e12]}, "in one unit"),
        ({"prior": 500}, "log.2. doubles"),
        ({"prior": lambda x: x}, "must return a torch tensor of shape"),
        ({"prior": lambda x: x[..., 0] / 0}, "not finite"),
        ({"prior": "kind"}, "not a number"),
        ({"prior": "rat"}, "no column 'rat'"),
        ({"prior": [1.0, 2.0, 3.0]}, "500 rows and 3 values"),
        ({"prior": []}, "500 rows and 0 values"),
        ({"prior": pd.Series([1.0], ["stranger"])}, "a value for no row"),
    ],
)
def test_bad_growth_is_refused_with_its_cause(growth, words):
    with pytest.raises(mfot.ProblemError, match=words):
        mfot.Problem.from_cells(TABLE, "day", growth=mfot.Growth(**growth))


@pytest.mark.parametrize(
    "parts",
    [{"cost": mfot.Congestion(0.5, 0.1, 1)}, {"max_density": 9}, {"terminal_cost": []}],
)
def test_what_no_method_takes_with_growth_is_refused_at_once(parts):
    with pytest.raises(mfot.UnsupportedProblemError, match="No method takes growth with a"):
        mfot.Problem(*ENDS, growth=mfot.Growth()).replace(**parts)


def test_growth_and_a_table_are_read_from_yaml():
    TABLE.assign(rate=RATES).to_csv("cells.csv", index=False)
    Path("p.yaml").write_text(
        "problem:\n  table: {points: cells.csv, time: day, own_times: true}\n  dynamics: auto\n"
        "  growth: {R: 2, prior: rate}\n"
    )
    problem = mfot.read_problem("p.yaml")
    assert (problem.start_time, problem.horizon, problem.growth.R, problem.dim) == (3, 2, 2, 2)
    assert problem.growth.masses[1] == pytest.approx(1.5, rel=0.01) and problem.noise_dim


def test_a_series_of_weights_or_times_is_matched_by_name():
    places = pd.DataFrame({"x": [0.0, 10.0, 20.0]}, index=["a", "b", "c"])
    people = pd.Series([0, 9, 1, 5], index=["c", "b", "a", "other"])
    assert mfot.Samples(places, weights=people).moments()[0].item() == pytest.approx(9)
    assert mfot.Samples(places, weights=pd.Series([1, 0, 0])).moments()[0].item() == 0
    with pytest.raises(mfot.ProblemError, match="no row named 'a'"):
        mfot.Samples(places, weights=people.drop("a"))
    problem = mfot.Problem.from_snapshots(places, pd.Series([1, 1, 0], ["a", "b", "c"])[::-1])
    assert problem.initial.points.tolist() == [[20]] and list(problem.target.index) == ["a", "b"]


def test_a_pseudotime_is_refused_until_it_is_binned():
    t = np.random.default_rng(0).random(300)
    with pytest.raises(mfot.ProblemError, match="pseudotime.*bins=5"):
        mfot.Problem.from_snapshots(t[:, None], time=t)
    problem = mfot.Problem.from_snapshots(t[:, None], time=t, bins=3, own_times=True)
    for when, law in problem.laws.items():
        assert len(law.points) == 100
        assert problem.start_time + when == pytest.approx(law.points.mean().item(), abs=1e-3)
