"""A limit on the control."""

import pytest
import torch
from support import agents, solutions
from support.runs import DIRECT

import mfot_lightning as mfot
from mfot_lightning.evaluation import diagnosis
from mfot_lightning.networks.policy import Rest
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian

BOX, DISC = mfot.Box([-0.5, 0.2], [1.0, 0.9]), mfot.Disc([0.3, -0.2], 0.8)
SETS = pytest.mark.parametrize("controls", [BOX, DISC], ids=["box", "disc"])


@pytest.mark.parametrize(("controls", "R"), [(BOX, [0.5, 2.0]), (DISC, 0.7)], ids=["box", "disc"])
def test_the_hamiltonian_is_the_maximum_over_the_set(controls, R):
    dynamics = mfot.LinearDynamics(A=0.3, B=[[1.0, 0.5], [0.0, 2.0]])
    problem, rng = (
        agents.pulled(2, dynamics, cost=mfot.Kinetic(R), controls=controls),
        sampling.generator(0),
    )
    x, p, t = sampling.normal((20, 2), rng), 2 * sampling.normal((20, 2), rng), torch.tensor(0.5)
    v = torch.lerp(*controls.bounds(), sampling.sobol(2**16, 2, rng))
    v = v[controls.contains(v)][:, None].expand(-1, 20, -1)
    at = t.double(), x.expand_as(v), v, ParticleCrowd(x)
    gains = -problem.running_cost(*at) - (problem.drift(*at) * p).sum(-1)
    H = Hamiltonian(problem).at(t.double(), x, ParticleCrowd(x))
    assert (H.value(p) >= gains.amax(0) - 1e-12).all()
    assert torch.allclose(H.value(p), gains.amax(0), atol=0.04)
    assert torch.allclose(H.control(p), v[gains.argmax(0), 0], atol=0.1)
    soft = Hamiltonian(problem, soft=True).at(t.double(), x, ParticleCrowd(x))
    assert torch.allclose(soft.control(p), H.control(p), atol=0.03)
    assert controls.depth(soft.control(p)).min() > -1e-12


@SETS
@pytest.mark.parametrize("make", [solutions.direct, solutions.fields], ids=["direct", "fields"])
def test_no_control_leaves_the_set_even_when_saved_or_exported(make, controls):
    problem = solutions.shift(2).replace(controls=controls)
    make(problem, 2.0).save("wild.ckpt")
    solution, x = mfot.load("wild.ckpt"), 2 * sampling.normal((200, 2), sampling.generator(0))
    solution.export("wild.pt2")
    exported = torch.export.load("wild.pt2").module()(0 * x[:, 0] + 0.3, x)
    for v in (solution.control(0.3, x), exported, solution.simulate(20, 4).controls):
        assert -1e-12 < controls.depth(v).min() < 1e-12
    assert controls.depth(Rest(problem).control(x[0, 0], x)).min() > -1e-12


def test_the_grid_finds_the_optimum_of_agents_who_each_keep_one_speed():
    problem = agents.pulled(1, mfot.LinearDynamics(), controls=mfot.Box([-1.5], [1.5]))
    x = problem.initial.even_sample(2**14, sampling.generator(0))
    v = (0.8 * (2 - x)).clamp_max(1.5)  # the least of v^2 / 2 + 2 (x + v - 2)^2
    solution = mfot.solve(problem, "grid", progress=False)
    cost = (v**2 / 2 + 2 * (x + v - 2) ** 2).mean().item()
    assert solution.info["optimal_cost"] == pytest.approx(cost, rel=0.002)
    assert (solution.control(0.5, x + v / 2) - v).square().mean() < 1e-3


def crowded(**parts):
    cost = [mfot.Kinetic(0.5), mfot.Aversion(1.0)]
    return agents.pulled(1, cost=cost, controls=mfot.Box([-1.7], [1.7]), **parts)


@pytest.mark.slow
def test_the_optimum_under_a_limit_beats_the_free_one_cut_off_at_it():
    best = mfot.solve(problem := crowded(), "auto", progress=False)
    free = mfot.solve(problem.replace(controls=None), "grid", progress=False).policy
    unruly = mfot.Solution(problem, free, "test").report(1024)
    assert not unruly["converged"] and "outside controls" in unruly["reason"]
    free.control_set = problem.control_set
    clipped = mfot.Solution(problem, free, "test").report()["cost"]
    assert best.report()["converged"] and 0.4 < best.report()["saturated_share"] < 0.9
    assert 1.004 < clipped / best.report()["cost"] < 1.012


