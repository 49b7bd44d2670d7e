"""Growth by the bridge and the direct method, against closed forms and a dual ascent."""

import math

import numpy as np
import pytest
import torch
from support.growing import optimum_on_a_line, point_mass, two_clusters
from support.runs import DIRECT, assert_same

import mfot_lightning as mfot
from mfot_lightning import figures
from mfot_lightning.evaluation.report import make_report

NARROW = mfot.Gaussian([0.0], 1e-4), mfot.Gaussian([1.0], 1e-4)
WIDE = mfot.Gaussian([0.0], 0.25), mfot.Gaussian([1.5], 0.25)


def bridge(ends, sigma=0.0, horizon=1.0, **growth):
    noise = mfot.LinearDynamics(sigma=sigma)
    problem = mfot.Problem(*ends, noise, horizon=horizon, growth=mfot.Growth(**growth))
    return mfot.solve(problem, "bridge", progress=False)


def bump(x):
    return 1.2 * torch.exp(-((x[..., 0] - 1) ** 2))


def rising(t, x):
    return t + 0 * x[..., 0]


@pytest.mark.parametrize(("mass", "R", "horizon"), [(3, 1, 1), (0.4, 0.3, 1), (2, 0.5, 4)])
def test_a_narrow_crowd_follows_the_geodesic_of_one_agent(mass, R, horizon):
    solution = bridge(NARROW, 0, horizon, R=R, masses=[1, mass])
    paths = solution.simulate(start=[[0.0]], steps=4)
    wanted = np.array([point_mass(1.0, mass, R, k / 4) for k in range(5)])
    np.testing.assert_allclose(paths.positions[:, 0, 0], wanted[:, 1], atol=0.01)
    np.testing.assert_allclose(paths.masses[:, 0], wanted[:, 2], rtol=0.02)
    report = solution.report(512)
    assert report["converged"] and report["mass"] == pytest.approx(mass, rel=0.005)
    assert report["cost"] == pytest.approx(wanted[0, 0] / horizon, rel=0.01)


def test_growth_by_the_prior_is_free_and_makes_early_moves_cheap():
    """With the mass e^t, the least of ∫ e^t v² / 2 over one unit of way has v ∝ e^-t."""
    solution, rate = bridge(NARROW, R=1e4, prior=1.0), 1 / (1 - math.exp(-1))
    assert solution.problem.growth.masses == pytest.approx([1, math.e])
    assert solution.control(0.0, [[0.0]]).item() == pytest.approx(rate, rel=0.01)
    assert solution.growth(0.0, [[0.0]]).item() == pytest.approx(1, abs=0.01)
    assert solution.report(512)["cost"] == pytest.approx(rate / 2, rel=0.01)


@pytest.mark.parametrize(
    ("sigma", "prior", "above"), [(0.2, 1.0, 0.01), (0.5, 0.0, 0.04), (0.5, bump, 0.1)]
)
@pytest.mark.slow
def test_with_noise_a_bridge_arrives_a_little_above_the_optimum(sigma, prior, above):
    solution = bridge(WIDE, sigma, R=2, masses=[1, 2], prior=prior)
    report, least = solution.report(2048), optimum_on_a_line(solution.problem, 300, 12)
    assert report["converged"] and report["mass"] == pytest.approx(2, rel=0.015)
    assert -0.005 < report["cost"] / least - 1 < above


@pytest.mark.parametrize("sigma", [0, 0.15, 0.6])
@pytest.mark.parametrize("prior", [0.0, bump])
@pytest.mark.slow
def test_the_weighted_agents_end_as_the_target_at_any_noise(sigma, prior):
    target = mfot.GaussianMixture([0.3, 0.7], [[-1.0], [1.3]], [0.1, 0.1])
    solution = bridge((WIDE[0], target), sigma, R=1.5, masses=[1, 3], prior=prior)
    paths = solution.simulate(4000, steps=1)
    x, masses = paths.positions[-1, :, 0], paths.masses[-1]
    assert masses.mean() == pytest.approx(3, rel=0.025)
    assert masses[x > 0].sum() / masses.sum() == pytest.approx(0.7, abs=0.025)


