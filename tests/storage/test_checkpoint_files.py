"""Checkpoints that are moved, damaged, or someone else's."""

import pickle
import sys
from pathlib import Path

import pytest
import torch
from support.runs import DIRECT, assert_same, problem, run

import mfot_lightning as mfot
from mfot_lightning.storage import checkpoints

pytestmark = pytest.mark.usefixtures("small_results")
LAST = Path("run/checkpoints/last.ckpt")
X = torch.linspace(-1, 1, 5)[:, None]
#: Importing this module leaves a file behind.
VISITOR = """
import pathlib
pathlib.Path("imported").touch()
def hill(x):
    return x[..., 0] ** 2
"""


@pytest.fixture
def visitor(tmp_path, monkeypatch):
    Path("runtime_visitor.py").write_text(VISITOR)
    monkeypatch.syspath_prepend(tmp_path)
    yield Path("imported")
    sys.modules.pop("runtime_visitor", None)


@pytest.fixture
def checkpoint():
    run("direct", 3, folder="run")
    return checkpoints.read(LAST)


@pytest.mark.parametrize("case", ["direct", "dgm", "admm_q"])
def test_every_file_of_a_run_opens_with_nothing_else(case):
    solution, module = run(case, 3, folder="run", seed=5)
    for path in ("run", "run/solution.ckpt", LAST):
        assert torch.equal(mfot.load(path).control(0.3, X), solution.control(0.3, X))
    again = type(module).load_from_checkpoint(LAST)
    assert (again.options, again.iteration) == (module.options, 3)
    assert_same(again.state_dict(), module.state_dict())


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("imported"),)


def test_bad_files_get_a_plain_message_at_every_door(checkpoint, command):
    whole, entry = LAST.read_bytes(), checkpoint["mfot"]
    at = whole.index(checkpoint["state_dict"]["policy.space"].numpy().tobytes())
    Path("short").write_bytes(whole[: len(whole) // 2])
    Path("flipped").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
    Path("empty").touch()
    Path("pickled").write_bytes(pickle.dumps(Touch()))
    torch.save(checkpoint | {"extra": Touch()}, "code")
    torch.save({"state_dict": {}}, "foreign")
    torch.save(checkpoint | {"mfot": entry | {"format_version": 99}}, "newer")
    torch.save(checkpoint | {"mfot": {"format_version": 1}}, "hollow")
    messages = dict.fromkeys(["short", "flipped", "empty", "pickled", "code", "hollow"], "damaged")
    messages |= {"foreign": "not written by", "newer": "Upgrade", "absent": "no file"}
    for path, message in messages.items():
        for door in (mfot.load, mfot.DirectControlModule.load_from_checkpoint):
            with pytest.raises(mfot.CheckpointError, match=message):
                door(path)
        for name in ("fit", "test"):
            [line] = command(name, "--ckpt_path", path, status=2).err.splitlines()
            assert message in line
    assert not Path("imported").exists()


def test_a_files_facts_cannot_derail_the_report(checkpoint):
    entry = checkpoint["mfot"]
    torch.save({"mfot": entry | {"info": {"time_steps": 10**9}}}, "endless")
    assert mfot.load("endless").info["time_steps"] == 4096
    torch.save({"mfot": entry | {"info": {"reason": 3}}}, "odd")
    with pytest.raises(mfot.CheckpointError, match="reason"):
        mfot.load("odd")


def test_a_solution_or_another_method_cannot_be_resumed(checkpoint, command):
    assert "no training state" in command("fit", "--ckpt_path", "run/solution.ckpt", status=2).err
    with pytest.raises(mfot.CheckpointError, match='"direct" method'):
        mfot.DGMModule.load_from_checkpoint(LAST)


def test_names_in_a_checkpoint_are_not_imported(checkpoint, visitor, command):
    named = {"class_path": "runtime_visitor.Thing", "init_args": {}}
    checkpoint["hyper_parameters"] = {"_class_path": named["class_path"], "problem": named}
    checkpoint["mfot"]["training"]["callbacks"].append(named)
    torch.save(checkpoint, "named.ckpt")
    command("fit", "--ckpt_path", "named.ckpt", "--trainer.max_steps", 4)
    mfot.DirectControlModule.load_from_checkpoint("named.ckpt")
    for part, key in (("model", "width"), ("data", "particles")):
        changed = checkpoints.read("named.ckpt")
        changed["mfot"]["training"][part][key] = named
        torch.save(changed, "option.ckpt")
        command("fit", "--ckpt_path", "option.ckpt", status=2)
    run("dgm", 1, folder="fields")
    changed = checkpoints.read("fields/checkpoints/last.ckpt")
    changed["mfot"]["training"]["data"]["domain"] = [named, named]
    torch.save(changed, "option.ckpt")
    command("fit", "--ckpt_path", "option.ckpt", status=2)
    assert not visitor.exists()


def test_own_code_needs_trust(visitor, fit, command):
    cost = "[Kinetic: {R: 0.5}, Potential: {function: runtime_visitor.hill}]"
    fit("--config", "lq_1d", "--problem.cost", cost, "--folder", "run")
    visitor.unlink()
    del sys.modules["runtime_visitor"]
    for door in (mfot.load, mfot.DirectControlModule.load_from_checkpoint):
        with pytest.raises(mfot.CheckpointError, match="trust=True"):
            door(LAST)
    for words in (["fit"], ["test"], ["validate"], ["predict"], ["export"]):
        assert "--trust" in command(*words, "--ckpt_path", LAST, status=2).err
    assert "--trust" in command("report", "run", status=2).err
    assert not visitor.exists()
    command("fit", "--ckpt_path", LAST, "--trust", "--trainer.max_steps", 4)
    assert visitor.exists() and mfot.load(LAST, trust=True).info["steps"] == 3


def test_a_checkpoint_outlives_its_data_file(fit, command):
    Path("points.csv").write_text("x\n" + "\n".join(str(k / 50) for k in range(100)))
    fit("--config", "lq_1d", "--problem.target", "Samples: {points: points.csv}", "--folder", "run")
    Path("points.csv").unlink()
    assert len(mfot.load(LAST).problem.target.points) == 100
    command("fit", "--ckpt_path", LAST, "--trainer.max_steps", 4)
    command("test", "--ckpt_path", LAST)


def test_what_cannot_be_saved_is_named(capsys):
    cost = [mfot.Kinetic(0.5), mfot.Potential(lambda x: x[..., 0] ** 2)]
    own = mfot.Problem(problem().initial, problem().target, cost=cost)
    solution = mfot.solve(own, max_steps=3, folder="run", **DIRECT)
    assert "<lambda>" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="<lambda>.*problem="):
        solution.save("own.ckpt")
    with pytest.raises(mfot.CheckpointError, match="problem="):
        mfot.load("own.ckpt")
    assert torch.equal(mfot.load("own.ckpt", problem=own).control(0, X), solution.control(0, X))
    assert mfot.solve(own, max_steps=4, resume="run").info["steps"] == 4
