"""The methods and the report under a terminal cost."""

import json
from pathlib import Path

import pytest
import torch
from support.free_ends import soft, soft_optimum, two_wells, two_wells_optimum
from support.planted import report_on
from support.runs import problem, run
from support.solutions import direct

import mfot_lightning as mfot
from mfot_lightning.evaluation.outcome import simulate
from mfot_lightning.numerics import kde, mixtures, sampling, sde
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.simulation.volumes import Volumes

QUICK = {
    "direct": {"warm_start": 60, "iterations": 200, "particles": 128, "width": 16, "waves": 0},
    "dgm": {"iterations": 20, "points": 256, "width": 8},
    "admm": {"iterations": 400, "points": 256, "width": 16},
}


def solve(problem, method, **options):
    return mfot.solve(problem, method, progress=False, **QUICK[method] | options)


@pytest.mark.parametrize("method", QUICK)
@pytest.mark.slow
def test_each_method_finds_a_soft_targets_optimum(method):
    cost, mean, deviation = soft_optimum()
    solution = solve(soft(), method)
    report = solution.report(1024)
    assert report["optimality"] == "proved", report["reason"]
    assert report["cost"] == pytest.approx(cost, rel=0.005)
    assert [*report["cost_terms"]] == ["Kinetic", "terminal RelativeEntropy"]
    assert "w2" not in report and "arrives" not in report["reason"]
    ends = solution.transport([[0.0], [1.0]]).flatten().tolist()
    assert ends == pytest.approx([mean, mean + deviation], abs=0.02)


@pytest.mark.slow
def test_the_direct_method_shares_the_crowd_between_two_wells():
    solution = mfot.solve(given := two_wells(), "direct", progress=False)
    cost = simulate(solution, 4096, 128, 0).path_costs.mean().item()
    assert cost == pytest.approx(two_wells_optimum(), abs=0.025)
    assert len(given.destination.components()[0]) == 2


@pytest.mark.slow
def test_the_direct_method_parts_a_noisy_crowd_in_six_dimensions():
    """The problem is a product, so its optimum is a sum of those on lines."""

    def towards(means):
        dim, noise = len(means[0]), mfot.LinearDynamics(sigma=0.5)
        last = mfot.RelativeEntropy(mfot.GaussianMixture([0.3, 0.7], means, 0.2), 5.0)
        return mfot.Problem(mfot.Gaussian([0.0] * dim, 0.5), dynamics=noise, terminal_cost=last)

    parted, whole = (
        mfot.solve(towards([[-x], [x]]), "reference").info["optimal_cost"] for x in (2.0, 0.0)
    )
    given = towards([[x] + [0.0] * 5 for x in (-2.0, 2.0)])
    report = mfot.solve(given, "direct", iterations=200, progress=False).report()
    assert report["cost"] == pytest.approx(parted + 5 * whole, rel=0.05)


def test_a_fitted_mixture_gives_the_density_of_modes_that_a_kernel_blurs():
    means, covs = [[-2.0] + [0.0] * 9, [2.0] * 10], [0.1 * torch.eye(10), 0.4 * torch.eye(10)]
    law = mfot.GaussianMixture([0.3, 0.7], means, torch.stack(covs))
    x = law.sample(2048, sampling.generator(0))
    weights, centres, covs = law.components()
    found = mixtures.log_density_near((weights.flip(0), centres + 0.5, 3 * covs), x)
    assert (found - law.log_density(x)).abs().mean() < 0.3
    assert (kde.log_density_within(x, 256) - law.log_density(x)).abs().mean() > 1


def test_dgm_takes_columns_in_very_different_units():
    last = mfot.RelativeEntropy(mfot.Gaussian([3000.0, 1.0], [400.0, 0.02]), 3.0)
    parts = mfot.LinearDynamics(sigma=[5.0, 0.05]), mfot.Kinetic([1e-4, 1.0])
    far = mfot.Problem(
        mfot.Gaussian([1000.0, 0.0], [100.0, 0.01]), None, *parts, terminal_cost=last
    )
    assert solve(far, "dgm").report(1024)["relative_error"] < 1e-3


