"""Checkpoints of every released format must open whole, and evaluate as they did when written.

Never rewrite a folder under fixtures/. For a new format, add one: `python THIS_FILE FOLDER`.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import lightning as L
import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.cli import main
from mfot_lightning.storage import checkpoints

pytestmark = pytest.mark.usefixtures("small_results")
FIXTURES = Path(__file__).parent / "fixtures"
FILES = sorted(FIXTURES.glob("format-?/*.ckpt"))
TINY = {
    "direct": {"width": 4, "waves": 2, "time_terms": 2, "particles": 32, "warm_start": 2},
    "dgm": {"width": 4, "time_terms": 2, "points": 64, "continuation": False},
    "admm": {"width": 4, "time_terms": 2, "points": 64, "q_network": True},
}


def evaluate(solution):
    t = torch.tensor([0.0, 0.3, 0.9, 1.5], dtype=torch.float64)
    x = torch.tensor([[0.0, 0.1], [0.5, -0.2], [1.0, 0.4], [2.0, 1.0]], dtype=torch.float64)
    figures = {"control": solution.control(t, x).tolist()}
    if solution.method != "direct":  # whose density comes from a simulation
        figures["density"] = solution.density(t, x).tolist()
    return figures


def test_the_current_format_has_fixtures():
    names = {
        file.stem for file in (FIXTURES / f"format-{checkpoints.FORMAT_VERSION}").glob("*.ckpt")
    }
    assert names == {*TINY, "reference"}


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_opens_evaluates_identically_and_resumes(file):
    solution = mfot.load(file)
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    torch.testing.assert_close(evaluate(solution), expected, rtol=1e-5, atol=1e-7)
    assert (solution.method, solution.problem.horizon) == (file.stem, 1.5)
    if file.stem in TINY:
        steps = solution.info["steps"] + 1
        more = mfot.solve(solution.problem, file.stem, resume=file, max_steps=steps, progress=False)
        assert more.info["steps"] == steps


@pytest.mark.parametrize("door", ["solve", "fit"])
def test_a_format_1_run_resumes_with_its_annealing(door, tmp_path):
    """At step 45, alpha is 0.5 and C_W 3. The check at step 82 halves one and doubles the other."""
    file = FIXTURES / "format-1-annealed" / "direct.ckpt"
    if door == "solve":
        mfot.solve(mfot.load(file).problem, resume=file, max_steps=83, folder=tmp_path)
    else:
        assert (
            main(["fit", f"--ckpt_path={file}", "--trainer.max_steps=83", f"--folder={tmp_path}"])
            == 0
        )
    history = mfot.load(tmp_path).info["history"]
    assert (history["anneal/alpha"][-1], history["anneal/c_w"][-1]) == ([83, 0.25], [83, 6.0])


@pytest.mark.parametrize(
    "file",
    sorted(FIXTURES.glob("*/[da]*.ckpt")),
    ids=lambda file: f"{file.parent.name}/{file.stem}",
)
def test_the_whole_state_of_a_run_is_taken_up(file, tmp_path):
    """Resumed for no steps, it saves what it read. Only `budget` follows the options instead."""
    solution = mfot.load(file)
    steps = solution.info["steps"]
    watch = KeepTrainer()
    mfot.solve(solution.problem, file.stem, resume=file, max_steps=steps, callbacks=[watch])
    watch.trainer.save_checkpoint(tmp_path / "again.ckpt", weights_only=False)
    then, now = (torch.load(path) for path in (file, tmp_path / "again.ckpt"))
    torch.testing.assert_close(dict(now["state_dict"]), dict(then["state_dict"]), rtol=0, atol=0)
    then, now = (each["mfot"]["training"]["state"] for each in (then, now))
    for name, value in then.items():
        for key, item in value.items() if isinstance(value, dict) else [(None, value)]:
            if key != "budget":
                assert str(now[name] if key is None else now[name][key]) == str(item), (name, key)


def test_a_format_1_run_between_gaussians_keeps_its_wider_network(monkeypatch, tmp_path):
    problem = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([1.0], 1.0))
    with monkeypatch.context() as patch:
        patch.setattr("mfot_lightning.methods.direct.sizes.is_plain", lambda _: False)
        trainer, callbacks = {"default_root_dir": tmp_path}, [mfot.Checkpoints()]
        mfot.solve(problem, warm_start=8, max_steps=3, trainer=trainer, callbacks=callbacks)
    saved = torch.load(file := tmp_path / "checkpoints" / "last.ckpt")
    del saved["mfot"]["training"]["state"]["plain"]
    torch.save(saved, file)
    more = mfot.solve(problem, resume=file, max_steps=5)
    assert more.policy.options["width"] == 64 and "loss/running" not in more.info["history"]
    assert mfot.solve(problem, max_steps=1).policy.options["width"] == 32


class KeepTrainer(L.Callback):
    def setup(self, trainer, module, stage):
        self.trainer = trainer


def write_fixtures(folder):
    folder.mkdir(exist_ok=True)
    start = mfot.Gaussian([0.0, 0.0], [[0.3, 0.1], [0.1, 0.2]])
    target = mfot.GaussianMixture([1, 2], [[2.0, 1.0], [1.0, -1.0]], [0.2, 0.3])
    dynamics = mfot.LinearDynamics(A=[[0.0, 0.2], [-0.2, 0.0]], sigma=0.5)
    cost = [mfot.Congestion(0.5, 0.2, 1.0), mfot.Disc([1.0, 0.0], 0.2, weight=0.1)]
    problem = mfot.Problem(start, target, dynamics, cost, 1.5)
    for method, options in TINY.items():
        with tempfile.TemporaryDirectory() as run:
            trainer, callbacks = {"default_root_dir": run}, [mfot.Checkpoints()]
            mfot.solve(
                problem, method, max_steps=30, trainer=trainer, callbacks=callbacks, **options
            )
            shutil.copy(Path(run) / "checkpoints" / "last.ckpt", folder / f"{method}.ckpt")
    plain = mfot.Problem(start, target.parts[0], dynamics, horizon=1.5)
    mfot.solve(plain, "reference").save(folder / "reference.ckpt")
    expected = {file.stem: evaluate(mfot.load(file)) for file in sorted(folder.glob("*.ckpt"))}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