def test_a_jump_to_the_end_agrees_with_simulation_and_the_way_back_finds_the_start():
    solution = bridge(WIDE, 0.5, R=1, masses=[1, 3], prior=bump)
    x = torch.full((4000, 1), 0.3).double()
    paths = solution.simulate(start=x, steps=1)
    y, folds = solution.policy.jump(x, torch.Generator().manual_seed(0))
    for own, other in ((1, 1), (y[:, 0], paths.positions[-1, :, 0])):
        jumped, stepped = (own * folds.exp()).mean(), (other * paths.masses[-1]).mean()
        assert jumped / stepped == pytest.approx(1, abs=0.03)

    paths = solution.simulate(8000, steps=1)
    heirs = paths.masses[-1] / paths.masses[-1].sum()
    ends = WIDE[1].sample(8000, torch.Generator().manual_seed(1))
    origins = solution.transport(ends, start=1, end=0)
    assert abs(origins.mean() - heirs @ paths.positions[0, :, 0]) < 0.03
    assert origins.std() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(("dim", "noise"), [(2, 0.0), (2, None), (20, None)])
def test_two_still_clusters_stay_apart_and_one_doubles(dim, noise):
    table = two_clusters(dim=dim)
    problem = mfot.Problem.from_cells(table, "day", noise=noise, growth=mfot.Growth(masses=[2, 3]))
    solution = mfot.solve(problem, "bridge", progress=False)
    shares = solution.transitions(table["kind"], table["kind"])
    assert shares["A"]["B"] < 0.01 and shares["B"]["A"] < 0.01
    first = table[table["day"] == 3]
    rates = np.log(solution.transport(first, draws=4)["mass"].groupby(first["kind"]).mean()) / 2
    np.testing.assert_allclose(rates, [0, math.log(2) / 2], atol=0.02)


def test_without_growth_the_report_says_what_is_mimicked(monkeypatch):
    monkeypatch.setattr(
        "mfot_lightning.evaluation.report._weigh", lambda *_: {}
    )  # a slow reference

    def reason(table):
        problem = mfot.Problem.from_cells(table, "day", growth=None)
        return mfot.solve(problem, "bridge", progress=False).report(256)["reason"]

    table = two_clusters()
    assert "carries 17% of the mass" in reason(table) and "Growth()" in reason(table)
    assert "Growth" not in reason(table.groupby(["day", "kind"]).head(300))


@pytest.fixture(scope="module")
def chain():
    still = mfot.Gaussian([0.0, 0.0], 1.0)
    growth = mfot.Growth(0.5, {2: 10, 3: 40, 5: 90})
    problem = mfot.Problem.from_snapshots(
        dict.fromkeys([2, 3, 5], still), growth=growth, own_times=True
    )
    return mfot.solve(problem, "bridge", progress=False)


@pytest.mark.slow
def test_legs_pay_for_the_mass_that_they_begin_with(chain):
    """Standing still, √mass goes 1, 2, 3, and a leg costs 4 R (Δ√mass)² / Δt."""
    report = chain.report(256)
    assert report["converged"] and report["mass"] == pytest.approx(9, rel=0.01)
    assert report["cost_terms"]["Growth"] == pytest.approx(2 + 1, rel=0.01)
    assert [row["mass"] for row in report["snapshots"].values()] == pytest.approx([4, 9], rel=0.01)
    assert list(report["snapshots"]) == [3, 5]
    assert chain.density(5, [[0.0, 0.0]]).item() == pytest.approx(9 / (2 * math.pi), rel=0.12)


@pytest.mark.slow
def test_a_solution_keeps_its_clock_and_its_growth_in_files_and_figures(chain, command):
    chain.save("chain.ckpt")
    chain.export("chain.pt2")
    t, x = torch.tensor([2.0, 3.5, 5.0]).double(), torch.ones(3, 2).double()
    rates = mfot.load("chain.ckpt").growth(t, x)
    assert rates.tolist() == pytest.approx([2, 1 / 2.25, 1 / 3], rel=0.01)
    torch.testing.assert_close(torch.export.load("chain.pt2").module()(t, x), chain.control(t, x))
    frame = chain.simulate(2, steps=3).to_frame()
    assert frame["time"][:4].tolist() == [2, 3, 4, 5]
    assert frame["mass"][:4].tolist() == pytest.approx([1, 4, 6.25, 9], rel=0.01)
    command("predict", "chain.ckpt", "--agents", 5, "--ends", "-o", "ends.npz")
    np.testing.assert_allclose(np.load("ends.npz")["masses"], [[9] * 5], rtol=0.01)
    titles = [ax.get_title() for ax in figures.density_figure(figures.Scene({"a": chain})).axes]
    assert titles[0] == "t = 2" and "t = 5" in titles
    with pytest.raises(mfot.ProblemError, match="between 2 and 5; got 0"):
        chain.control(0, x)


