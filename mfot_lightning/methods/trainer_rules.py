"""What the methods need of a Trainer, and of the machine that it runs on."""

import sys
from contextlib import ExitStack
from typing import Any

import lightning as L
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import modes, threads

FORKS = (
    "This strategy would not bring the whole state of training back. On several devices, use "
    'strategy="ddp" from a script, or the mfot command.'
)
NO_FLOAT64 = "Apple's MPS has no float64"


def check(trainer: L.Trainer, in_new_process: bool) -> None:
    """Refuse the settings that the methods cannot honour, and leave MPS for the CPU."""
    strategy, launcher = trainer.strategy, trainer.strategy.launcher
    if trainer.precision not in ("32-true", "64-true"):
        raise ProblemError(
            f"Precision {trainer.precision} is too coarse here; use 32-true or 64-true."
        )
    forks = launcher is not None and (in_new_process or launcher.is_interactive_compatible)
    if forks or (trainer.world_size > 1 and not isinstance(strategy, DDPStrategy)):
        raise ProblemError(FORKS)
    if trainer.min_steps or trainer.min_epochs:
        raise ProblemError(
            "A method stops when it has settled, whatever min_steps and min_epochs say. "
            "Leave them out, and set the method's tolerance to 0 to train for longer."
        )
    if isinstance(strategy, SingleDeviceStrategy) and strategy.root_device.type == "mps":
        module = strategy.lightning_module
        plugins = strategy.checkpoint_io, strategy.precision_plugin
        SingleDeviceStrategy.__init__(strategy, "cpu", CPUAccelerator(), *plugins)
        if module is not None:
            strategy.connect(module)
        print(f"{NO_FLOAT64}, so this runs on the CPU.", file=sys.stderr)


class Machine(L.Callback):
    """While training lasts, suspend autocast and use the threads that the work can keep busy."""

    def __init__(self) -> None:
        self._settings = ExitStack()

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._settings.enter_context(modes.full_precision())
        pl_module.check_data(data := pl_module.data_module)
        work = pl_module.work(data)
        self._settings.enter_context(threads.for_work(work, trainer.num_devices))

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._settings.close()

    on_exception = on_train_end
