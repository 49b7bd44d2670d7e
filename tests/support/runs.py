"""Tiny runs, and processes forked from one that has already paid for the imports."""

import multiprocessing
import os
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import lightning as L
import torch

import mfot_lightning as mfot
from mfot_lightning.api import folders
from mfot_lightning.evaluation import report

DIRECT = {"width": 8, "particles": 32, "warm_start": 2, "time_steps": 4}
FIELDS = {"width": 8, "points": 64, "time_terms": 3, "warm_start": 2}
FLAGS = ["--model.width=8", "--model.warm_start=2", "--model.time_steps=4", "--data.particles=32"]
#: The `iterations` with which these runs end after four steps.
FOUR_STEPS = {"direct": 2, "dgm": 4, "admm": 14}
PATIENCE = 180  # seconds after which a process counts as hung

#: Each is a problem's name, a method and its options.
CASES = {
    "direct": ("lq", "direct", DIRECT),
    "direct_density": ("congestion", "direct", DIRECT),
    "direct_mean": ("mean", "direct", DIRECT),
    "direct_free": ("soft", "direct", DIRECT),
    "direct_growth": ("growth", "direct", DIRECT),
    "dgm": ("congestion", "dgm", FIELDS),
    "dgm_penalised": ("lq", "dgm", FIELDS | {"exact_ends": False, "sampling": "uniform"}),
    "dgm_adam": ("lq", "dgm", FIELDS | {"optimiser": "adam"}),
    "dgm_free": ("soft_mean", "dgm", FIELDS),
    "admm": ("congestion", "admm", FIELDS),
    "admm_q": ("lq", "admm", FIELDS | {"q_network": True, "flux_network": True}),
    "admm_free": ("soft", "admm", FIELDS),
}


def problem(name="lq"):
    ends = mfot.Gaussian([0.0], 0.3), mfot.Gaussian([1.0], 0.2)
    if name == "congestion":
        return mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.3), mfot.Congestion(0.5, 0.1, 1.0))
    if name.startswith("soft"):
        last = [mfot.RelativeEntropy(ends[1], 2.0), mfot.QuadraticState(0, 0.5)]
        return mfot.Problem(ends[0], terminal_cost=last[: 1 + (name == "soft_mean")])
    if name == "growth":
        few = [mfot.Samples(law.sample(200, torch.Generator().manual_seed(0))) for law in ends]
        growth = mfot.Growth(1.0, [1, 2], [law.points[:, 0] for law in few])
        return mfot.Problem(*few, mfot.LinearDynamics(sigma=0.3), growth=growth)
    if name == "mean":
        cost = [mfot.Kinetic(0.5), mfot.QuadraticState(0.1, Q_bar=0.5)]
        return mfot.Problem(*ends, mfot.LinearDynamics(A_bar=0.5, sigma=0.3), cost)
    return mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.3))


class Watch(L.Callback):
    """Keeps the module and the latest batch, and calls `action(module)` after iteration `step`."""

    def __init__(self, step=None, action=None):
        self.when, self.action = step, action

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.module, self.batch = module, batch
        if module.iteration == self.when:
            self.action(module)


def send(number):
    return lambda module: signal.raise_signal(number)


def run(case, steps, callbacks=(), **options):
    """The solution and the module after so many steps."""
    name, method, tiny = CASES[case]
    watch, options = Watch(), tiny | {"progress": False} | options
    solution = mfot.solve(
        problem(name), method, max_steps=steps, callbacks=[watch, *callbacks], **options
    )
    return solution, getattr(watch, "module", None)


def assert_same(one, other, tolerance=0.0):
    torch.testing.assert_close(dict(one), dict(other), rtol=tolerance, atol=tolerance)


def skip_results(patch=setattr):
    """Make the report small and the figures nothing: they take longer than these runs."""
    patch(report, "AGENTS", 128)
    patch(report, "STEPS", 32)
    patch(folders, "write_figures", lambda *_: True)


def _child(folder, name, function, arguments):
    os.chdir(folder)
    with Path(f"{name}.log").open("w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    torch.set_num_threads(1)
    skip_results()
    sys.exit(function(*arguments))


@contextmanager
def process(folder, name, function, *arguments):
    """Run `function` in `folder`, with its output in NAME.log and its result as exit status."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["mfot_lightning.cli.fit", "torch._dynamo", "torch.utils.tensorboard"]
    )
    child = context.Process(target=_child, args=(folder, name, function, arguments))
    child.start()
    try:
        yield child
    finally:
        child.kill()
        child.join()


def status_of(child):
    child.join(PATIENCE)
    assert child.exitcode is not None, "the process hangs"
    return child.exitcode
