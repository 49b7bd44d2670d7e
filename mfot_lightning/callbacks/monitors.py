"""Callbacks that watch training in a small share of its time: the metrics, and the figures."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import lightning as L
import numpy as np
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from PIL import Image

from mfot_lightning import checks
from mfot_lightning.errors import undefined
from mfot_lightning.evaluation.outcome import GROUPS
from mfot_lightning.evaluation.report import glance
from mfot_lightning.io import ownership
from mfot_lightning.io.console import notify
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.reference import find_reference
from mfot_lightning.solution import Solution

_METRICS = ("cost", "w2", "density_error", "relative_error", "control_error")
#: Where the figures are in a run's folder.
FIGURES = "figures"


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
        raise undefined(type(self), "look")


class Evaluation(Occasional):
    """Log `eval/KEY` for the best solution so far, against the ground truth where there is one.

    These are rough values of the report's figures. The noise never changes, so curves are smooth.
    With snapshots, they are those of the leg that is being trained.

    Args:
        share: the part of the training time to spend on it; 0 turns it off.
        every_n_steps: evaluate after every so many iterations instead, whatever that costs.
        agents: the size of the simulated population.
    """

    pause = 1.0
    tags = tuple(f"eval/{key}" for key in _METRICS)

    def __init__(
        self, share: float = 0.03, every_n_steps: int | None = None, agents: int = 256
    ) -> None:
        super().__init__(share, every_n_steps)
        self.agents = checks.count(agents, "Evaluation agents", 16 * GROUPS) + -agents % GROUPS

    def prepare(self, module: MethodModule) -> None:
        find_reference(module.problem)

    def look(self, trainer: L.Trainer, module: MethodModule) -> None:
        report = glance(module.leg_solution(), self.agents)
        module.record({f"eval/{key}": report[key] for key in _METRICS if key in report})


def write_figures(solution: Solution, folder: Path, loggers: Iterable[Logger] = ()) -> bool:
    """Write figures/NAME.png, and say whether that worked. A failure must not cost the run."""
    try:
        from mfot_lightning.figures import standard  # matplotlib is slow to load

        for name, content in standard.encoded_figures(solution).items():
            with Image.open(ownership.write_bytes(folder, f"{FIGURES}/{name}", content)) as png:
                pixels = np.array(png.convert("RGB"))
            tag, step = f"figures/{Path(name).stem}", solution.info.get("steps", 0)
            for logger in loggers:
                if isinstance(logger, TensorBoardLogger) and logger.experiment is not None:
                    logger.experiment.add_image(tag, pixels, step, dataformats="HWC")
    except Exception as error:
        notify(f"The figures were not drawn ({type(error).__name__}: {error}).")
        return False
    return True


class Figures(Occasional):
    """Draw the best solution so far, now and then and when training ends.

    Args:
        share: the part of the training time to spend on it; 0 draws at the end only.
        every_n_steps: draw after every so many iterations instead, whatever that costs.
    """

    pause = 120.0

    def __init__(self, share: float = 0.02, every_n_steps: int | None = None) -> None:
        super().__init__(share, every_n_steps)
        #: `solve` and `mfot fit` turn this off, and draw once they have the report.
        self.at_end = True

    def setup(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        self.folder = Path(trainer.log_dir or trainer.default_root_dir)

    def look(self, trainer: L.Trainer, module: MethodModule) -> None:
        write_figures(module.solution(), self.folder, trainer.loggers)

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if self.at_end and trainer.is_global_zero:
            self.look(trainer, pl_module)
