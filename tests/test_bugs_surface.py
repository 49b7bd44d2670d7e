"""Optional work is left out where it declines a problem. A bug in it is raised."""

import pytest
from support.runs import DIRECT, problem

import mfot_lightning as mfot
from mfot_lightning.callbacks.monitors import Occasional

pytestmark = pytest.mark.usefixtures("small_results")


def bug(*_, **__):
    raise RuntimeError("a bug")


def nonlocal_problem(*more):
    cost = [mfot.Kinetic(0.5), mfot.Interaction(mfot.GaussianKernel()), *more]
    return mfot.Problem(*problem().ends, problem().dynamics, cost)


def report_on(given):
    return mfot.solve(given, max_steps=2, progress=False, **DIRECT).report()


@pytest.mark.parametrize(
    ("where", "make"),
    [
        ("solvers.quantile.solver._minimise", lambda: problem("congestion")),
        ("evaluation.bounds.relaxation.Relaxation.of", nonlocal_problem),
        ("evaluation.bounds.quadratic.lower_bound", lambda: nonlocal_problem(mfot.Aversion(1))),
        ("evaluation.diagnosis._linear_drift", problem),
        ("problem.forecast._minimise", lambda: problem("soft")),
        ("problem.landscape.rate", lambda: nonlocal_problem(mfot.QuadraticState(1))),
    ],
)
def test_a_bug_is_raised(where, make, monkeypatch):
    monkeypatch.setattr(f"mfot_lightning.{where}", bug)
    with pytest.raises(RuntimeError, match="a bug"):
        report_on(make())


def test_a_bug_in_a_rival_is_raised(monkeypatch):
    monkeypatch.setattr("mfot_lightning.evaluation.rivals.bending.savings", bug)
    policy = mfot.solve(problem(), "reference").policy
    with pytest.raises(RuntimeError, match="a bug"):
        mfot.Solution(nonlocal_problem(), policy, "mine").report()


@pytest.mark.parametrize("where", ["cost", "terminal_cost"])
def test_a_function_that_is_undefined_far_out_only_costs_the_reference(where):
    def near_only(x):
        if x.abs().max() > 6:
            raise IndexError("off the table")
        return 0.01 * x[..., 0].cos()

    start, end = problem().ends
    term = mfot.Potential(near_only)
    parts = {"cost": [mfot.Kinetic(0.5), term], "target": end} if where == "cost" else {where: term}
    assert report_on(mfot.Problem(start, dynamics=problem().dynamics, **parts))["cost"] >= 0


class Toll(mfot.CostTerm):
    def cost(self, t, x, v, crowd):
        return v.abs().sum(-1)


@pytest.mark.parametrize(
    ("dim", "cost"),
    [
        (1, [mfot.Kinetic(0.5), mfot.Disc([3.5], 3.0, weight=1e12)]),
        (2, [mfot.Kinetic(0.5), mfot.Potential(lambda x: x.log().sum(-1))]),
        (3, [Toll()]),
    ],
)
def test_numerics_that_break_down_decline(dim, cost):
    ends = mfot.Gaussian([3.0] * dim, 0.01), mfot.Gaussian([4.0] * dim, 0.01)
    given = mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.1), cost)
    policy = mfot.solve(mfot.Problem(*ends, given.dynamics), "reference").policy
    assert mfot.Solution(given, policy, "mine").report()["cost"] > 0


def test_a_missing_key_and_an_abstract_method_name_the_fix():
    with pytest.raises(mfot.MFOTError, match=r"no 'costs'. Did you mean cost\?") as caught:
        mfot.Report(cost=1.0)["costs"]
    assert isinstance(caught.value, KeyError)

    class Lazy(mfot.StateCost): ...

    with pytest.raises(mfot.MFOTError, match="Lazy is abstract: it does not define state_cost"):
        Lazy()
    with pytest.raises(mfot.MFOTError, match="does not define look"):
        Occasional(0, None).look(None, None)