def test_the_figures_show_the_weighted_crowd():
    table = two_clusters()
    solution = mfot.solve(mfot.Problem.from_cells(table, "day"), "bridge", progress=False)
    flow = figures.Scene({"a": solution}).flows["a"]
    assert (flow.positions[-1, :, 0] > 0).mean() == pytest.approx(1 / 2, abs=0.02)
    assert (flow.crowd[-1, :, 0] > 0).mean() == pytest.approx(2 / 3, abs=0.02)
    shown = flow.dots[-1, :, 0]
    assert (shown[np.isfinite(shown)] > 0).mean() == pytest.approx(2 / 3, abs=0.04)


def test_the_report_sees_a_wrong_total_and_a_wrong_share():
    solution = bridge(WIDE, 0.3, R=2, masses=[1, 2])
    rate, paths = solution.policy.growth, solution.simulate(2000, 20)
    sums = torch.trapezoid(paths.positions[..., 0], paths.times, dim=0)
    level = (sums.exp() @ paths.masses[-1] / paths.masses[-1].sum()).log()

    def tilt(t, x):  # which keeps the total
        return x[:, 0] - level

    for fault, words in ((lambda t, x: 0.15, "mass is 2.3"), (tilt, "W2 is")):
        solution.policy.growth = lambda t, x, fault=fault: rate(t, x) + fault(t, x)
        report = make_report(solution, 2048)
        assert not report["converged"] and report["optimality"] == "refuted"
        assert words in report["reason"]


def test_where_noise_outweighs_the_price_the_bridge_says_so_and_is_not_the_first_choice():
    from mfot_lightning.api.auto import offers

    solution = bridge(WIDE, 1.0, R=0.5, masses=[1, 2])
    assert "cheap beside the noise" in solution.report(256)["reason"]
    assert list(offers(solution.problem)) == ["direct", "bridge"]


@pytest.mark.slow
def test_the_direct_method_improves_on_the_bridge_that_it_starts_from():
    start = bridge(WIDE, 1.0, R=1, masses=[1, 2], prior=1.0)
    report = mfot.solve(start.problem, "direct", iterations=240, progress=False).report(2048)
    least = optimum_on_a_line(start.problem)
    assert report["mass"] == pytest.approx(2, rel=0.02) and report["w2"] < 0.06
    assert report["cost"] == pytest.approx(least, rel=0.025)
    assert start.report(2048)["cost"] > 1.05 * least


@pytest.mark.parametrize(("method", "tiny"), [("bridge", {"components": 4}), ("direct", DIRECT)])
def test_a_run_with_growth_resumes_exactly(method, tiny, small_results):
    table = two_clusters(100).assign(rate=lambda rows: 0.3 * (rows["kind"] == "B"))
    problem = mfot.Problem.from_cells(table, "day", growth=mfot.Growth(prior="rate"))
    options = tiny | {"progress": False}
    mfot.solve(problem, method, max_steps=3, folder="run", **options)
    resumed = mfot.solve(problem, method, max_steps=5, resume="run", **options)
    whole = mfot.solve(problem, method, max_steps=5, **options)
    assert_same(resumed.policy.state_dict(), whole.policy.state_dict(), 1e-6)
    opened = mfot.load("run")
    assert opened.problem.initial.index.equals(problem.initial.index)


@pytest.mark.parametrize("method", ["dgm", "admm", "grid", "reference"])
def test_the_other_methods_say_why_not(method):
    problem = mfot.Problem(*WIDE, growth=mfot.Growth())
    with pytest.raises(mfot.UnsupportedProblemError, match="keeps the total mass"):
        mfot.solve(problem, method)


def test_a_prior_of_time_is_on_the_clock_of_the_whole_problem():
    laws = dict.fromkeys([0, 1, 3], WIDE[0])
    problem = mfot.Problem.from_snapshots(laws, growth=mfot.Growth(1, prior=rising))
    assert problem.growth.masses == pytest.approx([1, math.exp(0.5), math.exp(4.5)])
    solution = mfot.solve(problem, "bridge", components=1, progress=False)
    assert solution.growth(2.5, [[0.0]]).item() == pytest.approx(2.5, abs=0.02)
