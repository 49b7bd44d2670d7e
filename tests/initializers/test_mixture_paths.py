"""The warm start of the PDE methods, and the ends that DGM refuses."""

import math

import pytest
import torch
from torch import distributions as D

import mfot_lightning as mfot
from mfot_lightning.initializers import mixture_paths
from mfot_lightning.methods.dgm import mixture_ends
from mfot_lightning.numerics.ranks import ALONE


def started(problem, steps=150):
    fields = mfot.DGMModule(problem, width=16).policy
    hamiltonian = fields.hamiltonian
    mixture_paths.FieldFit(fields, hamiltonian, hamiltonian.nu, 0).fit(steps, ALONE)
    return fields


def share_wrong(control, problem):
    paths = mfot.solve(problem, "reference").simulate(256, 20)
    flow = zip(paths.times, paths.positions, paths.controls, strict=True)
    errors = [(control(t, x) - v).square().sum() for t, x, v in flow if t < 1]
    return sum(errors) / paths.controls.square().sum()


@pytest.mark.parametrize(
    ("dim", "dynamics", "cost"),
    [
        (20, {"A": 1.0, "sigma": 1.0}, []),
        (2, {"B": [[1.0, 0.0], [0.0, 2.0]], "sigma": 0.5}, [mfot.QuadraticState(2.0)]),
        (1, {"A_bar": 0.8, "sigma": 0.5}, [mfot.QuadraticState(0.3, 0.7)]),
    ],
)
def test_the_start_finds_the_cheapest_gaussian_flow(dim, dynamics, cost):
    ends = mfot.Gaussian([0.0] * dim, 1.0), mfot.Gaussian([2.0] * dim, 0.5)
    problem = mfot.Problem(*ends, mfot.LinearDynamics(**dynamics), [mfot.Kinetic(0.5), *cost])
    assert share_wrong(started(problem).control, problem) < 1e-3


def test_the_start_parts_the_modes():
    target = mfot.GaussianMixture([0.3, 0.7], [[-2.0], [1.5]], [0.16, 0.09])
    problem = mfot.Problem(mfot.Gaussian([0.0], 0.25), target, mfot.LinearDynamics(sigma=0.7))
    assert share_wrong(started(problem, 60).control, problem) < 0.03


def test_there_is_no_start_where_the_control_cannot_follow_the_paths():
    dynamics = mfot.LinearDynamics(A=[[0, 1], [0, 0]], B=[[0], [1]], sigma=0.3)
    problem = mfot.Problem(mfot.Gaussian([0.0, 0.0], 1.0), mfot.Gaussian([1.0, 0.0], 1.0), dynamics)
    one, other = (
        mfot.solve(problem, "admm", points=64, max_steps=2, warm_start=steps).control(0.5, [[1, 1]])
        for steps in (0, 5)
    )
    assert torch.equal(one, other)


@pytest.mark.slow
def test_dgm_moves_one_uniform_law_to_another():
    ends = mfot.Uniform([-1.0], [0.0]), mfot.Uniform([1.0], [3.0])
    problem = mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.3))
    small = {"warm_start": 80, "iterations": 50}
    assert share_wrong(mfot.solve(problem, "dgm", **small).control, problem) < 0.01


def test_the_share_that_one_gaussian_misses_of_a_uniform_law(monkeypatch):
    """Between the two, KL is log(pi e / 6) / 2, and W2^2 is 2 (1 - sqrt(3 / pi)) variances."""
    monkeypatch.setattr(
        "mfot_lightning.numerics.mixtures.fit",
        lambda x, *_: (x.new_ones(1), x.mean(0)[None], x.var(0)[None, None]),
    )
    ends = mfot.Gaussian([-6.0], 1 / 3), mfot.Uniform([-1.0], [1.0])
    module = mfot.DGMModule(mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.3)))
    missed = 2 / 3 * (1 - (3 / math.pi) ** 0.5) + 0.3**2 * math.log(math.pi * math.e / 6)
    found = mixture_ends.share_missed(module.policy, module.scales)
    assert found == pytest.approx(missed / 6**2, rel=0.05)


CHEQUERED = mfot.ImageDensity([[(i + j) % 2 for i in range(6)] for j in range(6)], [0, 0], [1, 1])


@pytest.mark.parametrize("target", [CHEQUERED, D.Exponential(1.5)], ids=["picture", "skewed"])
def test_dgm_refuses_ends_that_a_few_gaussians_cannot_stand_for(target):
    start = mfot.Gaussian([0.5] * getattr(target, "dim", 1), 0.3)
    problem = mfot.Problem(start, target, mfot.LinearDynamics(sigma=0.5))
    with pytest.raises(mfot.UnsupportedProblemError, match=r'energy would be wrong.*"direct"'):
        mfot.solve(problem, "dgm")
    assert mfot.solve(problem, "paper/dgm", width=4, max_steps=1).info["steps"] == 1