@pytest.mark.parametrize(
    ("term", "message"),
    [(mfot.QuadraticState(1, 1), "mean"), (mfot.Entropy(-0.1), "terminal.*convex")],
)
def test_admm_says_why_it_refuses_a_terminal_cost(term, message):
    with pytest.raises(mfot.UnsupportedProblemError, match=f'{message}.*"direct"'):
        solve(mfot.Problem(soft().initial, terminal_cost=term), "admm")


def test_the_bridge_method_needs_a_target():
    with pytest.raises(mfot.UnsupportedProblemError, match='target.*"direct"'):
        mfot.solve(soft(), "bridge")


@pytest.mark.parametrize(("dim", "size", "limit"), [(2, 0.1, 2e-3), (6, 0.02, 0.012)])
def test_the_carried_density_has_the_jacobian_of_the_steps(dim, size, limit):
    """Above three dimensions it is estimated, so only its mean is right."""
    given, times = soft(dim), torch.linspace(0, 1, 7).double()
    controls = direct(given, size).policy.double().on_grid(times)

    def path(x):
        xs = [x]
        for k, dt in enumerate(times.diff()):
            xs.append(sde.SCHEMES["heun"](controls[k + 1], dt, xs[-1], controls[k](xs[-1]), 0.0))
        return torch.stack(xs)

    x = sampling.normal((512, dim), sampling.generator(0))
    jacobians = torch.autograd.functional.jacobian(lambda x: path(x)[-1].sum(0), x).transpose(0, 1)
    growth = torch.linalg.slogdet(jacobians).logabsdet
    found = Volumes(given, "heun").log_density(times, path(x), controls, 0, Ranks())
    errors = found[0] - found[-1] - growth
    assert growth.mean().abs() > 10 * limit
    assert (errors.abs().max() if dim == 2 else errors.mean().abs()) < limit


@pytest.mark.parametrize(("dim", "sigma"), [(1, 0.0), (20, 0.0), (3, 0.6)])
def test_the_report_prices_a_control_with_no_density_of_its_own(dim, sigma):
    exact = mfot.solve(given := soft(dim, sigma), "reference")
    report = report_on(given, exact.policy.control)
    assert report["cost"] == pytest.approx(exact.info["optimal_cost"], rel=0.01)
    assert report["converged"], report["reason"]
    timid = report_on(given, lambda t, x: 0.8 * exact.policy.control(t, x))
    assert timid["optimality"] == "refuted" and not timid["converged"]


def test_with_no_reference_a_rival_refutes_a_control_that_stops_short():
    def bowl(x):
        return 4 * (1 + (x - 2).square().sum(-1)).sqrt()

    given = mfot.Problem(soft(4).initial, terminal_cost=mfot.Potential(bowl))
    report = report_on(given, lambda t, x: 0 * x + 0.5)
    assert "optimal_cost" not in report and report["optimality"] == "refuted"


def test_a_cost_that_rewards_packing_is_diagnosed():
    with pytest.warns(UserWarning, match="no minimum"):
        solve(mfot.Problem(soft().initial, terminal_cost=mfot.Entropy(-1.0)), "direct", max_steps=1)


def test_a_saved_solution_keeps_its_terminal_cost(small_results):
    solution = run("dgm_free", 2)[0]
    solution.save("soft.ckpt")
    loaded = mfot.load("soft.ckpt")
    assert loaded.problem.target is None
    assert loaded.problem.all_names == problem("soft_mean").all_names
    assert loaded.report()["cost_terms"] == solution.report()["cost_terms"]


@pytest.mark.slow
def test_the_command_runs_it_and_sets_a_terms_argument(fit, command, small_results):
    weight = "--problem.terminal_cost.RelativeEntropy.weight"
    fit("-c", "ring_2d", "-c", "direct", weight, 2, "--folder", "run")
    for kept in (mfot.read_problem("run/config.yaml"), mfot.load("run").problem):
        assert (kept.terminal_cost[0].weight, kept.terminal_cost[0].law.dim) == (2, 2)
    assert (
        "terminal RelativeEntropy" in json.loads(Path("run/report.json").read_text())["cost_terms"]
    )
    command("report", "run", "--output", "page.html")
    assert "terminal RelativeEntropy" in Path("page.html").read_text()
    assert "terms (none)" in fit("-c", "lq_1d", weight, 2, status=2).err
