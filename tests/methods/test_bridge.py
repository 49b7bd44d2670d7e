"""The bridge method, against closed forms and the other solvers."""

import pytest
import torch
from support.bridges import normal, solved, split, two_modes
from support.pretend_gpu import pretend_gpu
from support.runs import assert_same

import mfot_lightning as mfot
from mfot_lightning import initializers
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import scales
from mfot_lightning.solvers.mixture_bridge.clouds import split_of

pytestmark = pytest.mark.usefixtures("small_results")


def relative_error(solution, exact):
    paths = exact.simulate(256, 16)
    t, x = paths.times.repeat_interleave(256), paths.positions.flatten(0, 1)
    v = paths.controls.flatten(0, 1)
    return ((solution.control(t, x) - v).square().mean() / v.square().mean()).item()


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.7, 10.0])
def test_between_gaussians_it_is_the_exact_control_with_any_noise(noise):
    B, R = torch.tensor([[1.0, 0.0, 0.5], [0.3, 2.0, 0.0]]), torch.tensor([0.5, 1.0, 2.0])
    problem = mfot.Problem(
        mfot.Gaussian([1e4, -1.0], [[1.0, 0.5], [0.5, 0.5]]),
        mfot.Gaussian([1e4 + 1, 0.0], [[0.3, -0.2], [-0.2, 0.8]]),
        mfot.LinearDynamics(B=B, sigma=noise * B.double() / R.double().sqrt()),
        mfot.Kinetic(R),
        horizon=2.5,
    )
    assert relative_error(solved(problem, max_components=1), solved(problem, "reference")) < 1e-8


@pytest.mark.parametrize("sigma", [0.5, 0.0])
def test_it_splits_a_crowd_at_the_cost_of_the_reference(sigma):
    problem = split(sigma)
    solution, exact = solved(problem, points=2048, max_components=32), solved(problem, "reference")
    ours, best = (each.simulate(4096, 100) for each in (solution, exact))
    costs = [torch.trapezoid(p.controls.square().mean((1, 2)), p.times) for p in (ours, best)]
    assert costs[0] == pytest.approx(costs[1].item(), rel=0.02)
    assert (ours.positions[-1] < 0).double().mean() == pytest.approx(0.3, abs=0.015)


def test_held_out_points_keep_it_from_learning_a_sample_by_heart():
    laws = mfot.Gaussian([0.0] * 20, 1.0), mfot.Gaussian([0.5] * 20, 0.25)
    points = [law.sample(200, sampling.generator(k)) for k, law in enumerate(laws)]
    points[1] = points[1].repeat(3, 1)  # which must not pass for more evidence
    noise = mfot.LinearDynamics(sigma=0.5)
    problem = mfot.Problem(*map(mfot.Samples, points), noise)
    exact, chosen = solved(mfot.Problem(*laws, noise), "reference"), solved(problem)
    assert chosen.info["components"] == 1 and len(chosen.info["held_out_losses"]) > 2
    assert relative_error(chosen, exact) < relative_error(solved(problem, components=16), exact) / 2


@pytest.mark.parametrize(("ratio", "sigma"), [(100, 0), (1e6, 0.3), (1e6, [3e5, 0.3])])
def test_two_modes_in_a_narrow_column_are_reached(ratio, sigma):
    units = torch.tensor([ratio, 1.0])
    x, y = normal(600, 2), torch.cat([2 + normal(600, 1, key=1), two_modes(600, 2)], 1)
    dynamics = mfot.LinearDynamics(sigma=sigma)
    problem = mfot.Problem(mfot.Samples(x * units), mfot.Samples(y * units), dynamics)
    end = solved(problem).transport(x * units) / units
    assert ((end[:, 1].abs() - 1).abs() < 0.5).double().mean() > 0.95
    assert (end[:, 0].mean(), end[:, 0].std()) == pytest.approx((2, 1), abs=0.12)
    assert scales.measure(problem).narrowing[1] < 8 / ratio  # which the direct method goes by


@pytest.mark.parametrize("seed", range(4))
def test_modes_that_move_apart_keep_their_width_whatever_their_shares_by_chance(seed):
    rng = sampling.generator(seed)
    x, y = (0.25 * sampling.normal((800, 5), rng) for _ in range(2))
    for points, distance in ((x, 1.1), (y, 1.85)):
        points[:, 1] += distance * (sampling.uniform((800,), rng) - 0.3).sign()
    problem = mfot.Problem(mfot.Samples(x), mfot.Samples(y), mfot.LinearDynamics(sigma=0.2))
    end = solved(problem).transport(x)[:, 1]
    assert (end.abs() - 1.85).square().mean().sqrt() == pytest.approx(0.25, abs=0.04)


