"""Stopping, being stopped, and carrying on."""

import itertools
import os
import resource
import shlex
import signal
import time
from pathlib import Path

import lightning as L
import pytest
import torch
from support.runs import (
    DIRECT,
    FLAGS,
    PATIENCE,
    Watch,
    assert_same,
    problem,
    process,
    run,
    send,
    status_of,
)
from torch.nn.utils import parameters_to_vector

import mfot_lightning as mfot
from mfot_lightning.cli import main
from mfot_lightning.storage import checkpoints

pytestmark = pytest.mark.usefixtures("small_results")
LAST = Path("run/checkpoints/last.ckpt")


def weights(path=LAST):
    return checkpoints.read(path)["state_dict"]


@pytest.mark.parametrize(
    ("case", "stop", "end"),
    [
        ("direct", 1, 4),
        pytest.param("direct_density", 45, 85, marks=pytest.mark.slow),  # a check on each side
        ("dgm", 3, 6),
        ("dgm_adam", 3, 6),
        ("admm", 55, 110),
        ("admm_q", 3, 6),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(case, stop, end):
    eager = [mfot.AlphaAnnealing(threshold=100)] if case.startswith("direct") else []
    unbroken, module = run(case, end, eager)
    run(case, stop, eager, folder="run")
    solution, resumed = run(case, end, resume="run")
    assert resumed.iteration == resumed.trainer.global_step == end
    assert_same(resumed.state_dict(), module.state_dict())
    assert_same(solution.policy.state_dict(), unbroken.policy.state_dict())
    assert getattr(resumed, "alpha", None) == getattr(module, "alpha", None)


def test_precision_is_resumed_and_cannot_fall():
    double = {"precision": "64-true"}
    run("direct", 3, folder="run", trainer=double)
    resumed = run("direct", 5, resume="run")[1]
    assert_same(resumed.state_dict(), run("direct", 5, trainer=double)[1].state_dict())
    with pytest.raises(mfot.CheckpointError, match="64-true"):
        run("direct", 5, resume="run", trainer={"precision": "32-true"})


def test_a_finished_run_goes_on_only_with_more_iterations(capsys):
    run("direct", None, iterations=2, folder="run")
    assert run("direct", None, resume="run")[0].info["steps"] == 4
    assert "Nothing was trained" in capsys.readouterr().err
    assert run("direct", None, iterations=5, resume="run")[0].info["steps"] == 7


@pytest.mark.parametrize("case", ["direct", "dgm_adam", "admm"])
def test_a_new_learning_rate_takes_effect(case):
    start = parameters_to_vector(run(case, 3, folder="run")[1].policy.parameters())
    usual, fast = (
        parameters_to_vector(run(case, 4, resume="run", **change)[1].policy.parameters()) - start
        for change in ({}, {"learning_rate": 0.5})
    )
    assert fast.norm() > 10 * usual.norm()


def test_options_with_a_checkpoint_take_effect_or_are_refused(fit, command):
    fit("--config", "lq_1d", "--folder", "run", "--seed", 3)
    refused = {
        ("--model.width", 9): "width=8",
        ("--model.c_w", 9): "c_w=",
        ("--seed", 4): "seed=3",
        ("--config", "dgm"): 'from the "direct" method',
        ("--config", "congestion_1d"): "different problem",
        ("--problem.horizon", 2): "cannot be changed in part",
    }
    for words, message in refused.items():
        assert message in command("fit", "--ckpt_path", LAST, *words, status=2).err
    changes = ["--data.particles", 16, "--trainer.max_steps", 5, "--trainer.precision", "64-true"]
    command("fit", "--ckpt_path", LAST, "--folder", "more", *changes)
    checkpoint = checkpoints.read("more/checkpoints/last.ckpt")
    assert checkpoint["mfot"]["training"]["data"] == {
        "particles": 16,
        "quasi_random": True,
        "seed": 3,
    }
    assert checkpoint["global_step"] == 5
    assert checkpoint["state_dict"]["policy.last"].dtype == torch.float64


def test_resuming_in_place_keeps_the_first_config(fit, command):
    fit("--config", "lq_1d", "--folder", "run")
    first = Path("run/config.yaml").read_text()
    command("fit", "--ckpt_path", "run", "--folder", "run", "--trainer.max_steps", 4)
    assert Path("run/config.yaml").read_text() == first
    assert "max_steps: 4" in Path("run/resumed.yaml").read_text()


def test_ctrl_c_returns_the_solution_and_a_checkpoint(capsys):
    solution, _ = run("direct", 9, [Watch(4, send(signal.SIGINT))], folder="run")
    assert (solution.info["steps"], solution.info["interrupted"]) == (4, True)
    assert "resume=" in capsys.readouterr().err
    assert_same(run("direct", 6, resume="run")[1].state_dict(), run("direct", 6)[1].state_dict())


def test_a_second_ctrl_c_stops_at_once_and_keeps_the_work():
    handler = signal.getsignal(signal.SIGINT)
    solution, _ = run("direct", 9, [Watch(4, send(signal.SIGINT)) for _ in range(2)])
    assert solution.info["steps"] == 4 and signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_before_training_is_an_ordinary_interrupt():
    class Early(L.Callback):
        def setup(self, *_, **__):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        run("direct", 3, [Early()])
    assert signal.getsignal(signal.SIGINT) is handler


class SignalAt(L.Callback):
    def __init__(self, number: int, step: int):
        self.number, self.when = number, step

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if module.iteration == self.when and trainer.ckpt_path is None:
            signal.raise_signal(self.number)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_command_says_how_to_resume_after_a_signal(number, fit, command):
    callback = f"{{class_path: {__name__}.SignalAt, init_args: {{number: {number:d}, step: 3}}}}"
    words = ["--config", "lq_1d", "--folder", "run", f"--trainer.callbacks+={callback}"]
    printed = fit(*words, steps=6, status=128 + number)
    assert mfot.load(LAST).info["steps"] == 4
    command(*shlex.split(printed.err.splitlines()[-1])[1:])
    fit("--config", "lq_1d", "--folder", "whole", steps=6)
    assert_same(weights(), weights("whole/checkpoints/last.ckpt"))


def solve_until_sigterm():
    run("direct", 9, [Watch(4, send(signal.SIGTERM))], folder="run")


def test_sigterm_in_solve_saves_and_then_ends_the_program(tmp_path):
    with process(tmp_path, "run", solve_until_sigterm) as child:
        assert status_of(child) == -signal.SIGTERM
    assert mfot.load(LAST).info["steps"] == 4


def save_every_step():
    every = mfot.Checkpoints(every_n_steps=1)
    mfot.solve(problem(), folder="run", callbacks=[every], tolerance=0, **DIRECT)


def killed_while_writing():
    calls = itertools.count(1)

    def kill_in_the_third(descriptor):
        if list(LAST.parent.glob("*.partial")) and next(calls) == 3:
            os.ftruncate(descriptor, 100)
            signal.raise_signal(signal.SIGKILL)

    os.fsync = kill_in_the_third
    save_every_step()


def test_a_kill_in_mid_write_leaves_the_checkpoint_before(tmp_path):
    with process(tmp_path, "run", killed_while_writing) as child:
        assert status_of(child) == -signal.SIGKILL
    assert mfot.load(LAST).info["steps"] == 2
    run("direct", 3, folder="run", resume="run")
    assert list(LAST.parent.iterdir()) == [LAST]


@pytest.mark.parametrize("delay", [0.013, 0.17])
def test_a_kill_at_any_moment_leaves_a_checkpoint_that_resumes(delay, tmp_path):
    with process(tmp_path, "run", save_every_step) as child:
        deadline = time.monotonic() + PATIENCE
        while not LAST.exists() and child.is_alive() and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(delay)
    steps = mfot.load(LAST).info["steps"] + 1
    assert run("direct", steps, resume="run")[0].info["steps"] == steps


class FillDisk(L.Callback):
    """From step 3 on, no file can grow past 4 kB."""

    def on_train_batch_end(self, trainer, module, *_):
        if module.iteration == 3:
            resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))


def fit_on_a_full_disk():
    words = [f"--trainer.callbacks+={__name__}.FillDisk", "--trainer.callbacks+=Checkpoints"]
    words += ["--trainer.callbacks.every_n_steps=1", "--trainer.max_steps=30", "--folder=run"]
    return main(["fit", "--config=lq_1d", *FLAGS, *words])


def test_a_full_disk_leaves_the_checkpoint_and_still_gives_the_report(tmp_path):
    with process(tmp_path, "run", fit_on_a_full_disk) as child:
        assert status_of(child) == 2
    log = Path("run.log").read_text()
    assert log.count("No checkpoint at step") == 1 and "w2_floor" in log and "Traceback" not in log
    assert mfot.load(LAST).info["steps"] == 2 and list(LAST.parent.iterdir()) == [LAST]
