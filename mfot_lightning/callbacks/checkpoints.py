"""Keep one checkpoint up to date, without ever replacing a good one by a bad one."""

import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import Checkpoint

from mfot_lightning import checks
from mfot_lightning.errors import CheckpointError
from mfot_lightning.io.console import notify

#: Where the checkpoint is in a run's folder.
LAST = Path("checkpoints", "last.ckpt")


class Checkpoints(Checkpoint):
    """Write checkpoints/last.ckpt after the first iteration, at intervals, and at the end.

    If a write fails, training goes on and the next one is tried as usual.

    Args:
        every_seconds: the time between two checkpoints.
        every_n_steps: also write after every so many iterations.
    """

    def __init__(self, every_seconds: float = 30.0, every_n_steps: int | None = None) -> None:
        self.every_seconds = checks.number(every_seconds, "Checkpoints every_seconds", 0)
        if every_n_steps is not None:
            checks.count(every_n_steps, "Checkpoints every_n_steps")
        self.every_n_steps = every_n_steps
        #: The iteration that the file holds, and whether the latest attempt to write it failed.
        self.step: int | None = None
        self.failed = False

    def setup(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        self.path = Path(trainer.log_dir or trainer.default_root_dir) / LAST

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self.step, self._written_at = None, -math.inf
        if trainer.is_global_zero:
            for left_by_a_kill in self.path.parent.glob(f".{self.path.name}.*.partial"):
                with suppress(OSError):
                    left_by_a_kill.unlink()

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        (late,) = pl_module.mean_over_ranks(
            float(time.monotonic() - self._written_at >= self.every_seconds)
        )
        if late or (self.every_n_steps and pl_module.total_iterations % self.every_n_steps == 0):
            self._write(trainer, pl_module)

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._write(trainer, pl_module)

    def _write(self, trainer: L.Trainer, module: Any) -> None:
        (broken,) = module.mean_over_ranks(sum((~p.isfinite()).sum() for p in module.parameters()))
        if broken or getattr(trainer, "fast_dev_run", False):
            return
        try:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.step, self.failed = module.total_iterations, False
        except (CheckpointError, OSError) as error:
            trainer.strategy.barrier()  # the other ranks wait at the end of `save_checkpoint`
            if not self.failed:
                notify(f"No checkpoint at step {module.total_iterations}. {error}")
            self.failed = True
        self._written_at = time.monotonic()
