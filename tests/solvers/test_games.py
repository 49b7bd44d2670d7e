"""Equilibria, against closed forms and against the optima of their potentials."""

import math

import pytest
import torch
from scipy.integrate import solve_bvp

import mfot_lightning as mfot
from mfot_lightning.errors import ProblemError, UnsupportedProblemError

X = torch.linspace(0.0, 1.0, 5).double()[:, None]
NOISE = mfot.LinearDynamics(sigma=0.5)


class Following(mfot.StateCost):
    """(x - share of the mean)^2, which has no potential beside a drift that feels the mean."""

    def __init__(self, share):
        self.share = share

    def state_cost(self, t, x, crowd):
        return (x - self.share * crowd.mean).square().sum(-1)


def herd(**end):
    dynamics = mfot.LinearDynamics(A=-0.3, A_bar=0.8, sigma=0.5)
    cost = [mfot.Kinetic(0.5), Following(0.6)]
    start = mfot.Gaussian([1.0], 0.2)
    return mfot.Problem(start, dynamics=dynamics, cost=cost, equilibrium="nash", **end)


def mean_push(at_end):
    """The mean control of `herd`, from one agent's Pontryagin equations in a given crowd."""

    def rates(t, y):
        return [0.5 * y[0] - y[1], 0.3 * y[1] - 2 * 0.4 * y[0]]

    t = torch.linspace(0, 1, 20).numpy()
    found = solve_bvp(rates, lambda a, b: [a[0] - 1, at_end(*b)], t, [0 * t, 0 * t], tol=1e-8)
    return [(s, found.sol(s)[0], -found.sol(s)[1]) for s in (0.1, 0.5, 0.9)]


ENDS = {
    "target": ({"target": mfot.Gaussian([-1.0], 0.3)}, lambda mean, p: mean + 1),
    "terminal cost": ({"terminal_cost": Following(-0.5)}, lambda mean, p: p - 3 * mean),
    "free end": ({"terminal_cost": []}, lambda mean, p: p),
}


@pytest.mark.parametrize("end", ENDS)
@pytest.mark.parametrize(
    ("method", "error"),
    [("reference", 1e-6), ("dgm", 0.02), pytest.param("direct", 0.08, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_the_mean_follows_one_agents_own_equations(end, method, error):
    parts, at_end = ENDS[end]
    solution = mfot.solve(herd(**parts), method, progress=False)
    for t, mean, push in mean_push(at_end):
        assert solution.control(t, [[mean]]).item() == pytest.approx(push, abs=error)


@pytest.mark.slow
def test_a_short_run_of_the_direct_method_heads_for_the_equilibrium_not_the_optimum():
    parts, at_end = ENDS["terminal cost"]
    solution = mfot.solve(herd(**parts), "direct", warm_start=40, iterations=120, progress=False)
    planned = mfot.solve(herd(**parts).replace(equilibrium="social"), "reference")
    t, mean, push = mean_push(at_end)[0]
    missed, apart = (abs(each.control(t, [[mean]]).item() - push) for each in (solution, planned))
    assert missed < apart / 4


def averse(weight, **parts):
    end = {"terminal_cost": [mfot.Attraction([1.0], 1.0), mfot.Aversion(weight / 4)]}
    cost = [mfot.Kinetic(0.5), mfot.Aversion(weight)]
    return mfot.Problem(mfot.Gaussian([0.0], 0.1), None, NOISE, cost, **end).replace(**parts)


@pytest.mark.parametrize("end", [{}, {"target": mfot.Gaussian([1.0], 0.1)}], ids=["free", "target"])
@pytest.mark.parametrize(
    ("method", "error"),
    [
        ("grid", 0.01),
        pytest.param("dgm", 0.05, marks=pytest.mark.slow),
        pytest.param("admm", 0.08, marks=pytest.mark.slow),
    ],
)
def test_a_potential_games_equilibrium_is_the_optimum_of_its_potential(method, error, end):
    """The potential of the cost w m is w m^2 / 2, which a planner has with half the weight."""
    game = mfot.solve(averse(1.0, equilibrium="nash", **end), method, progress=False)
    half, whole = (mfot.solve(averse(w, **end), "grid", progress=False) for w in (0.5, 1.0))
    torch.testing.assert_close(game.control(0.3, X), half.control(0.3, X), atol=error, rtol=0)
    assert (game.control(0.3, X) - whole.control(0.3, X)).abs().max() > 0.2


def jam(gamma=1.0):
    ends = mfot.Gaussian([0.0], 0.1), mfot.Gaussian([1.0], 0.1)
    return mfot.Problem(*ends, NOISE, mfot.Congestion(0.5, 0.2, gamma), equilibrium="nash")


@pytest.mark.parametrize("gamma", [1.0, 1.5])
@pytest.mark.slow
def test_the_grid_and_dgm_agree_on_a_game_that_has_no_potential(gamma):
    grid, dgm = (mfot.solve(jam(gamma), each, progress=False) for each in ("grid", "dgm"))
    torch.testing.assert_close(grid.control(0.5, X), dgm.control(0.5, X), atol=0.05, rtol=0)


def test_a_method_that_cannot_play_says_why():
    with pytest.raises(UnsupportedProblemError, match="has a potential"):
        mfot.solve(jam(), "admm")
    with pytest.raises(UnsupportedProblemError, match="selfish agents would not follow"):
        mfot.solve(jam(), "reference", solver="quantile")


@pytest.mark.parametrize("cost", [mfot.Aversion(-1.0), mfot.Aversion(-8.0), jam(4.0).cost[0]])
def test_an_iteration_that_cycles_says_what_to_change(cost):
    drawn = jam().replace(target=mfot.Gaussian([3.0], 0.04), cost=[mfot.Kinetic(0.01), cost])
    try:
        said = mfot.solve(drawn, "grid", max_iterations=100, progress=False).info["reason"]
    except UnsupportedProblemError as overflow:
        said = str(overflow)
    assert "cycles" in said
    assert "add noise" in said


def test_agents_who_ignore_the_crowd_are_solved_by_any_method():
    ends = mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 1.0)
    solution = mfot.solve(mfot.Problem(*ends, equilibrium="nash"), "reference", solver="quantile")
    assert solution.control(0.5, [[1.0]]).item() == pytest.approx(2, abs=0.01)


def test_the_flag_is_checked_saved_and_kept_by_every_leg(tmp_path):
    with pytest.raises(ProblemError, match="social"):
        jam().replace(equilibrium="selfish")
    legs = jam().replace(snapshots={0.5: mfot.Gaussian([0.5], 0.2)})
    mfot.solve(legs, "grid", progress=False).save(tmp_path / "game.ckpt")
    opened = mfot.load(tmp_path / "game.ckpt")
    assert [leg.is_game for leg in opened.problem.legs] == [True, True]
    report = opened.report(n=512)
    assert math.isfinite(report["exploitability"])
    assert report["optimality"] == "unknown"
