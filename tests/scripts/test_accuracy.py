"""The real defaults, on the cases that take seconds. `make accuracy` runs the others."""

import pytest
import torch
from support.marks import slow_except
from support.scripts import run_script, script_module

import mfot_lightning as mfot
from mfot_lightning.networks.policy import Policy

accuracy = script_module("accuracy")


@pytest.mark.parametrize("case", slow_except(accuracy.QUICK, "lq_1d/dgm"))
def test_the_defaults_reach_the_optimum(case):
    result = accuracy.measure(case)
    assert accuracy.faults(case, result) == [], result


def test_a_wrong_control_gets_its_figures_and_fails():
    class Short(Policy):
        def control(self, t, x):
            return 0 * x + 1.9

    problem = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 1.0))
    figures = accuracy.judge(mfot.Solution(problem, Short(), "direct"), optimum=2.0)
    assert figures == pytest.approx({"cost_error": 0.0975, "control_error": 0.01, "w2": 0.1})
    assert len(accuracy.faults("lq_1d/direct", figures | {"converged": False})) == 4


def test_a_rotated_product_of_gaussians_has_the_linear_quadratic_optimum():
    axes = torch.eye(2).double() - 2 * torch.tensor([[1, 2], [2, 4]]).double() / 5
    target = mfot.Gaussian([2.0, -1.0], axes @ torch.tensor([0.2, 1.5]).double().diag() @ axes)
    problem = mfot.Problem(mfot.Gaussian([0.0, 0.0], 0.5), target, mfot.LinearDynamics(sigma=0.7))
    product, exact = accuracy.products.solve(problem, [1, 2]), mfot.solve(problem, "reference")
    assert product.info["optimal_cost"] == pytest.approx(exact.info["optimal_cost"], rel=1e-6)
    x = [[0.3, 0.2], [1.0, -1.0]]
    torch.testing.assert_close(product.control(0.4, x), exact.control(0.4, x))


@pytest.mark.slow
def test_the_script_prints_a_table(tmp_path):
    *_, row = run_script("accuracy.py", "--only", "lq_1d/dgm", cwd=tmp_path).splitlines()
    assert row.startswith("| lq_1d | dgm |") and row.endswith("within limits |")