def test_weights_count():
    y = torch.cat([two_modes(300), -two_modes(300, 1)])
    target = mfot.Samples(y, weights=[1.0] * 300 + [0.0] * 300)
    problem = mfot.Problem(mfot.Gaussian([0.0], 0.25), target, mfot.LinearDynamics(sigma=0.5))
    end = solved(problem, points=1024).simulate(2048).positions[-1]
    assert (end < 0).double().mean() == pytest.approx(0.3, abs=0.03)


@pytest.mark.filterwarnings("ignore:The (target|population)")
@pytest.mark.parametrize("sigma", [0.0, 0.3])
@pytest.mark.parametrize("kind", ["flat", "dependent", "few", "wide", "one"])
def test_awkward_data_give_a_control_that_moves_the_mean(kind, sigma):
    x, y = normal(120, 3), 1 + normal(120, 3, key=1)
    x, y = {
        "flat": (x * torch.tensor([1, 1, 0]), y * torch.tensor([1, 1, 0])),
        "dependent": (x[:, [0, 1, 1]], y[:, [0, 1, 1]]),
        "few": (x[:5], y[:7]),
        "wide": (normal(60, 80), normal(60, 80, key=1)),
        "one": (x[:1], y),
    }[kind]
    problem = mfot.Problem(mfot.Samples(x), mfot.Samples(y), mfot.LinearDynamics(sigma=sigma))
    solution = solved(problem)
    assert "reason" not in solution.info
    assert (solution.transport(x, draws=256 // len(x)).mean(0) - y.mean(0)).abs().max() < 0.2


def test_no_point_is_both_fitted_and_held_out():
    law = mfot.Samples(normal(500, 1).repeat(2, 1), weights=torch.arange(1000.0) ** 4)
    one = torch.eye(1).double()
    end = split_of(law, one, 200, sampling.generator(0), one)
    assert len(end.whole.points.unique()) == len(end.fit.points) + len(end.held.points) <= 200


def test_a_run_is_the_same_when_resumed_saved_exported_or_on_a_gpu():
    options, x = {"points": 256, "max_components": 8}, normal(5, 1)
    whole = solved(split(0.1), **options)
    solved(split(0.1), max_steps=3, folder="run", **options)
    resumed = solved(split(0.1), resume="run", folder="run")
    assert resumed.info["steps"] == whole.info["steps"] > 5
    assert_same(resumed.policy.state_dict(), whole.policy.state_dict())
    assert torch.equal(mfot.load("run").control(0.3, x), whole.control(0.3, x))
    module = mfot.BridgeModule.load_from_checkpoint("run/checkpoints/last.ckpt")
    assert torch.equal(module.solution().control(0.3, x), whole.control(0.3, x))
    whole.export("control.pt2")
    with pretend_gpu() as log:
        on_gpu = solved(split(0.1), max_steps=4, **options)
    assert log.operations > 1000
    on_cpu = solved(split(0.1), max_steps=4, **options)
    torch.testing.assert_close(on_gpu.control(0.3, x), on_cpu.control(0.3, x), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "parts",
    [
        {"cost": [mfot.Kinetic(0.5), mfot.Aversion(1.0)]},
        {"cost": [mfot.Kinetic(0.5), mfot.QuadraticState(1.0)]},
        {"dynamics": mfot.LinearDynamics(A=1.0)},
    ],
)
def test_it_refuses_any_other_cost_or_drift_and_names_a_method(parts):
    with pytest.raises(mfot.UnsupportedProblemError, match='v\' R v alone.*Use the "direct"'):
        solved(mfot.Problem(split().initial, split().target, **parts))


def test_with_a_crowd_cost_it_is_the_start_of_the_direct_method():
    plain = split()
    crowded = mfot.Problem(
        plain.initial, plain.target, plain.dynamics, [*plain.cost, mfot.Aversion(1)]
    )
    first = [type(initializers.defaults(each, routes=False)[0]) for each in (crowded, plain)]
    assert first == [initializers.SchrodingerBridge, initializers.BrownianBridges]
    started = solved(
        crowded,
        "direct",
        warm_start=150,
        max_steps=150,
        initializer="SchrodingerBridge(components=4)",
    )
    assert relative_error(started, solved(plain, "reference")) < 0.03
