"""The real defaults, on the cases that take seconds. `make accuracy` runs the others."""

import pytest
from support.scripts import run_script, script_module

import mfot_lightning as mfot
from mfot_lightning.networks.policy import Policy

accuracy = script_module("accuracy")


@pytest.mark.parametrize("case", accuracy.QUICK)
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


def test_the_script_prints_a_table(tmp_path):
    *_, row = run_script("accuracy.py", "--only", "lq_1d/dgm", cwd=tmp_path).splitlines()
    assert row.startswith("| lq_1d | dgm |") and row.endswith("within limits |")
