"""A progress bar that counts iterations."""

from typing import Any

import lightning as L
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from mfot_lightning.io.console import new_bar


class Progress(ProgressBar):
    """Shows the iteration and the loss. Methods stop when they settle, so a total is rare."""

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar: Any = None

    def disable(self) -> None:
        self.enabled = False

    def enable(self) -> None:
        self.enabled = True

    def print(self, *args: Any, **kwargs: Any) -> None:
        if self.enabled:
            tqdm.write(kwargs.get("sep", " ").join(map(str, args)))

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        if self.enabled:
            total = trainer.max_steps if trainer.max_steps > 0 else None
            self.bar = new_bar(pl_module.method, initial=trainer.global_step, total=total)

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        if self.bar is None:
            return
        history = pl_module.history  # a method may have another loss before its `loss/total`
        if tag := next((tag for tag in pl_module.tags if tag in history), None):
            label = "loss" if tag == "loss/total" else tag.removeprefix("loss/").replace("_", " ")
            self.bar.set_postfix_str(f"{label} {history[tag][-1][1]:.4g}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def on_exception(self, trainer: L.Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
