import math

import pytest
import torch
from support.bridges import normal

from mfot_lightning.numerics import linalg
from mfot_lightning.solvers.mixture_bridge import fitting, potential
from mfot_lightning.solvers.mixture_bridge.policy import standard_frame

LINE = potential.MixturePotential(
    *map(torch.tensor, ([[0.4]], [[-2.0], [0.5], [3.0]], [0.3, 0.0, -1.0]))
)
LINE = potential.MixturePotential(*(each.double() for each in LINE))
GRID = torch.linspace(-20, 20, 8001, dtype=torch.float64)


def log_final_potential(y):
    """log of exp(y^2 / 2) times the mixture, written out."""
    slope, shifts, levels = LINE.slope.item(), LINE.shifts[:, 0], LINE.levels
    each = levels - (y[:, None] - shifts) ** 2 / (2 * slope) - math.log(2 * math.pi * slope) / 2
    return y**2 / 2 + each.logsumexp(1)


def cloud(x):
    return potential.Cloud(x - x.mean(0), torch.full_like(x[:, 0], 1 / len(x)), math.inf)


@pytest.mark.parametrize("s", [0.0, 0.4, 0.95])
def test_the_drift_is_the_pull_to_the_mean_end_by_quadrature(s):
    x = torch.linspace(-2, 2, 9, dtype=torch.float64)[:, None]
    ends = (log_final_potential(GRID) - (GRID - x) ** 2 / (2 * (1 - s))).softmax(1) @ GRID
    drift = potential.drift(x.new_tensor(s), x, LINE.slope[0], *LINE[1:])
    torch.testing.assert_close(drift[:, 0], (ends - x[:, 0]) / (1 - s))


def test_the_loss_is_the_negative_log_likelihood_of_any_pairing_by_quadrature():
    start, end = cloud(normal(50, 1)), cloud(2 * normal(50, 1, key=1))
    x, y = start.points, end.points[:, 0]
    log_ends = log_final_potential(GRID) - (GRID - x) ** 2 / 2 + math.log(GRID[1] - GRID[0])
    likelihood = log_final_potential(y) - (y - x[:, 0]) ** 2 / 2 - log_ends.logsumexp(1)
    constant = math.log(2 * math.pi) / 2 - (x[:, 0] * y).mean()
    assert potential.loss(LINE, start, end, 1.0) == pytest.approx(-likelihood.mean() - constant)


@pytest.mark.parametrize("heat", [1.0, 3.0])
def test_the_descent_has_the_gradient_of_its_loss(heat):
    start, end = cloud(normal(40, 2)), cloud(normal(40, 2, key=1) ** 3)
    given = potential.MixturePotential(
        torch.eye(2).double() + 0.2, normal(3, 2, key=2), normal(3, key=3)
    )
    descent = fitting.Descent(given, start, end, 0.5, heat)
    steps = [0.1 * normal(*unit.shape).requires_grad_() for unit in descent.units]
    assert torch.autograd.gradcheck(lambda *each: descent.loss(list(each)), steps)


@pytest.mark.parametrize("count", [300, 30])
def test_shrinkage_removes_chance_correlations_and_keeps_a_real_one(count):
    d, units = 60, torch.logspace(-3, 3, 60, dtype=torch.float64)
    truth = torch.eye(d).double() + 0.5
    x = normal(count, d) @ torch.linalg.cholesky(truth).T
    raw = x.T @ x / count + 1e-9 * torch.eye(d)
    found = linalg.shrunk_covariance(raw * units * units[:, None], count) / units / units[:, None]
    assert (found - truth).norm() < 0.95 * (raw - truth).norm()
    values, before = torch.linalg.eigvalsh(found), torch.linalg.eigvalsh(raw)
    assert values[-1] > 0.7 * before[-1]
    assert values[-2] / values[0] < 0.5 * before[-2] / before[0]
    torch.testing.assert_close(found.diagonal(), raw.diagonal())


def test_real_noise_is_standard_in_the_frame_and_faint_noise_is_not_real():
    root, covs = normal(3, 3) + 2 * torch.eye(3), torch.eye(3).double().expand(2, 3, 3)
    frame, share = standard_frame(root @ root.T, 0.3 * root @ root.T, covs)
    torch.testing.assert_close(0.3 * frame @ root @ root.T @ frame.T, covs[0])
    assert share == 1 and standard_frame(covs[0], 0 * covs[0], covs)[1] == 0
