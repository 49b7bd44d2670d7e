"""What the methods need of a Trainer, and of the machine that it runs on."""

import sys
from contextlib import ExitStack
from typing import Any

import lightning as L
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from mfot_lightning.errors import ProblemError, suggestion, warn
from mfot_lightning.numerics import modes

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
    """While training lasts, keep to full precision, and to the threads that the work can use."""

    def __init__(self) -> None:
        self._settings = ExitStack()

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._settings.enter_context(modes.full_precision())
        pl_module.check_data(data := pl_module.data_module)
        work = pl_module.work(data)
        self._settings.enter_context(modes.threads_for(work, trainer.num_devices))

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._settings.close()

    on_exception = on_train_end


def validates(trainer: L.Trainer) -> bool:
    """Whether validation runs during training, which takes an interval in steps or in time."""
    return not isinstance(trainer.val_check_interval, float) and trainer.limit_val_batches != 0


def _require_tags(trainer: Any, module: Any, stoppers: list[EarlyStopping]) -> None:
    """Refuse to monitor a tag that has not been logged, and that nothing declares in `tags`."""
    declared = (tag for each in (module, *trainer.callbacks) for tag in getattr(each, "tags", ()))
    known = list(dict.fromkeys([*declared, *trainer.callback_metrics]))
    for tag in (stopper.monitor for stopper in stoppers if stopper.monitor not in known):
        raise ProblemError(
            f"EarlyStopping monitors {tag!r}, which is not logged.{suggestion(tag, known)} Use one "
            f"of {', '.join(known)}; or pass strict=False if your own code logs it later."
        )


def _runs_users_code(hooks: Any) -> bool:
    is_shipped = type(hooks).__module__.startswith(("lightning.", "mfot_lightning."))
    return isinstance(hooks, LambdaCallback) or not is_shipped


def check_before_training(trainer: Any, module: Any) -> None:
    """Refuse a missing tag at once, if there is no validation or user's code that could log it."""
    if not (any(map(_runs_users_code, (module, *trainer.callbacks))) or validates(trainer)):
        _require_tags(trainer, module, [s for s in trainer.early_stopping_callbacks if s.strict])


class EarlyStoppingChecks(L.Callback):
    """Has each `EarlyStopping` look at every new value of its tag.

    By itself it would wait for the end of an epoch, and training is one endless epoch.

    A missing tag is refused once users' own code has had its turn to log it. From then on nothing
    is raised, since that would cost the run.
    """

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._seen: dict[EarlyStopping, Any] = dict.fromkeys(trainer.early_stopping_callbacks)
        self._unchecked = self._strict = [stopper for stopper in self._seen if stopper.strict]
        for stopper in self._strict:
            stopper.strict = False

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if trainer.state.fn == "fit":
            _require_tags(trainer, pl_module, self._unchecked)
            self._unchecked = []

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        if self._unchecked and not validates(trainer):
            self.on_validation_end(trainer, pl_module)
        device = pl_module.device
        for stopper, last in self._seen.items():
            value = trainer.callback_metrics.get(stopper.monitor)
            is_new = value is not None and value is not last
            share, total = pl_module.mean_over_ranks(float(is_new), value if is_new else 0.0)
            if share:
                if not is_new:  # `Evaluation` logs on rank 0 alone
                    value = torch.full((), total / share, dtype=torch.float64, device=device)
                    trainer.callback_metrics[stopper.monitor] = value
                self._seen[stopper] = value
                stopper.on_train_epoch_end(trainer, pl_module)

    def on_exception(self, trainer: L.Trainer, *_: Any, **__: Any) -> None:
        for stopper in getattr(self, "_strict", ()):
            stopper.strict = True

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        self.on_exception(trainer)
        for stopper in self._strict:
            if stopper.monitor not in trainer.callback_metrics and trainer.is_global_zero:
                warn(f"EarlyStopping never saw {stopper.monitor!r}.")