@pytest.mark.parametrize("method", ["dgm", pytest.param("direct", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_trained_method_agrees_with_the_grid(method):
    least = mfot.solve(crowded(), "grid", progress=False).info["optimal_cost"]
    options = {"width": 12, "points": 512} if method == "dgm" else {}
    report = mfot.solve(crowded(), method, progress=False, **options).report()
    assert report["converged"] and report["cost"] == pytest.approx(least, rel=0.003)


@pytest.mark.slow
def test_a_limited_reply_saves_nothing_in_an_equilibrium_and_something_on_the_plan():
    game = crowded(equilibrium="nash").replace(cost=[mfot.Kinetic(0.5), mfot.Aversion(3.0)])
    selfish, planned = (
        mfot.solve(each, "grid", progress=False).policy
        for each in (game, game.replace(equilibrium="social"))
    )
    saves = [mfot.Solution(game, p, "test").report()["exploitability"] for p in (selfish, planned)]
    assert saves[0] < 0.002 and saves[1] > 0.01


def test_a_method_that_cannot_keep_to_the_set_says_why():
    shift = solutions.shift(2).replace(controls=mfot.Disc([0, 0], 9))
    for method, problem, why in [
        ("admm", shift, "within controls"),
        ("bridge", shift, "within controls"),
        ("reference", shift, "within controls"),
        ("grid", shift.replace(controls=BOX), "no top speed"),
        ("dgm", shift.replace(cost=mfot.Kinetic([1.0, 2.0])), "no closed form"),
    ]:
        with pytest.raises(mfot.UnsupportedProblemError, match=why):
            mfot.solve(problem, method)


@pytest.mark.parametrize(
    ("controls", "cause"), [(1.5, "Box"), (mfot.Ellipse([0], [1]), "Disc"), (BOX, "has 1")]
)
def test_a_wrong_set_is_refused(controls, cause):
    with pytest.raises(mfot.ProblemError, match=cause):
        agents.pulled(1, controls=controls)


@pytest.mark.parametrize(
    ("end", "radius", "is_short"),
    [
        (mfot.Gaussian([2.0, 2.0], 0.25), 2.5, True),  # though each coordinate could get there
        (mfot.Gaussian([2.0, 2.0], 0.25), 3.2, False),
        (mfot.Gaussian([0.0, 0.0], [9.0, 0.25]), 2.0, True),  # though the mean need not move
        (mfot.Gaussian([0.0, 0.0], 0.4), 0.1, False),  # which noise does
    ],
)
def test_a_target_out_of_reach_is_said_to_be(end, radius, is_short):
    start, noise = mfot.Gaussian([0.0, 0.0], 0.25), mfot.LinearDynamics(sigma=0.4)
    problem = mfot.Problem(start, end, noise, controls=mfot.Disc([0, 0], radius))
    assert ("cannot be reached" in (diagnosis.impossibility(problem) or "")) == is_short


def test_a_cart_starts_on_a_way_that_it_can_follow():
    cart = mfot.LinearDynamics(A=[[0, 1], [0, 0]], B=[[0], [1]], sigma=[[0], [0.1]])
    ends = mfot.Gaussian([0.0, 0.0], 0.01), mfot.Gaussian([3.0, 0.0], 0.01)
    problem = mfot.Problem(*ends, cart, controls=mfot.Box([-20], [20]))
    begun = mfot.solve(problem, max_steps=150, warm_start=150, progress=False)
    middle = begun.transport([[0.0, 0.0]], 0, 0.5, draws=64)[0]
    assert middle.tolist() == pytest.approx([1.5, 4.5], abs=0.3)  # of x = 9 t^2 - 6 t^3


def test_a_cart_that_pushes_as_hard_as_it_may_and_falls_short_is_told_so():
    cart = mfot.LinearDynamics(A=[[0, 1], [0, 0]], B=[[0], [1]])
    ends = mfot.Gaussian([0.0, 0.0], 0.01), mfot.Gaussian([30.0, 0.0], 0.01)
    assert diagnosis.impossibility(mfot.Problem(*ends, cart)) is None
    problem = mfot.Problem(*ends, cart, controls=mfot.Box([-0.1], [0.1]))
    solution = mfot.solve(problem, "direct", iterations=5, progress=False, **DIRECT)
    assert "probably out of reach" in solution.report(256)["reason"]
