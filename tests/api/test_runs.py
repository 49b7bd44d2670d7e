"""The one path from a config to a run, which `solve` and `mfot fit` share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.runs import DIRECT, FLAGS, assert_same

import mfot_lightning as mfot
from mfot_lightning.api import shipped

pytestmark = pytest.mark.usefixtures("small_results")
RECIPE = """
seed: 5
trainer:
  max_steps: 30
  logger: {class_path: CSVLogger, init_args: {save_dir: tables, name: null}}
  profiler: {class_path: lightning.pytorch.profilers.PassThroughProfiler}
  callbacks:
    - {class_path: mfot.AlphaAnnealing, factor: 5e-1}
    - {class_path: my_callbacks.Note, init_args: {word: seen}}
    - {class_path: EarlyStopping, init_args: {monitor: loss/total, stopping_threshold: 1e9}}
    - PenaltyAnnealing
"""
CALLBACK = """
import lightning as L
class Note(L.Callback):
    def __init__(self, word):
        self.word = word
    def on_train_end(self, trainer, module):
        print(self.word, trainer.callbacks[0].factor)
"""


def test_a_recipe_means_the_same_to_solve_and_to_the_command(command, capsys):
    Path("recipe.yaml").write_text(RECIPE)
    Path("my_callbacks.py").write_text(CALLBACK)
    solution = mfot.solve(mfot.read_problem(shipped.find("lq_1d")), "recipe.yaml", **DIRECT)
    assert "seen 0.5" in capsys.readouterr().out and solution.info["steps"] == 3
    assert (
        "seen 0.5"
        in command("fit", "-c", "lq_1d", "-c", "recipe.yaml", *FLAGS, "--folder", "run").out
    )
    assert_same(mfot.load("run").policy.state_dict(), solution.policy.state_dict())
    for version in (0, 1):
        assert "loss/total" in Path(f"tables/version_{version}/metrics.csv").read_text()


def test_solve_names_what_a_class_lacks():
    Path("recipe.yaml").write_text("trainer: {logger: CSVLogger}")
    with pytest.raises(mfot.ProblemError, match="CSVLogger.*save_dir"):
        mfot.solve(mfot.read_problem(shipped.find("lq_1d")), "recipe.yaml")


SWEEP = """
import sys
from lightning.pytorch.utilities import rank_zero_only
from mfot_lightning.api import folders
from mfot_lightning.cli import main

folders.write_figures = lambda *_: False
assert main(sys.argv[1:]) == main(sys.argv[1:]) == 0 and rank_zero_only.rank == 2
assert main([*sys.argv[1:], "--model.depth=0"]) == 2
"""


@pytest.mark.slow
def test_a_task_of_a_sweep_has_its_own_folder_and_log():
    """Lightning reads these when it is imported, so this takes a new process."""
    ranks = dict.fromkeys(("RANK", "LOCAL_RANK", "SLURM_PROCID"), "2") | {"SLURM_NTASKS": "4"}
    command = [sys.executable, "-c", SWEEP, "fit", "-c", "lq_1d", *FLAGS, "--trainer.max_steps=2"]
    done = subprocess.run(command, env=os.environ | ranks, capture_output=True, text=True)
    assert done.returncode == 0 and "depth must be" in done.stderr, done.stderr
    assert [path.name for path in Path().iterdir()] == ["lightning_logs"]
    for run in (Path("lightning_logs", f"version_{number}") for number in (0, 1)):
        assert mfot.load(run).info["steps"] == 2 and any(run.glob("events.out.*"))
