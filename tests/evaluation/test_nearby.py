import math

import pytest
import torch
from support import solutions

import mfot_lightning as mfot
from mfot_lightning.evaluation import duality, verdict
from mfot_lightning.evaluation.bounds import nearby
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import proximal
from mfot_lightning.problem.hamiltonian import Hamiltonian


def crowd(dim, cost=None, **end):
    end = end or {"target": mfot.Gaussian([1.5] * dim, 0.08)}
    return mfot.Problem(
        mfot.Gaussian([0.0] * dim, 0.08),
        dynamics=mfot.LinearDynamics(sigma=0.7),
        cost=cost or [mfot.Congestion(0.5, 0.1, 1.0)],
        **end,
    )


def test_the_limited_conjugate_of_congestion_has_its_closed_form():
    rng = sampling.generator(0)
    a, log_most = sampling.normal((2, 400), rng) * torch.tensor([[9.0], [1.5]])
    x, p = sampling.normal((2, 400, 3), rng)
    q, most = p.square().sum(1) / 2, log_most.exp()
    m = torch.minimum(((q * 0.1 / a).sqrt() - 0.1).clamp_min(0), most).where(a > 0, most)
    found = proximal.limited_conjugate(Hamiltonian(crowd(3)), 0 * a, x, a, p, log_most)
    torch.testing.assert_close(found, a * m - q * m / (0.1 + m), atol=5e-4, rtol=1e-3)
    assert all(each.sum() > 10 for each in (m == 0, m == most, (m > 0) & (m < most)))


@pytest.mark.parametrize(
    "end", [{}, {"terminal_cost": [mfot.Attraction([1.5], 2.0), mfot.Aversion(0.5)]}]
)
def test_rough_networks_bound_the_optimum_closely_from_below(end):
    problem = crowd(1, **end)
    optimum = mfot.solve(problem, "reference").info["optimal_cost"]
    found = nearby.bound(solutions.direct(problem), 0)
    assert 0.98 * optimum < found.value < optimum + 3 * found.stderr
    assert found.slack < 0.02 * optimum


def test_the_bound_falls_as_the_neighbourhood_grows():
    fields = solutions.fields(crowd(3)).policy
    values = [duality.dual_value(fields, 0, denser)[0] for denser in (1.5, 4, 100)]
    assert values == sorted(values, reverse=True) and values[0] > values[-1]


@pytest.mark.slow
def test_a_run_of_dgm_in_four_dimensions_has_a_small_gap_unless_it_is_cut_short():
    """The optimum is from a grid in two coordinates, and good to 1%."""
    options = {"width": 14, "points": 768, "progress": False}
    good = mfot.solve(crowd(4), "dgm", **options).report(1024)
    assert good["cost"] == pytest.approx(1.2, rel=0.02)
    assert abs(good["local_gap"]) < 0.02 and 0 < good["local_gap_stderr"] < 0.01
    assert (good["converged"], good["optimality"], good["neighbourhood"]) == (True, "unknown", 4)
    short = mfot.solve(crowd(4), "dgm", max_steps=10, **options).report(512)
    assert short["local_gap"] > 0.1 and "nearby flows" in short["reason"]


def test_a_global_bound_that_is_close_serves_for_all_flows():
    report = mfot.solve(crowd(1), "reference").report(512)
    assert report["neighbourhood"] == math.inf and abs(report["local_gap"]) < 0.01


@pytest.mark.parametrize(
    "cost",
    [
        [mfot.Congestion(0.5, 0.1, 2.0)],
        [mfot.Congestion(0.5, 0.1, 1.0, kernel_width=0.3)],
        [mfot.Kinetic(0.5), mfot.Aversion(-0.1)],
    ],
)
def test_there_is_no_such_bound_unless_the_problem_is_convex_and_local(cost):
    assert nearby.applies(crowd(3)) and not nearby.applies(crowd(3, cost))


@pytest.mark.parametrize(("excess", "converged"), [(0.01, True), (0.2, False)])
def test_only_what_is_not_the_fault_of_the_bound_counts_against_a_control(excess, converged):
    evidence = verdict.Evidence(solutions.direct(crowd(3)), 1.0, 0.001, 1.0)
    evidence.local_gap, evidence.neighbourhood, evidence.local_excess = 0.3, 4.0, excess
    found = verdict.conclude(evidence)
    assert (found["converged"], found["optimality"]) == (converged, "unknown")
