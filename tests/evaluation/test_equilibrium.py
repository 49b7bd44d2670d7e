"""The verdict on a game's answer."""

import pytest

import mfot_lightning as mfot
from mfot_lightning.networks.policy import Policy

NOISE = mfot.LinearDynamics(sigma=0.5)


class Pushed(Policy):
    kind = "test_pushed"

    def __init__(self, policy, push):
        super().__init__()
        self.policy, self.push = policy, push

    def control(self, t, x):
        return self.policy.control(t, x) + self.push


@pytest.mark.parametrize(("dim", "share"), [(1, 0.02), (4, 0.15)], ids=["grid", "rivals"])
def test_where_the_crowd_does_not_matter_an_error_costs_its_square(dim, share):
    start = mfot.Gaussian([1.0] * dim, 0.2)
    problem = mfot.Problem(start, None, NOISE, terminal_cost=mfot.QuadraticState(1.0))
    wrong = Pushed(mfot.solve(problem, "reference").policy, 0.4)
    report = mfot.Solution(problem.replace(equilibrium="nash"), wrong, "test").report()
    saving = report["exploitability"] * report["cost"]
    assert saving == pytest.approx(0.5 * 0.4**2 * dim, rel=share)
    assert not report["converged"]


def jam():
    cost, pull = mfot.Congestion(0.5, 0.1, 1.0), mfot.Attraction([2.0], 1.0)
    return mfot.Problem(mfot.Gaussian([0.0], 0.05), None, NOISE, cost, terminal_cost=pull)


def herd(**dynamics):
    ends = mfot.Gaussian([1.0, -1.0], 0.3), mfot.Gaussian([-1.0, 1.0], 0.3)
    drift = mfot.LinearDynamics(A_bar=[[1.5, -1.0], [1.0, -1.5]], sigma=0.5, **dynamics)
    return mfot.Problem(*ends, drift, [mfot.Kinetic(0.5), mfot.QuadraticState(0.1, 2.0)], 1.5)


PLANNED = {
    "by the grid": jam,
    "by rivals": herd,
    "by the closed form": lambda: herd(A=[[0.0, 2.0], [0.0, 0.0]], B=[[0.0], [1.0]]),
}


@pytest.mark.parametrize("name", PLANNED)
def test_the_equilibrium_passes_and_the_cheaper_optimum_does_not(name):
    planned, method = PLANNED[name](), "grid" if name == "by the grid" else "reference"
    game = planned.replace(equilibrium="nash")
    own, optimum = (
        mfot.Solution(game, mfot.solve(each, method, progress=False).policy, method).report()
        for each in (game, planned)
    )
    assert own["converged"], own["reason"]
    assert own["exploitability"] < 0.003
    assert optimum["cost"] < own["cost"]
    assert "no equilibrium" in optimum["reason"]
    assert not optimum["converged"]
    for report in (own, optimum):
        assert report["optimality"] == "unknown"
        assert not {"optimal_cost", "lower_bound", "gap", "local_gap"} & set(report)


def test_an_answer_that_cannot_be_checked_is_not_converged():
    room = mfot.Domain(mfot.Box([-3.0], [3.0]))
    cost = [mfot.Kinetic(0.5), mfot.Interaction(mfot.GaussianKernel(0.5), 1.0)]
    still = mfot.Problem(mfot.Gaussian([0.0], 0.2), None, NOISE, terminal_cost=[])
    game = still.replace(cost=cost, domain=room, equilibrium="nash")
    report = mfot.Solution(game, mfot.solve(still, "reference").policy, "test").report(n=256)
    assert not report["converged"]
    assert "exploitability" not in report
    assert "nothing shows an equilibrium" in report["reason"]
