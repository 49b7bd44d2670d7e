"""Exact transport between points, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning import Gaussian, Kinetic, LinearDynamics, Problem, Samples
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.reference import find_reference, solve_reference


def rows(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


@pytest.mark.parametrize("d", [1, 2, 5])
def test_the_cost_is_that_of_the_best_of_all_pairings(d):
    x, y, R = rows(6, d), 2 + rows(6, d, 1), np.linspace(0.5, 3, d)
    problem = Problem(Samples(x), Samples(y), LinearDynamics(B=2.0), Kinetic(R), horizon=3)
    pairings = itertools.permutations(range(6))
    least = min((((y[[*order]] - x) / 2) ** 2 @ R).mean() / 3 for order in pairings)
    solution = solve_reference(problem)
    assert solution.info["optimal_cost"] == pytest.approx(least)
    ends = solution.simulate(start=x, steps=7).positions[-1]
    np.testing.assert_allclose(np.sort(ends, 0), np.sort(y, 0))


def test_sorting_is_within_its_error_of_the_closed_form():
    problem = Problem(mfot.Uniform([0.0], [1.0]), mfot.Uniform([2.0], [5.0]))
    info = solve_reference(problem, "transport").info
    assert info["optimal_cost"] == pytest.approx((4 + 4 + 4 / 3) / 2, rel=1e-4)


def test_a_sample_that_lacks_a_rare_far_row_is_not_trusted():
    y = rows(400_000, 1)
    assert find_reference(Problem(Gaussian([3.0], 1.0), Samples(y))).info["solver"] == "transport"
    y[0] = 2000
    assert find_reference(Problem(Gaussian([3.0], 1.0), Samples(y))) is None


def test_noise_is_refused():
    problem = Problem(Samples(rows(60, 2)), Samples(rows(60, 2, 1)), LinearDynamics(sigma=0.1))
    with pytest.raises(UnsupportedProblemError, match="there is noise"):
        solve_reference(problem, "transport")


def test_a_solution_is_saved_exported_drawn_and_proved(tmp_path):
    problem = Problem(Samples(rows(200, 2)), Samples(3 + rows(200, 2, 1)))
    solution, x = mfot.solve(problem, "reference"), torch.from_numpy(rows(9, 2, 2))
    solution.save(tmp_path / "lines.ckpt")
    t = torch.full((9,), 0.3, dtype=torch.float64)
    assert torch.equal(mfot.load(tmp_path / "lines.ckpt").control(0.3, x), solution.control(t, x))
    solution.export(tmp_path / "lines.pt2")
    exported = torch.export.load(tmp_path / "lines.pt2").module()
    torch.testing.assert_close(exported(t, x), solution.control(t, x))
    assert solution.report(512)["optimality"] == "proved"
