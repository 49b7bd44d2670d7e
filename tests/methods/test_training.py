"""Short trainings that must reach known answers, and what each method refuses."""

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.numerics import sampling

QUICK = {
    "direct": {"warm_start": 60, "iterations": 400, "particles": 128, "width": 16, "waves": 0},
    "dgm": {"iterations": 40, "points": 256, "width": 10},
    "admm": {"iterations": 700, "points": 256, "width": 16},
}


def crowded(shift=0.0, length=1.0, time=1.0):
    """One problem with a density cost, in any origin and units."""
    return mfot.Problem(
        mfot.Gaussian([shift], 0.25 * length**2),
        mfot.Gaussian([shift + length], 0.16 * length**2),
        mfot.LinearDynamics(sigma=0.5 * length / time**0.5),
        [mfot.Kinetic(0.25 * time / length**2), mfot.Aversion(length / time)],
        time,
    )


def solve(problem, method, **options):
    return mfot.solve(problem, method, progress=False, **QUICK[method] | options)


@pytest.mark.parametrize(
    ("method", "limit"),
    [("direct", 0.03), ("dgm", 1e-3), ("admm", 0.01)],
)
def test_each_method_finds_the_optimum_of_a_crowd_problem(method, limit):
    report = solve(crowded(), method).report()
    assert report["converged"], report["reason"]
    assert report["control_error"] < limit
    assert report["relative_error"] < 0.015
    if method != "direct":
        assert 0.98 * report["optimal_cost"] < report["lower_bound"] < report["optimal_cost"]
        assert 0 < report["lower_bound_stderr"] < 0.005


@pytest.mark.parametrize("method", QUICK)
def test_training_is_the_same_in_other_units_far_from_the_origin(method):
    short = {"max_steps": 8, "warm_start": 3, "trainer": {"precision": "64-true"}}
    x = sampling.normal((20, 1), sampling.generator(0))
    plain = solve(crowded(), method, **short).control(0.4, x)
    moved = solve(crowded(1e6, 300.0, 0.02), method, **short).control(0.008, 1e6 + 300 * x)
    assert plain.abs().max() > 1e-3
    torch.testing.assert_close(
        moved * 0.02 / 300, plain, rtol=0.01, atol=0.01 * plain.abs().max().item()
    )


def test_dgm_with_the_mean_in_drift_and_cost():
    dynamics = mfot.LinearDynamics(A=-0.3, A_bar=0.6, sigma=0.5)
    cost = [mfot.Kinetic(0.5), mfot.QuadraticState(0.4, 0.3)]
    problem = mfot.Problem(mfot.Gaussian([1.0], 0.5), mfot.Gaussian([-1.0], 0.3), dynamics, cost)
    assert solve(problem, "dgm", points=512).report(n=512)["control_error"] < 1e-3


def test_dgm_with_a_kernel_that_is_a_quadratic_cost_in_disguise():
    """E|x - Y|^2 averages to 2 (E|X|^2 - |mean|^2), so the kernel problem has an exact solution."""
    ends = mfot.Gaussian([1.0], 0.5), mfot.Gaussian([-1.0], 0.3), mfot.LinearDynamics(sigma=0.5)
    kernel = mfot.Interaction(lambda z: z.square().sum(-1), 0.5)
    exact = mfot.solve(
        mfot.Problem(*ends, [mfot.Kinetic(0.5), mfot.QuadraticState(1, -1)]), "reference"
    )
    solution = solve(mfot.Problem(*ends, [mfot.Kinetic(0.5), kernel]), "dgm", points=512)
    x = torch.linspace(-1, 1, 9)[:, None]
    torch.testing.assert_close(solution.control(0.3, x), exact.control(0.3, x), atol=0.02, rtol=0)


def test_dgm_does_not_take_overfitting_of_the_gaussian_part_for_progress():
    ends = (mfot.Gaussian([mean] * 5, 0.1) for mean in (0.0, 2.0))
    problem = mfot.Problem(*ends, mfot.LinearDynamics(sigma=1.0), mfot.Congestion(0.5, 1.0, 1.0))
    assert solve(
        problem, "dgm", iterations=100, max_steps=40, points=512, width=4
    ).policy.u.last.any()


@pytest.mark.slow
def test_dgm_splits_a_population():
    target = mfot.GaussianMixture([0.3, 0.7], [[-2.0], [1.5]], [0.16, 0.09])
    problem = mfot.Problem(mfot.Gaussian([0.0], 0.25), target, mfot.LinearDynamics(sigma=0.7))
    report = solve(problem, "dgm", iterations=80, points=512, width=14).report()
    assert report["converged"], report["reason"]
    assert report["control_error"] < 0.01


