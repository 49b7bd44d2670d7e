"""The base of callbacks that watch training and may take only a small share of its time."""

import time
from typing import Any, ClassVar

import lightning as L

from mfot_lightning import checks
from mfot_lightning.methods.base import MethodModule


class Occasional(L.Callback):
    """Calls `look` on rank 0, if a logger or an `EarlyStopping` is there to see the result."""

    #: The fewest seconds before the first look, and between two.
    pause: ClassVar[float]

    def __init__(self, share: float, every_n_steps: int | None) -> None:
        name = type(self).__name__
        self.share = checks.number(share, f"{name} share", 0)
        if every_n_steps is not None:
            checks.count(every_n_steps, f"{name} every_n_steps")
        self.every_n_steps = every_n_steps

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self._next = time.monotonic() + self.pause

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        start = time.monotonic()
        if self.every_n_steps:
            due = pl_module.total_iterations % self.every_n_steps == 0
        else:
            due = self.share > 0 and start >= self._next and not trainer.should_stop
        if due and trainer.is_global_zero and (trainer.loggers or trainer.early_stopping_callbacks):
            self.prepare(pl_module)
            start = time.monotonic()
            self.look(trainer, pl_module)
            self._next = start + max(self.pause, (time.monotonic() - start) / (self.share or 1))

    def prepare(self, module: MethodModule) -> None:
        """Work that is cached, so that its time says nothing about the next look's."""

    def look(self, trainer: L.Trainer, module: MethodModule) -> None:
        raise NotImplementedError
