import json

import pytest
import torch
from support.scripts import run_script, script_module

import mfot_lightning as mfot
from mfot_lightning.api import shipped

reproduce = script_module("reproduce")
plan, training = script_module("reproduction.plan"), script_module("reproduction.training")


@pytest.mark.slow
def test_the_quick_mode_writes_checkpoints_tables_and_figures(tmp_path):
    page = run_script("reproduce.py", "--quick", "--seed", "1", cwd=tmp_path)
    root = tmp_path / "results/quick/reproduce/seed-1"
    assert (root / "tables.md").read_text(encoding="utf-8").strip() == page.strip()
    assert "| lq_2d | admm | printed | 4.054 | 2.89% | 0.131 |" in page
    assert "| 2 | congestion_1d_kernel | direct | paper's recipe |" in page
    cost = json.loads((root / "defaults/lq_1d/admm/result.json").read_text())["report"]["cost"]
    assert f"| lq_1d | admm | defaults | {cost:.5g} |" in page
    for name in plan.QUICK:
        recipe, case, method = name.split("/")
        assert mfot.load(root / name / "solution.ckpt").method == method
        for figure in ("density", "control", f"losses_{method}"):
            assert (root / "figures" / recipe / f"{case}_{figure}.png").stat().st_size > 1000


def test_a_run_resumes_to_the_unbroken_result_and_is_then_skipped(tmp_path):
    def complete(folder, steps):
        limits = training.Limits(steps=steps, agents=128)
        return training.complete(
            plan.RUNS["defaults/lq_1d/direct"], tmp_path / folder, 0, 1, limits
        )

    complete("broken", 2)
    assert complete("broken", 4).startswith("resumed")
    assert complete("broken", 4) == "skipped"
    complete("whole", 4)
    x = torch.linspace(-1, 3, 5)[:, None]
    assert torch.equal(
        *(mfot.load(tmp_path / name).control(0.5, x) for name in ("broken", "whole"))
    )


def test_the_cap_counts_the_time_before_a_resume(tmp_path):
    run, limits = plan.RUNS["paper/lq_1d/direct"], training.Limits
    training.complete(run, tmp_path, 0, 1, limits(steps=2, agents=128))
    (tmp_path / "result.json").unlink()
    assert "cap of 1e-06 s" in training.complete(run, tmp_path, 0, 1, limits(1e-6, agents=128))
    assert mfot.load(tmp_path).info["steps"] == 2


def test_only_the_papers_direct_method_gets_a_kernel():
    runs = plan.RUNS.values()
    assert all(shipped.find(run.problem) and shipped.read(run.config) for run in runs)
    kernels = {run.name for run in runs if run.problem.endswith("_kernel")}
    assert kernels == {"paper/congestion_1d/direct", "paper/congestion_5d/direct"}
    for config in ("paper/dgm_congestion", "paper/admm_congestion"):
        assert {run.case for run in runs if run.config == config} == {*plan.CONGESTION}


def test_only_selects_by_whole_words_and_refuses_others(capsys):
    reproduce.main(["--list", "--only", "paper/dgm/congestion_1d", "lq_2d/admm"])
    expected = ["paper/lq_2d/admm", "paper/congestion_1d/dgm", "defaults/lq_2d/admm"]
    assert capsys.readouterr().out.split() == expected
    with pytest.raises(SystemExit):
        reproduce.main(["--only", "lq"])
    assert "matches nothing" in capsys.readouterr().err
