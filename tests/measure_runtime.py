"""Measure what docs/devices.md lists. Give kills, overhead, memory or ranks as the argument."""

import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lightning as L
from support.runs import Watch, assert_same, process, run

import mfot_lightning as mfot
from mfot_lightning.api import shipped
from mfot_lightning.callbacks.checkpoints import LAST


def _endless(case):
    return {"tolerance": 0} if case != "admm" else {}


def _save_every_step(case):
    run(case, None, [mfot.Checkpoints(every_n_steps=1)], folder="run", **_endless(case))


def kills():
    """SIGKILL at 20 random moments. Each checkpoint must resume to an unbroken run's weights."""
    rng, partial = random.Random(0), 0
    for attempt in range(20):
        case = ("direct", "dgm", "admm")[attempt % 3]
        with tempfile.TemporaryDirectory() as folder:
            last = Path(folder, "run", LAST)
            with process(folder, "run", _save_every_step, case) as child:
                while child.is_alive() and not last.exists():
                    time.sleep(0.01)
                time.sleep(rng.uniform(0, 0.5))
            partial += any(last.parent.glob(".*.partial"))
            steps = mfot.load(last).info["steps"] + 1
            resumed, unbroken = run(case, steps, resume=last), run(case, steps, **_endless(case))
            assert_same(resumed[1].state_dict(), unbroken[1].state_dict())
    print(f"20 of 20 resumed exactly; {partial} were killed in the middle of a write")


class _Inside(L.Callback):
    """Adds up the processor time of what a bare loop would do: draw a batch, and iterate."""

    def timed(self, function):
        def call(*arguments):
            start = time.process_time()
            result = function(*arguments)
            self.inside += time.process_time() - start
            return result

        return call

    def on_train_start(self, trainer, module):
        module.iterate = self.timed(module.iterate)
        trainer.datamodule.next_batch = self.timed(trainer.datamodule.next_batch)
        self.inside, self.start = 0.0, time.process_time()

    def on_train_end(self, trainer, module):
        self.whole = time.process_time() - self.start


def overhead():
    """The time outside the method's own work, with a folder and every default callback."""
    given = mfot.read_problem(shipped.find("lq_1d"))
    for method, steps, options in (
        ("direct", 300, {"warm_start": 0}),
        ("dgm", 15, {}),
        ("admm", 600, {}),
    ):
        clock = _Inside()
        with tempfile.TemporaryDirectory() as folder:
            options |= {"max_steps": steps, "callbacks": [clock], "folder": folder}
            steps = mfot.solve(given, method, **options).info["steps"]
        extra = clock.whole / clock.inside - 1
        print(f"{method}: {1000 * clock.inside / steps:.1f} ms an iteration, and {extra:.1%} more")


def _long_run(case, steps):
    peaks = []

    def note(module):
        peaks.append(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}")

    marks = [Watch(steps * tenth // 10, note) for tenth in (1, 5, 10)]
    run(case, steps, marks, folder="run", iterations=steps, **_endless(case))
    print(f"{case}: peak MB after a tenth, half and all of {steps} steps: {', '.join(peaks)}")


def memory():
    for case, steps in (("direct", 4000), ("dgm", 600), ("admm", 3000)):
        with tempfile.TemporaryDirectory() as folder:
            with process(folder, "run", _long_run, case, steps) as child:
                child.join()
            print(Path(folder, "run.log").read_text(), end="")


def _training_seconds(devices, problem, method, steps, *options):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "mfot_lightning", "fit", "--folder", folder, *options]
        command += ["--config", problem, "--config", method, f"--trainer.devices={devices}"]
        subprocess.run([*command, f"--trainer.max_steps={steps}"], capture_output=True, check=False)
        return mfot.load(Path(folder, LAST)).info["seconds"]


def ranks():
    """The same steps in one process and in two. Use OMP_NUM_THREADS=1 and an idle machine."""
    cold = "--model.warm_start=0"
    for case in (
        ("congestion_1d", "direct", 200, cold),
        ("congestion_1d", "direct", 30, cold, "--data.particles=16384"),
        ("congestion_1d_kernel", "direct", 30, cold, "--data.particles=16384"),
        ("lq_10d", "direct", 40, cold, "--data.particles=4096"),
        ("congestion_1d", "dgm", 12, "--data.points=16384"),
        ("congestion_1d", "admm", 150, cold, "--data.points=16384"),
    ):
        one, two = (_training_seconds(devices, *case) for devices in (1, 2))
        print(*case, f": {one:.1f} s and {two:.1f} s, {one / two:.2f} times as fast")


if __name__ == "__main__":
    {"kills": kills, "overhead": overhead, "memory": memory, "ranks": ranks}[sys.argv[1]]()
