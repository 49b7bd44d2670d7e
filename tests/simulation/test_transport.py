"""`transport` and `transitions`, against the closed forms of a bridge between Gaussians."""

import pytest
import torch
from scipy.stats import multivariate_normal
from support.bridges import covariance, normal, solved, split, through_gaussians
from support.solutions import direct, shift

import mfot_lightning as mfot

FIRST, LAST, SIGMA, HORIZON = 0.5, 2.0, 0.6, 2.0
SHARED = covariance(FIRST, LAST, SIGMA**2 * HORIZON)
X = torch.tensor([[-1.0], [0.5], [2.0]], dtype=torch.float64)


def gaussians(sigma=SIGMA):
    ends = mfot.Gaussian([0.0], FIRST), mfot.Gaussian([1.0], LAST)
    return mfot.Problem(*ends, mfot.LinearDynamics(sigma=sigma), horizon=HORIZON)


@pytest.fixture(scope="module", params=["bridge", "reference", "dgm"])
def solution(request):
    return solved(
        gaussians(), request.param, **{"points": 512} if request.param == "bridge" else {}
    )


def test_forwards_and_backwards_the_ends_have_the_conditional_laws(solution):
    for start, end, mean, variance in [
        (0, None, 1 + SHARED / FIRST * X, LAST - SHARED**2 / FIRST),
        (HORIZON, 0, SHARED / LAST * (X - 1), FIRST - SHARED**2 / LAST),
    ]:
        ends = solution.transport(X.repeat(600, 1), start, end).view(600, 3, 1)
        torch.testing.assert_close(ends.mean(0), mean, atol=4 * (variance / 600) ** 0.5, rtol=0)
        assert (ends - mean).square().mean() == pytest.approx(variance, rel=0.1)


def test_the_mean_of_draws_between_inner_times():
    solution, noise = solved(gaussians(), max_components=1), SIGMA**2 * HORIZON

    def cov(s, u):  # of the positions at these shares of the horizon, s <= u
        straight = (1 - s) * (1 - u) * FIRST + s * u * LAST + (s + u - 2 * s * u) * SHARED
        return straight + noise * s * (1 - u)

    moved = solution.transport(X.float(), 0.25 * HORIZON, 0.6 * HORIZON, draws=4000)
    wanted = 0.6 + cov(0.25, 0.6) / cov(0.25, 0.25) * (X.float() - 0.25)
    torch.testing.assert_close(moved, wanted, atol=0.03, rtol=0)
    assert torch.equal(solution.transport(X, 1, 1), X)
    assert torch.equal(solution.transport(X, seed=3), solution.transport(X.numpy(), seed=3))


def test_backwards_through_two_modes_the_target_becomes_the_initial_law():
    end = 1 + 0.2 * normal(1500, 1)
    end[:450] -= 2
    start = solved(split(), points=1024, max_components=8).transport(end, 1, 0)
    assert (start.mean(), start.std()) == pytest.approx((0, 0.5), abs=0.04)
    assert start[:450].mean() < -0.3


def test_without_noise_any_control_goes_back_exactly_even_if_it_feels_the_crowd():
    solution, x = direct(shift(2, sigma=0.0, A_bar=0.5)), normal(4, 2)
    there = solution.transport(x, 0.2, 0.9)
    assert (there - x).norm() > 0.1
    torch.testing.assert_close(solution.transport(there, 0.9, 0.2), x, atol=1e-4, rtol=0)


def test_points_pass_through_snapshots_both_ways():
    solution = solved(through_gaussians(0.0), max_components=1)
    torch.testing.assert_close(solution.transport(X, 0, 0.5), 2 + X / 3**0.5, atol=1e-4, rtol=0)
    end = 1 + X * (5 / 3) ** 0.5
    torch.testing.assert_close(solution.transport(X), end, atol=1e-4, rtol=0)
    torch.testing.assert_close(solution.transport(end, 2, 0), X, atol=1e-4, rtol=0)


def test_with_noise_a_control_alone_says_that_it_cannot_go_back():
    with pytest.raises(mfot.UnsupportedProblemError, match='backwards.*"direct".*"bridge"'):
        direct(shift(1)).transport(X, 1, 0)
    with pytest.raises(mfot.ProblemError, match="end must lie between 0 and the horizon, 1"):
        direct(shift(1)).transport(X, 0, 7)


def test_transitions_are_the_orthant_chances_however_the_groups_are_given():
    x, y = (law.even_sample(2000, torch.Generator()) for law in gaussians().laws.values())
    problem = mfot.Problem(mfot.Samples(x), mfot.Samples(y), gaussians().dynamics, horizon=HORIZON)
    solution = solved(problem, max_components=1)
    stay = 2 * multivariate_normal([0, 0], [[FIRST, SHARED], [SHARED, LAST]]).cdf([0, 0])
    before, after = ["low" if v < 0 else "high" for v in x], (y[:, 0] > 1).long()
    found = solution.transitions(before, after)
    assert found["low"] == pytest.approx({0: stay, 1: 1 - stay}, abs=0.02)
    assert found["high"] == pytest.approx({0: 1 - stay, 1: stay}, abs=0.02)
    back = solution.transitions((y, after), lambda z: z[:, 0] > 0, HORIZON, 0)
    assert back[1] == pytest.approx({False: 1 - stay, True: stay}, abs=0.02)
    for labels, start, words in [
        (before[1:], 0, "one label for each of 2,000"),
        ([None, *before[1:]], 0, "no label for row 0"),
        (before, 1, "no Samples at t = 1"),
    ]:
        with pytest.raises(mfot.ProblemError, match=words):
            solution.transitions(labels, after, start)
