"""Checkpoints of every released format must open whole, and evaluate as they did when written.

Never rewrite a folder under fixtures/. At a release, add one: `python THIS_FILE FOLDER`.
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
FILES = sorted(
    file for each in FIXTURES.glob("*/expected.json") for file in each.parent.glob("*.ckpt")
)
#: State that a release saved, and that follows from the rest or no longer decides anything.
DROPPED = {"budget", "plain", "reference_miss", "is_warm"}
TINY = {
    "direct": {"width": 4, "waves": 2, "time_terms": 2, "particles": 32, "warm_start": 2},
    "dgm": {"width": 4, "time_terms": 2, "points": 64, "continuation": False},
    "admm": {"width": 4, "time_terms": 2, "points": 64, "q_network": True},
}


def evaluate(solution):
    t = torch.tensor([0.0, 0.3, 0.9, 1.5], dtype=torch.float64)
    x = torch.tensor([[0.0, 0.1], [0.5, -0.2], [1.0, 0.4], [2.0, 1.0]], dtype=torch.float64)
    figures = {"control": solution.control(t, x).tolist()}
    if solution.policy.log_density(t, x) is not None:  # or else it comes from a simulation
        figures["density"] = solution.density(t, x).tolist()
    return figures


def test_every_kind_of_policy_has_a_fixture_in_the_current_format():
    entries = [checkpoints.read(file)["mfot"] for file in FILES]
    current = [e for e in entries if e["format_version"] == checkpoints.FORMAT_VERSION]
    kinds = {"control", "fields", "bridge", "chain", "gaussian_flow", "table", "lattice", "lines"}
    assert {entry["policy"]["kind"] for entry in current} == kinds


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_opens_evaluates_identically_and_resumes(file):
    solution = mfot.load(file)
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    torch.testing.assert_close(evaluate(solution), expected, rtol=1e-5, atol=1e-7)
    method = file.stem.partition("-")[0]
    assert (solution.method, solution.problem.horizon) == (method, 1.5)
    if method != "reference":
        steps = solution.info["steps"] + 1
        more = mfot.solve(solution.problem, method, resume=file, max_steps=steps, progress=False)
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
    sorted(FIXTURES.glob("*/[abd]*.ckpt")),
    ids=lambda file: f"{file.parent.name}/{file.stem}",
)
def test_the_whole_state_of_a_run_is_taken_up(file, tmp_path):
    """Resumed for no steps, it saves what it read. It needs none of `DROPPED`."""
    solution = mfot.load(file)
    steps = solution.info["steps"]
    watch = KeepTrainer()
    mfot.solve(solution.problem, solution.method, resume=file, max_steps=steps, callbacks=[watch])
    watch.trainer.save_checkpoint(tmp_path / "again.ckpt", weights_only=False)
    then, now = (torch.load(path) for path in (file, tmp_path / "again.ckpt"))
    torch.testing.assert_close(dict(now["state_dict"]), dict(then["state_dict"]), rtol=0, atol=0)
    then, now = (each["mfot"]["training"]["state"] for each in (then, now))
    for name, value in then.items():
        for key, item in value.items() if isinstance(value, dict) else [(None, value)]:
            if not {name, key} & DROPPED:
                assert str(now[name] if key is None else now[name][key]) == str(item), (name, key)


@pytest.mark.parametrize(
    "name, steps", [("format-1-61d6389/direct-gaussians", 40), ("format-1/direct", 2)]
)
def test_a_run_keeps_the_network_and_the_warm_start_that_it_began_with(name, steps, tmp_path):
    saved = torch.load(FIXTURES / f"{name}.ckpt")
    saved["mfot"]["training"]["model"] |= {"width": None, "waves": None}  # today, 32 and 16
    torch.save(saved, tmp_path / "old.ckpt")
    module = mfot.DirectControlModule.load_from_checkpoint(tmp_path / "old.ckpt")
    assert (module.policy.options["width"], module.warm_start) == (4, steps)


class KeepTrainer(L.Callback):
    def setup(self, trainer, module, stage):
        self.trainer = trainer


def features():
    """A problem, a method and options for each kind of policy and of run."""
    G, noise = mfot.Gaussian, mfot.LinearDynamics(sigma=0.8)
    start, end = G([0.0, 0.0], 0.2), G([2.0, 1.0], 0.3)
    modes = mfot.GaussianMixture([1, 2], [[2.0, 1.0], [1.0, -1.0]], [0.2, 0.3])
    points = [
        mfot.Samples(law.sample(60, torch.Generator().manual_seed(0))) for law in (start, end)
    ]
    wall = [mfot.Kinetic(0.5), mfot.Disc([1.0, 0.5], 0.3, weight=5.0)]

    def problem(target=end, initial=start, dynamics=noise, **parts):
        return mfot.Problem(initial, target, dynamics, horizon=1.5, **parts)

    free = problem(None, terminal_cost=[mfot.RelativeEntropy(modes, 2.0)])
    legs = problem(snapshots={0.5: G([1.0, 0.0], 0.2)})
    return {
        "direct-gaussians": (problem(), "direct", TINY["direct"] | {"warm_start": 40}),
        "direct-routes": (problem(cost=wall), "direct", TINY["direct"] | {"tolerance": 0}),
        "direct-free": (free, "direct", TINY["direct"]),
        "direct-legs": (legs, "direct", TINY["direct"] | {"iterations": 20}),
        "dgm-free": (free, "dgm", TINY["dgm"] | {"warm_start": 2}),
        "admm-gaussians": (problem(), "admm", TINY["admm"] | {"warm_start": 2}),
        "bridge": (problem(modes), "bridge", {"points": 128, "max_steps": 2}),
        "reference-table": (problem(modes), "reference", {"cells": 18, "steps": 4}),
        "reference-lattice": (
            problem(cost=wall, dynamics=mfot.LinearDynamics(sigma=2.0)),
            "reference",
            {"max_cells": 100_000},
        ),
        "reference-lines": (problem(points[1], points[0], None), "reference", {}),
    }


def write_fixtures(folder):
    folder.mkdir()
    for name, (problem, method, options) in features().items():
        if method == "reference":
            mfot.solve(problem, method, **options).save(folder / f"{name}.ckpt")
            continue
        with tempfile.TemporaryDirectory() as run:
            trainer, callbacks = {"default_root_dir": run}, [mfot.Checkpoints()]
            options = {"max_steps": 30} | options
            mfot.solve(problem, method, trainer=trainer, callbacks=callbacks, **options)
            shutil.copy(Path(run) / "checkpoints" / "last.ckpt", folder / f"{name}.ckpt")
    expected = {file.stem: evaluate(mfot.load(file)) for file in sorted(folder.glob("*.ckpt"))}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
