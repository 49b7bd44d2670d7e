"""Lower bounds against optima that other solvers find, and against a known detour."""

import pytest
import torch
from support.planted import solution_of
from support.references import CASES

import mfot_lightning as mfot
from mfot_lightning import Gaussian, Kinetic, LinearDynamics, Problem
from mfot_lightning.evaluation import bounds
from mfot_lightning.evaluation.bounds.crowding import unit_mass
from mfot_lightning.evaluation.optimum import _price_of_miss
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.reference import find_reference

ENDS = Gaussian([-1.0, 0.0], 0.04), Gaussian([1.0, 0.0], 0.04)


def bound_of(problem):
    """It uses no control, so it serves every method."""
    with computing(gradients=False):
        return bounds.best(solution_of(problem, None), 0)


def optimum(problem):
    return find_reference(problem).info["optimal_cost"]


@pytest.mark.parametrize(
    ("name", "share"), [("entropy_1d", 0.98), ("aversion_1d", 0.98), ("congestion_1d", 0.2)]
)
def test_the_bound_is_under_the_optimum_and_not_idle(name, share):
    problem = CASES[name][0]()
    assert share * optimum(problem) < bound_of(problem).value < optimum(problem)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_on_random_problems_with_two_modes(seed):
    a, b, c, d = sampling.uniform((4,), sampling.generator(seed)).tolist()
    crowding = [mfot.Congestion(0.5, 0.2 + a, 1.0)], [Kinetic(0.5), mfot.Aversion(2 * a)]
    target = mfot.GaussianMixture([b + 0.2, 0.5], [[1.0], [2 + c]], 0.2)
    problem = Problem(
        Gaussian([0.0], 0.3), target, LinearDynamics(sigma=0.5 + d), crowding[seed % 2]
    )
    assert 0 < bound_of(problem).value < optimum(problem)


def test_entropy_adds_up_over_dimensions():
    def problem(d):
        ends = Gaussian([0.0] * d, 0.25), Gaussian([1.0] * d, 0.1)
        return Problem(*ends, LinearDynamics(sigma=0.7), [Kinetic(0.5), mfot.Entropy(0.5)])

    exact = 6 * optimum(problem(1))
    assert exact - 0.03 * abs(exact) < bound_of(problem(6)).value < exact


@pytest.mark.slow
def test_an_untrained_adjoint_beside_a_wall_gives_no_false_bound():
    wall = mfot.Box([-0.3, 0.7], [0.3, 2], weight=1e5, sharpness=100)
    problem = Problem(*ENDS, cost=[Kinetic(0.5), mfot.Aversion(0.01), wall])
    report = mfot.solve(problem, "admm", iterations=2, progress=False).report(512)
    assert 1.9 < report["lower_bound"] < 2.41  # which a detour costs


def test_a_reward_with_no_floor_has_no_bound():
    well = mfot.Potential(lambda x: -50 * torch.exp(-((x - 3) ** 2).sum(-1)))
    assert bound_of(Problem(*ENDS, cost=[Kinetic(0.5), well])) is None


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (mfot.Aversion(1.0), True),
        (mfot.Aversion(-1.0), False),
        (mfot.Interaction(mfot.GaussianKernel()), True),
        (mfot.Interaction(mfot.GaussianKernel(), weight=-1.0), False),
    ],
)
def test_repulsion_is_convex_and_attraction_is_not(term, expected):
    assert Problem(*ENDS, cost=[Kinetic(0.5), term]).structure.is_convex == expected


def test_rounded_edges_have_a_price_though_the_moments_are_right():
    """From a uniform law to the Gaussian like it, W2^2 is 2 (1 - sqrt(3 / pi)) variances."""
    target, rng = mfot.Uniform([-1.0], [1.0]), sampling.generator(0)
    problem = Problem(Gaussian([-3.0], 1 / 3), target, LinearDynamics(sigma=0.0), Kinetic(1.0))
    rounded, right = (
        _price_of_miss(problem, torch.cat([law.even_sample(2048, rng) for _ in "ab"]), 9.0)
        for law in (Gaussian([0.0], 1 / 3), target)
    )
    distance = (2 / 3 * (1 - (3 / torch.pi) ** 0.5)) ** 0.5
    assert rounded == pytest.approx(2 * 3 * distance, rel=0.02)
    assert right < rounded / 100


def test_the_search_for_a_unit_mass_crosses_a_range_that_has_none():
    guess = torch.tensor([-9.0, 2.0]).double()
    found = unit_mass(lambda x: (x + 1).clamp_min(0).log(), guess, guess * 0 + 5)
    assert found.abs().max() < 0.02


def test_the_search_for_a_unit_mass_ends_exactly_at_its_limit():
    most = torch.linspace(0.1, 1.9, 200).double()
    guess = (most - 1.7).flip(0) / 3
    found = unit_mass(lambda x: x - torch.where(most < 1.8, 9.0, -8.0), guess, most)
    assert torch.equal(found[most < 1.8], most[most < 1.8])
