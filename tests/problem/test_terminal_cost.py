"""Stating a terminal cost, its first variation, and the forecast of where it leads."""

import pytest
import torch
from scipy.stats import multivariate_normal
from support.free_ends import soft, soft_optimum, two_wells

import mfot_lightning as mfot
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.crowd import FieldCrowd

LAW = mfot.Gaussian([0.5, -1.0], [0.7, 0.4])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({}, r"needs a target or a terminal_cost.*terminal_cost=\[\]"),
        ({"target": LAW, "terminal_cost": mfot.QuadraticState(1)}, "both.*RelativeEntropy"),
        ({"terminal_cost": mfot.Kinetic(1)}, "control"),
        ({"terminal_cost": LAW}, "terminal_cost term must be a CostTerm"),
        ({"terminal_cost": mfot.RelativeEntropy(mfot.Gaussian([0], 1))}, "dimension 1"),
        ({"terminal_cost": mfot.Hill(mfot.Gaussian([0] * 3, 1))}, "dimension 3"),
    ],
)
def test_a_wrong_end_is_refused_with_the_fix(parts, message):
    with pytest.raises(mfot.ProblemError, match=message):
        mfot.Problem(LAW, **parts)


@pytest.mark.parametrize(
    ("law", "message"),
    [(mfot.Samples([[0.0], [1.0]]), "must have a density"), (mfot.Uniform([0], [1]), "is zero")],
)
def test_a_relative_entropy_needs_a_positive_density(law, message):
    with pytest.raises(mfot.ProblemError, match=f"{message}.*as the target"):
        mfot.RelativeEntropy(law)


def test_the_terms_have_their_values():
    x, log_m = sampling.normal((5, 2), sampling.generator(0)), torch.linspace(-3, 1, 5).double()
    terms = [mfot.RelativeEntropy(LAW, 3.0), mfot.Hill(mfot.Gaussian([0.5], 0.7), -2.0)]
    problem = mfot.Problem(LAW, terminal_cost=terms)
    entropy, hill = problem.end.costs(x, FieldCrowd(x, log_m, None, None)).numpy()
    law = multivariate_normal([0.5, -1.0], [0.7, 0.4])
    assert entropy == pytest.approx(3 * (log_m.numpy() - law.logpdf(x)))
    assert hill == pytest.approx(-2 * multivariate_normal(0.5, 0.7).pdf(x[:, 0]))
    assert problem.all_names == ["Kinetic", "terminal RelativeEntropy", "terminal Hill"]


@pytest.mark.parametrize(
    "term",
    [
        mfot.RelativeEntropy(LAW, 3.0),
        mfot.Aversion(0.7),
        mfot.QuadraticState(0.3, 2.0),
        mfot.Interaction(mfot.GaussianKernel(0.8), 2.0),
    ],
    ids=lambda term: type(term).__name__,
)
def test_the_end_condition_is_the_derivative_of_the_total_cost(term):
    end, rng = mfot.Problem(LAW, terminal_cost=term).end, sampling.generator(1)
    x, masses = sampling.normal((30, 2), rng), sampling.normal((30,), rng).softmax(0)
    moved, volume = sampling.normal((30,), rng), 0.2
    moved = masses * (moved - masses @ moved)

    def total(m):
        return end.costs(x, FieldCrowd(x, (m / volume).log(), x, m)).sum(0) @ m

    at = x, (masses / volume).log(), x, masses
    u = end.marginal(*at) + end.nonlocal_term(*at)
    slope = (total(masses + 1e-5 * moved) - total(masses - 1e-5 * moved)) / 2e-5
    assert (u @ moved).item() == pytest.approx(slope.item(), rel=1e-6)


def test_the_forecast_finds_a_gaussian_end_and_both_wells():
    _, mean, deviation = soft_optimum()
    found = soft(3).destination.moments()
    assert found[0].tolist() == pytest.approx([mean] * 3, rel=0.02)
    assert found[1].diagonal().sqrt().tolist() == pytest.approx([deviation] * 3, rel=0.05)
    means = two_wells().destination.components()[1].flatten()
    assert sorted(means.tolist()) == pytest.approx([-1.4, 1.3], abs=0.15)


def test_a_terminal_cost_follows_snapshots():
    last = mfot.Potential(lambda t, x: t * x[..., 0])
    problem = mfot.Problem(LAW, snapshots={0.5: LAW}, terminal_cost=last, horizon=2)
    first, second = problem.legs
    assert first.target is LAW and not first.terminal_cost and second.target is None
    x = torch.ones(1, 2).double()
    assert second.end.costs(x, None).item() == 2  # its clock has not been set back
