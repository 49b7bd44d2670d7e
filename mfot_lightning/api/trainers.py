"""The Trainer that `solve` and `mfot fit` use, and the quiet in which it runs."""

import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from mfot_lightning.api import slurm
from mfot_lightning.api.folders import RunLogger
from mfot_lightning.api.parsing import built, listed
from mfot_lightning.callbacks import Checkpoints, Evaluation, Figures, Interruptions, Progress
from mfot_lightning.errors import ProblemError, refuse_unknown
from mfot_lightning.methods.trainer_rules import FORKS, NO_FLOAT64
from mfot_lightning.storage import checkpoints

LIGHTNING = {name: p.default for name, p in inspect.signature(L.Trainer).parameters.items()}
#: Where these differ from Lightning's own.
DEFAULTS = {"accelerator": "cpu", "max_epochs": -1, "enable_model_summary": False}
_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")
_NOISE = (".*LeafSpec", ".*precision='16-mixed'", "Checkpoint directory .* exists")


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back Lightning's tips and notices, and then leave logging as it was."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            for message in _NOISE:
                warnings.filterwarnings("ignore", message)
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


class SafeFiles(CheckpointIO):
    """Atomic writes, and reads that run no code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        checkpoints.write(checkpoint, path)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        checkpoint = checkpoints.read(path)
        checkpoint.get("callbacks", {}).pop("Timer", None)  # a time limit counts from now
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _callbacks(arguments: Mapping[str, Any], has_folder: bool) -> list[L.Callback]:
    """The given callbacks, of which the last of each of this package's counts, and the standard."""
    distinct: dict[Any, L.Callback] = {}
    for callback in listed(arguments.get("callbacks")):
        if not isinstance(callback, L.Callback):
            raise ProblemError(f"callbacks must hold Callback objects; got {callback!r:.80}.")
        is_own = type(callback).__module__.startswith("mfot_lightning.")
        distinct[type(callback) if is_own else id(callback)] = callback
    standard: dict[type, type] = {Interruptions: Interruptions, Evaluation: Evaluation}
    if arguments.get("enable_progress_bar") is not False:
        standard[ProgressBar] = Progress
    if has_folder:
        standard[Figures] = Figures
        if arguments.get("enable_checkpointing") is not False:
            standard[Checkpoints] = Checkpoints
    callbacks = list(distinct.values())
    for kind, cls in standard.items():
        if not any(isinstance(callback, kind) for callback in callbacks):
            callbacks.append(cls())
    for callback in callbacks:
        if has_folder and isinstance(callback, Figures):
            callback.at_end = False
    return callbacks


def make_trainer(arguments: Mapping[str, Any], run_logger: RunLogger | None) -> L.Trainer:
    """A Trainer from the user's arguments. Without `run_logger` it writes no file."""
    refuse_unknown(arguments, LIGHTNING, "The Trainer")
    settings: dict[str, Any] = DEFAULTS | built(arguments)
    if isinstance(strategy := settings.get("strategy"), str) and "spawn" in strategy:
        raise ProblemError(FORKS)
    if settings["max_epochs"] not in (-1, None) and settings.get("limit_train_batches") is None:
        raise ProblemError("Training is one endless epoch, so limit max_steps and not max_epochs.")
    if settings["accelerator"] == "cpu":
        settings.setdefault("devices", 1)
    callbacks = settings["callbacks"] = _callbacks(settings, run_logger is not None)
    if settings.get("enable_checkpointing") is None:
        settings["enable_checkpointing"] = any(isinstance(each, Checkpoint) for each in callbacks)
    if run_logger is not None:
        run_logger.enabled = settings.get("logger") is not False
        settings["logger"] = [run_logger, *listed(settings.get("logger"))]
    settings.setdefault("logger", False)
    plugins = settings["plugins"] = listed(settings.get("plugins"))
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(SafeFiles())
    try:
        plugins += slurm.environment(settings)
        trainer = L.Trainer(**settings)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise ProblemError(f"The Trainer refuses its options: {error}") from error
    if trainer.strategy.root_device.type == "mps" and settings["accelerator"] != "auto":
        raise ProblemError(f'{NO_FLOAT64}; use accelerator="cpu".')
    trainer._checkpoint_connector = slurm.NamedCheckpointsOnly(trainer)
    return trainer