@pytest.mark.slow
def test_three_networks_beat_the_papers_row_on_its_first_lq_test():
    dynamics = mfot.LinearDynamics(A=1.0, sigma=1.0)
    problem = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 0.5), dynamics)
    short = {"q_steps": 2, "iterations": 1500, "learning_rate": 0.003, "points": 512}
    report = mfot.solve(problem, "admm_full", warm_start=0, **short).report()
    assert report["control_error"] < 0.011
    assert report["relative_error"] < 0.0229


@pytest.mark.slow
def test_admm_takes_samples():
    rng = sampling.generator(0)
    laws = mfot.Gaussian([0.0], 1.0), mfot.Uniform([1.0], [3.0])
    ends = [mfot.Samples(law.even_sample(500, rng)) for law in laws]
    report = solve(mfot.Problem(*ends), "admm").report()
    exact = (4 + 1 + 1 / 3 - 2 / torch.pi**0.5) / 2  # half the squared W2 between the two laws
    assert report["cost"] == pytest.approx(exact, rel=0.02)
    assert report["w2"] < 0.15


@pytest.mark.parametrize(
    "options",
    [
        {"domain": [0.3, 0.6], "sampling": "uniform"},
        pytest.param({"max_steps": 2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_wrong_dgm_answer_is_not_converged(options):
    target = mfot.GaussianMixture([0.3, 0.7], [[-2.0], [1.5]], [0.16, 0.09])
    problem = mfot.Problem(mfot.Gaussian([0.0], 0.25), target, mfot.LinearDynamics(sigma=0.7))
    solution = solve(problem, "dgm", continuation=False, **options)
    assert not solution.report(n=1024)["converged"]
    if "domain" in options:
        assert solution.info["residual"] < 0.01


def test_a_collapsed_density_is_not_converged():
    problem = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 1.0))
    solution = solve(problem, "dgm")
    solution.policy.m.offset.data -= 5
    assert "the learned density has mass" in solution.report(n=1024)["reason"].lower()


class Saturating(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return v.tanh()


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        ("dgm", {"target": mfot.Samples([[0.0], [1.0], [3.0]])}, 'Samples.*"direct" or the "admm"'),
        ("admm", {"dynamics": mfot.LinearDynamics(A_bar=1.0)}, 'mean.*"direct" or the "dgm"'),
        ("admm", {"cost": mfot.Congestion(0.5, 0.1, 1.0, 0.2)}, 'kernel.*"direct" or the "dgm"'),
        ("dgm", {"dynamics": Saturating()}, 'Saturating.*Use the "direct" method'),
        ("admm", {"dynamics": Saturating()}, 'Saturating.*Use the "direct" method'),
        ("admm", {"cost": mfot.Congestion(0.5, 0.1, 2.0)}, 'convex.*"direct"'),
    ],
)
def test_unsupported_problems_name_another_method(method, change, message):
    with pytest.raises(mfot.UnsupportedProblemError, match=message):
        solve(mfot.Problem(**crowded().arguments() | change), method)


@pytest.mark.parametrize("recipe", ["direct", "dgm", "admm", "dgm_congestion", "admm_congestion"])
def test_the_papers_recipes_train(recipe):
    x, small = torch.linspace(-1, 2, 5)[:, None], {"width": 8, "progress": False}
    first, later = (
        mfot.solve(crowded(), f"paper/{recipe}", max_steps=steps, **small).control(0.5, x)
        for steps in (1, 6)
    )
    assert later.isfinite().all()
    assert not torch.equal(first, later)


def test_annealing_follows_the_measured_distance():
    module = mfot.DirectControlModule(crowded(), width=4, alpha=1.0, c_w=2.0)
    alpha, penalty = mfot.AlphaAnnealing(0.5, 0.3, 0.1), mfot.PenaltyAnnealing(2.0, 5.0, 0.03)
    seen = []
    for module.measured.distance in (0.5, 0.2, 0.19, 0.09, 0.089, 0.01, 0.01):
        alpha.adjust(module)
        penalty.adjust(module)
        seen.append((module.alpha, module.c_w))
    assert seen == [(1, 2), (1, 2), (1, 4), (0.5, 4), (0.5, 5), (0.3, 5), (0.3, 5)]
    module.c_w, module.measured.distance, module.measured.batch_noise = 2.0, 0.05, 0.06
    penalty.adjust(module)
    assert module.c_w == 2
