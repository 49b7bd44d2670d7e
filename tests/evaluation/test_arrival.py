"""Misses that outliers, tails, scales and dimensions could hide, beside samples that must pass."""

import pytest
import torch
from support.planted import report_on

from mfot_lightning import Gaussian, Problem, Samples
from mfot_lightning.evaluation.arrival import arrival_of, density_error
from mfot_lightning.numerics import sampling


def clusters(n, rng):
    side = (sampling.uniform((n, 1), rng) < 0.5) * 2 - 1
    return 0.3 * sampling.normal((n, 2), rng) + 2 * side


def with_outlier(n, rng):
    return torch.cat([clusters(n - 1, rng), torch.full((1, 2), 999.0)])


def cauchy(n, rng):
    return sampling.normal((n, 2), rng) / sampling.normal((n, 1), rng)


def unequal(n, rng):
    return sampling.normal((n, 3), rng) * torch.tensor([1e5, 1.0, 1e-4])


def corners(n, rng):
    return sampling.normal((n, 24), rng).sign() + 0.1 * sampling.normal((n, 24), rng)


def ring(n, rng):
    z = sampling.normal((n, 2), rng)
    return z / z.norm(dim=1, keepdim=True) + 0.03 * sampling.normal((n, 2), rng)


def fates(n, rng):
    x = 0.25 * sampling.normal((n, 5), rng)
    x[:, 1] += 2 * (sampling.uniform((n,), rng) - 0.3).sign()
    return x


def widened(x):
    x = x.clone()
    x[:, 1] += 0.9 * (x[:, 1] - 2 * x[:, 1].sign())
    return x


def blurred(x):
    return x.mean(0) + x.std(0) * sampling.normal(x.shape, sampling.generator(9))


SPOILT = {
    with_outlier: lambda x: torch.cat([0.45 * x[:1000], x[1000:]]),
    cauchy: lambda x: x + torch.tensor([1.5, 0.0]),
    unequal: lambda x: x + torch.tensor([0, 0, 5e-5]),
    corners: blurred,
    ring: blurred,
    fates: widened,
}


@pytest.mark.parametrize("draw", SPOILT)
def test_a_fresh_sample_arrives_and_a_spoilt_one_does_not(draw):
    rng = sampling.generator(0)
    target, final = Samples(draw(1000, rng)), draw(1024, rng)
    problem = Problem(Gaussian([0.0] * target.dim, 1.0), target)
    assert arrival_of(problem, final, 0).miss is None
    assert arrival_of(problem, SPOILT[draw](final), 0).miss


def test_standing_still_does_not_pass_for_one_far_row_and_the_row_is_named():
    target = Samples(with_outlier(1000, sampling.generator(0)))
    report = report_on(Problem(Gaussian([0.0, 0.0], 1.0), target), lambda t, x: 0 * x)
    assert "misses the target" in report["reason"] and "row 999 " in report["reason"]


@pytest.mark.parametrize("rows", [700, 50_000])
def test_the_error_bar_holds_the_cost_of_one_far_row(rows):
    x = sampling.normal((rows, 1), sampling.generator(0))
    x[3] = 3000
    report = report_on(Problem(Samples(x), Samples(2 * x)), lambda t, y: y / (1 + t))
    exact = x.square().mean().item() / 2
    assert report["cost"] == pytest.approx(exact, abs=2 * report["cost_stderr"], rel=1e-6)
    assert (report["cost_stderr"] < 1e-6) == (rows < report["agents"])


def test_chance_seldom_gives_a_sample_of_the_target_a_density_error():
    law = Gaussian([0.0], 1.0)
    samples = [law.sample(4096, sampling.generator(seed)).double() for seed in range(20)]
    assert max(density_error(law, x, seed) for seed, x in enumerate(samples)) < 5e-4
