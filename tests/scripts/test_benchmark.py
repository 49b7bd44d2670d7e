import json

import numpy as np
import pytest
import torch
from support.scripts import run_script, script_module

from mfot_lightning.reference import find_reference

accuracy, contests, peer_deepxde, problems, tables = (
    script_module(f"benchmarking.{name}")
    for name in ("accuracy", "contests", "peer_deepxde", "problems", "tables")
)


@pytest.mark.slow
def test_the_quick_mode_saves_and_tabulates_each_case(tmp_path):
    page = run_script("benchmark.py", "--quick", cwd=tmp_path)
    files = (tmp_path / "results/quick/benchmark").glob("*.json")
    saved = {each["case"]: each for each in (json.loads(path.read_text()) for path in files)}
    assert len(saved) == page.count("## ") == len(contests.QUICK)
    assert page.strip() == tables.page(saved)
    assert saved["recipes/lq_1d/dgm"]["goal"] == 0.003
    assert saved["scaling/lq_2d/direct"]["megabytes"] > 50
    loops = saved["overhead/admm"]
    assert loops["bare"]["checksum"] == pytest.approx(loops["lightning"]["checksum"], rel=1e-9)


def test_the_known_control_on_samples_has_the_energy_of_the_optimum():
    truth = contests.datasets.product_truth(2)
    assert np.square(truth.controls).sum(-1).mean() / 2 == pytest.approx(truth.cost, rel=0.05)


def test_the_control_error_of_a_shifted_optimum_is_the_squared_shift():
    problem = problems.make_problem("bridge_3d")
    truth, exact = accuracy.find_truth(problem), find_reference(problem)
    error = accuracy.control_error(lambda t, x: exact.control(t, x) + 0.1, truth)
    assert error == pytest.approx(3 * 0.1**2)


@pytest.mark.parametrize(("goal", "reached", "last"), [(1 / 15, 4, 4), (1e-9, None, 10)])
def test_the_stopwatch_stands_still_during_checks(goal, reached, last):
    truth = accuracy.Truth(1.0, 1.0, [0.5], np.zeros((1, 1, 1)), np.zeros((1, 1, 1)))
    now, steps = 0.0, 0
    watch = accuracy.Stopwatch(truth, cap=10, goal=goal, growth=2, clock=lambda: now)

    def current():
        nonlocal now
        now += 100
        return lambda t, x: x + 1 / steps

    while not watch.should_stop(current):
        now, steps = now + 1, steps + 1
    result = watch.result(current, steps)
    assert [seconds for seconds, _ in result["curve"]] == [t for t in (1, 2, 4, 8, 10) if t <= last]
    assert (result["reached"], result["best_at"]) == (reached, last)


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        (2.0, 30.0, "15.0×"),
        (2.0, 19.99, "9.9×"),
        (2.0, None, "they did not get there"),
        (None, 20.0, "we did not get there"),
        (None, None, "neither got there"),
    ],
)
def test_a_ratio_counts_only_where_both_sides_get_there(ours, theirs, expected):
    runs = ({"reached": each, "seconds": each or 40.0} for each in (ours, theirs))
    assert tables.sooner(*runs) == expected


@pytest.mark.parametrize("name", ["lq_1d", "congestion_1d"])
def test_the_peers_equations_follow_from_the_problems_own_cost(name):
    """HJB is the derivative in m of m times the Lagrangian, and the control minimises that."""

    def slope(y, z, j):
        return torch.autograd.grad(y.sum(), z, create_graph=True)[0][:, j : j + 1]

    problem = problems.make_problem(name)
    a, nu = {"lq_1d": (1.0, 0.5), "congestion_1d": (0.0, 0.005)}[name]
    z = torch.tensor([[0.3, 0.2], [1.1, 0.7]], dtype=torch.float64, requires_grad=True)
    x, t = z.split(1, 1)
    u, m = (x * t + x).sin(), (t - x**2).exp()
    system, u_x = peer_deepxde.System(problem), slope(u, z, 0)
    hjb, kfp = system.residuals(z, torch.cat([u, m], 1), slope)

    v = system.control(u_x, m)
    free_v, free_m = (each.detach().requires_grad_() for each in (v, m))
    crowd = type("Crowd", (), {"density": free_m[:, 0]})()
    cost = problem.running_cost(t[:, 0], x, free_v, crowd)[:, None]
    lagrangian = free_m * (cost + (a * x + free_v) * u_x.detach())
    in_v, in_m = torch.autograd.grad(lagrangian.sum(), [free_v, free_m], retain_graph=True)
    torch.testing.assert_close(in_v, torch.zeros_like(in_v))
    torch.testing.assert_close(hjb, -slope(u, z, 1) - nu * slope(u_x, z, 0) - in_m)
    spreading = nu * slope(slope(m, z, 0), z, 0)
    torch.testing.assert_close(kfp, slope(m, z, 1) - spreading + slope(m * (a * x + v), z, 0))
