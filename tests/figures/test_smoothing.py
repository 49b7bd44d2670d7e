"""Drawn densities and outlines, against the closed forms of the laws that the points come from."""

import numpy as np
import pytest
from scipy.stats import norm
from support.solutions import direct

from mfot_lightning import figures
from mfot_lightning.figures import Scene, smoothing
from mfot_lightning.problem import LinearDynamics, Problem, Samples

pytestmark = pytest.mark.filterwarnings("error")

BOX = np.array([[-3.5, -3.0], [3.5, 3.0]])
X, Y = smoothing.mesh(BOX).numpy().transpose(2, 0, 1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def two_round(rng, n):
    return rng.normal(0, 0.3, (n, 2)) + [[-2, 0], [2, 0]] * (n // 2)


def error(m, exact):
    return abs(m - exact).max() / exact.max()


def test_two_round_gaussians_have_their_density_and_round_outlines(rng):
    ends = Samples(rng.normal(0, 0.3, (2000, 2))), Samples(two_round(rng, 2000))
    scene = Scene({"a": direct(Problem(*ends), size=0.0)}, reference=False)
    x, y = smoothing.mesh(scene.window).numpy().transpose(2, 0, 1)
    m, exact = scene.target_density([0, 1]), norm.pdf(abs(x), 2, 0.3) * norm.pdf(y, 0, 0.3) / 2
    assert error(m, exact) < 0.08
    assert m[abs(x) < 0.6].sum() < 1e-3 * m.sum()  # no third mode appears between them

    figure = figures.density_figure(scene)
    loops = figure.axes[5].collections[0].allsegs[0]
    assert len(loops) == 2
    for loop in loops:  # 90% of a round Gaussian lies within sqrt(2 log 10) deviations
        radii = np.hypot(abs(loop[:, 0]) - 2, loop[:, 1])
        assert radii == pytest.approx(0.3 * np.sqrt(2 * np.log(10)), rel=0.08)
    bar = figure.axes[-1]
    assert bar.get_ylabel() == "density"
    assert bar.get_ylim() == pytest.approx((0, norm.pdf(0, 0, 0.3) ** 2), rel=0.08)


@pytest.mark.parametrize("steps", [(0.5, 1e-9), (0.25, 0.25)])
def test_rounded_measurements_leave_no_stripes(rng, steps):
    points = (rng.normal(0, 0.8, (3000, 2)) / steps).round() * steps
    assert error(smoothing.density(points, BOX), norm.pdf(X, 0, 0.8) * norm.pdf(Y, 0, 0.8)) < 0.1


def test_agents_that_share_a_row_of_data_leave_no_specks(rng):
    ends = (Samples(rng.normal(mean, 0.5, (200, 2))) for mean in (0, 1))
    problem = Problem(*ends, LinearDynamics(sigma=0.02))
    scene = Scene({"a": direct(problem, size=0.0)}, reference=False, agents=2048)
    points = scene.flows["a"].positions[12]
    peak = 1 / (2 * np.pi * points.std(0).prod())
    assert scene.density(scene.flows["a"], 12, [0, 1]).max() == pytest.approx(peak, rel=0.15)


def test_a_reference_between_samples_leaves_no_specks(rng):
    ends = (Samples(rng.normal(mean, 0.5, (200, 1))) for mean in (0, 1))
    solution = direct(Problem(*ends))
    rows = solution.problem.initial.points.T  # a grid solver's density has a speck at each
    solution.policy.log_density = lambda t, x: (-(((x - rows) / 0.01) ** 2)).logsumexp(1)
    solution.method = "reference"
    scene = Scene({"a": solution}, agents=1024)
    (x,) = smoothing.centres(scene.window)
    assert error(scene.density(scene.flows["a"], 0, [0]), norm.pdf(x, 0, 0.5)) < 0.12


def test_a_ring_keeps_its_thickness_and_its_hole(rng):
    angles, radii = rng.uniform(0, 2 * np.pi, 4096), rng.normal(2, 0.08, 4096)
    m = smoothing.density(radii[:, None] * np.c_[np.cos(angles), np.sin(angles)], BOX)
    r = np.hypot(X, Y)
    assert np.average((r - 2) ** 2, weights=m) ** 0.5 == pytest.approx(0.08, rel=0.2)
    assert m[r < 1.5].max() < 0.005 * m.max()


def test_fine_bars_of_a_picture_stay_apart(rng):
    points = rng.uniform([0, -1], [0.2, 1], (4096, 2))
    points[:, 0] += 0.4 * rng.integers(-4, 4, 4096)
    m, within = smoothing.density(points, BOX), (abs(X + 0.1) < 1.5) & (abs(Y) < 0.8)
    bars, gaps = (m[within & (abs(X % 0.4 - middle) < 0.03)].mean() for middle in (0.1, 0.3))
    assert bars == pytest.approx(1 / 3.2, rel=0.25)
    assert gaps < 0.05 * bars


def test_narrow_modes_and_the_share_in_view_are_kept():
    x = norm.ppf((np.arange(1000) + 0.5) / 1000) * 0.1
    box = np.array([[-3.0], [3.0]])
    m = smoothing.density(np.concatenate([x - 2, x + 2, x + 50, x * np.nan])[:, None], box)
    assert m.mean() * 6 == pytest.approx(0.5)
    assert m.max() == pytest.approx(norm.pdf(0, 0, 0.1) / 4, rel=0.06)
