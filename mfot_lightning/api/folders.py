"""A run's folder: choosing it, logging to it, and the results that end up in it."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from mfot_lightning.callbacks.checkpoints import LAST
from mfot_lightning.callbacks.monitors import write_figures
from mfot_lightning.errors import CheckpointError
from mfot_lightning.evaluation.report import Report
from mfot_lightning.io import ownership
from mfot_lightning.io.console import notify
from mfot_lightning.io.writing import make_folder
from mfot_lightning.solution import Solution
from mfot_lightning.storage import checkpoints

SOLUTION, REPORT, CONFIG = "solution.ckpt", "report.json", "config.yaml"
RESUMED_CONFIG, _LOGS = "resumed.yaml", "lightning_logs"


def _last(path: str | Path, folder: Path | None = None, root: Any = None) -> Path | None:
    """The path, or for "last" the latest run with a checkpoint: in `folder`, or under `root`."""
    if str(path) != "last" or Path(path).exists():
        return Path(path).expanduser()
    runs = [folder] if folder else Path(root or "", _LOGS).glob("version_*")
    saved = [run for run in runs if (run / LAST).is_file()]
    return max(saved, key=lambda run: (run / LAST).stat().st_mtime_ns, default=None)


def checkpoint_in(given: str | Path) -> Path:
    """The file itself, or the latest solution in a run's folder."""
    if (path := _last(given)) is None:
        raise CheckpointError(f"There is no last run in {_LOGS}. Give a run's folder or a file.")
    if not path.is_dir():
        return path
    for name in (SOLUTION, LAST):
        if (path / name).is_file():
            return path / name
    raise CheckpointError(
        f"{path} holds neither {SOLUTION} nor {LAST}. Give one run's folder, such as "
        "lightning_logs/version_0, or a .ckpt file."
    )


def resume_point(given: str | Path | None, folder: Path | None, root: Any) -> Path | None:
    """The file itself, or the training checkpoint in a run's folder."""
    path = None if given is None else _last(given, folder, root)
    if path is not None:
        path = path.absolute() / LAST if path.is_dir() else path.absolute()
    elif given is not None:  # as in Lightning, so that one command both starts and resumes a job
        notify("There is no last checkpoint, so this is a new run.")
    return path


def require_free(folder: Path | None, resume: Path | None) -> None:
    """Refuse to write over a run, except to continue it."""
    own = resume and folder_of(resume)
    taken = folder and ((folder / LAST).exists() or (folder / SOLUTION).exists())
    if folder and taken and (own is None or own.resolve() != folder.resolve()):
        raise CheckpointError(
            f"{folder} already holds a run. Choose another folder, delete this one, or resume "
            f"from {folder / LAST}."
        )


def folder_of(checkpoint: Path) -> Path | None:
    """The folder of the run that wrote this file, if it is still there."""
    checkpoint = checkpoint.absolute()
    folder = checkpoint.parent.parent if checkpoint.parent.name == LAST.parent.name else None
    return checkpoint.parent if checkpoint.name == SOLUTION else folder


def new_folder(root: str | Path | None = None) -> Path:
    """The next lightning_logs/version_N, made at once so that two runs cannot both take it."""
    logs = Path(root or "", _LOGS)
    numbers = (path.name.removeprefix("version_") for path in logs.glob("version_*"))
    first = 1 + max((int(number) for number in numbers if number.isdecimal()), default=-1)
    candidates = (logs / f"version_{number}" for number in itertools.count(first))
    return next(folder for folder in candidates if make_folder(folder, exclusive=True))


class RunLogger(TensorBoardLogger):
    """Logs to `folder`, or to a new one under `root`. A full disk ends the log and not the run."""

    def __init__(self, folder: Path | None, root: str | Path | None = None) -> None:
        super().__init__(folder or root or ".", name="", version="", default_hp_metric=False)
        self.enabled, self._given, self._root = True, folder, root
        self._folder: Path | None = None

    @property
    def log_dir(self) -> str:
        if self._folder is None and getattr(rank_zero_only, "rank", 0) == 0:
            self._folder = self._given or new_folder(self._root)
            make_folder(self._folder)
            ownership.claim(self._folder)
        return str(self._folder)

    @property
    def experiment(self) -> Any:
        return super().experiment if self.enabled else None

    def _attempt(self, action: Any, *arguments: Any) -> None:
        try:
            if self.enabled:
                action(*arguments)
        except (OSError, ValueError) as error:
            if not isinstance(cause := error.__cause__ or error, OSError):
                raise
            self.enabled = False
            notify(f"TensorBoard's log in {self.log_dir} ends here: {cause}.")

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._attempt(super().log_metrics, metrics, step)

    def save(self) -> None:
        self._attempt(super().save)

    def finalize(self, status: str) -> None:
        self._attempt(super().finalize, status)


def _json_safe(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_solution(solution: Solution, folder: Path) -> None:
    entry = checkpoints.pack(solution)
    ownership.claim(folder)
    checkpoints.write({checkpoints.KEY: entry}, folder / SOLUTION)
    if note := checkpoints.left_out(entry, folder / SOLUTION):
        notify(note)


def write_results(
    solution: Solution, report: Mapping[str, Any], folder: Path, loggers: Iterable[Logger] = ()
) -> bool:
    """Write report.json, with null for NaN, and log it. Says whether there are figures too."""
    text = json.dumps(_json_safe(report), indent=2, allow_nan=False)
    ownership.write_bytes(folder, REPORT, f"{text}\n".encode())
    tagged = {f"eval/{key}": value for key, value in Report(report).numbers().items()}
    for logger in loggers:
        logger.log_metrics(tagged, solution.info.get("steps", 0))
    drawn = write_figures(solution, folder, loggers)
    for logger in loggers:
        logger.finalize("success")
    return drawn
