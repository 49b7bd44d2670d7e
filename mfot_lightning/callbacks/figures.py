"""Send the standard figures to TensorBoard and to the run's folder."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from PIL import Image

from mfot_lightning.callbacks.occasional import Occasional
from mfot_lightning.callbacks.progress import say
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.solution import Solution

#: Where the figures are in a run's folder.
FIGURES = "figures"


def write_figures(solution: Solution, folder: Path, loggers: Iterable[Logger] = ()) -> bool:
    """Write figures/NAME.png, and say whether that worked. A failure must not cost the run."""
    try:
        from mfot_lightning.figures import save_figures  # matplotlib is slow to load

        for path in save_figures(solution, folder / FIGURES):
            with Image.open(path) as png:
                pixels = np.array(png.convert("RGB"))
            tag, step = f"figures/{path.stem}", solution.info.get("steps", 0)
            for logger in loggers:
                if isinstance(logger, TensorBoardLogger) and logger.experiment is not None:
                    logger.experiment.add_image(tag, pixels, step, dataformats="HWC")
    except Exception as error:
        say(f"The figures were not drawn ({type(error).__name__}: {error}).")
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
