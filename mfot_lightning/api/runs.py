"""One run of one method, trained or not, and each way in which it can end."""

import itertools
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning as L
import torch
import torch.distributed as dist
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from mfot_lightning import checks
from mfot_lightning.api import folders, recipes, trainers, watching
from mfot_lightning.callbacks import Checkpoints, Interruptions
from mfot_lightning.callbacks.interruptions import Aborted
from mfot_lightning.data.stream import StreamDataModule
from mfot_lightning.errors import MFOTError, NonFiniteLossError, ProblemError, warn
from mfot_lightning.evaluation import diagnosis
from mfot_lightning.io import ownership
from mfot_lightning.io.console import notify
from mfot_lightning.methods import resuming, trainer_rules
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.numerics import memory, modes
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem
from mfot_lightning.problem.snapshot_tables import warn_of_other_names
from mfot_lightning.solution import Solution, as_solution
from mfot_lightning.solvers import dispatch
from mfot_lightning.storage import checkpoints

#: Its `rank` decides whether Lightning's loggers write.
_RANKS: Any = rank_zero_only


class OutOfMemoryError(MFOTError, torch.OutOfMemoryError):
    """PyTorch's, with what to make smaller."""


@dataclass(frozen=True)
class Run:
    """How a method ended. Only the main process has a `folder` and a `checkpoint`.

    Attributes:
        checkpoint: the file to resume from, if one was written.
        saved: whether no attempt to write the final checkpoint failed.
        stopped_by: the signal that ended the run.
    """

    solution: Solution
    folder: Path | None
    is_main: bool = True
    loggers: Sequence[Logger] = ()
    checkpoint: Path | None = None
    saved: bool = True
    diverged: bool = False
    stopped_by: signal.Signals | None = None


def is_watched(method: str) -> bool:
    """Whether this name is that of a solver which shows progress and can be stopped."""
    return all(each.is_watched for each in dispatch.family(method).values())


def solving(
    problem: Problem,
    method: str,
    folder: Path | None,
    seconds: float | None,
    progress: bool,
    start: Solution | None = None,
    **options: Any,
) -> Run:
    """By a method that needs no training. `seconds` and `progress` are for one that is watched."""
    warn_of_other_names(problem.laws)
    for text in diagnosis.odd_rows(problem):
        warn(text)
    began = time.perf_counter()
    watcher = watching.solver(method, seconds, progress) if is_watched(method) else nullcontext()
    with watcher as signals:
        solution = as_solution(dispatch.solve(problem, method, start_from=start, **options))
    solution.info["seconds"] = time.perf_counter() - began
    stopped_by = None if signals is None else signals.received
    if stopped_by and folder:  # there is no checkpoint that would hold it
        folders.write_solution(solution, folder)
    return Run(solution, folder, stopped_by=stopped_by)


class _ClearResults(L.Callback):
    """A new checkpoint in a run's folder makes the results there stale."""

    def __init__(self, logger: folders.RunLogger) -> None:
        self.logger = logger

    def on_save_checkpoint(self, trainer: L.Trainer, *_: Any) -> None:  # type: ignore[override]
        if trainer.is_global_zero and trainer.state.status == "running":
            folder = Path(self.logger.log_dir)
            for path in (folder / folders.SOLUTION, ownership.place(folder, folders.REPORT)):
                path.unlink(missing_ok=True)


@contextmanager
def _plain_failures(
    trainer: L.Trainer, module: MethodModule, data: StreamDataModule
) -> Iterator[None]:
    """Undo what Lightning makes of an early Ctrl-C, and explain failures that it leaves bare."""
    handler, hook = signal.getsignal(signal.SIGINT), threading.excepthook

    def unless_the_log_failed(failure: Any) -> None:  # which `RunLogger` reports
        in_log = type(failure.thread).__module__.startswith("tensorboard.")
        if not (in_log and isinstance(failure.exc_value, OSError)):
            hook(failure)

    threading.excepthook = unless_the_log_failed
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise Aborted from None
    except MisconfigurationException as error:
        raise ProblemError(f"The Trainer refuses its options: {error}") from error
    except RuntimeError as error:
        if memory.has_run_out(error):
            _, job, remedy = module.memory_needed(data)
            raise OutOfMemoryError(
                f"Training ran out of memory on {trainer.strategy.root_device}, with "
                f"{job or 'these sizes'}. Use {remedy or 'smaller ones'}. ({error!s:.120})"
            ) from error
        if trainer.world_size > 1 and (isinstance(error, dist.DistError) or "gloo" in str(error)):
            raise MFOTError(
                f"Process {trainer.global_rank} lost contact with another, which may have been "
                f"killed ({error!s:.200}). Resume from the run's checkpoints/last.ckpt."
            ) from error
        raise
    finally:
        threading.excepthook = hook


def _check(module: MethodModule, data: StreamDataModule, trainer: Any, resume: Path | None) -> None:
    """Refuse what can be refused before a folder is made or another process is started."""
    trainer_rules.check(trainer, in_new_process=False)
    later = (type(module)(leg, **module.options) for leg in module.whole.legs[1:])
    for each in itertools.chain([module], later):
        each.check_data(data)
    trainer_rules.check_before_training(trainer, module)
    if resume is not None:
        checkpoint = checkpoints.read(resume)
        resuming.check(module, checkpoint, trainer.precision)
        with checkpoints.restoring():
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(checkpoint["state_dict"])


def _fit(
    module: MethodModule, data: StreamDataModule, trainer: L.Trainer, resume: Path | None
) -> Run:
    callbacks: list[L.Callback] = trainer.callbacks  # type: ignore[attr-defined]
    logger = trainer.logger if isinstance(trainer.logger, folders.RunLogger) else None
    if logger is not None:
        logger.hparams = module.options | data.options
        callbacks.append(_ClearResults(logger))
    module.watcher = watching.of_trainer(trainer)
    failure, stopped_by, first = None, None, module.total_iterations
    try:
        with (
            _plain_failures(trainer, module, data),
            modes.threads_for(module.work(data), trainer.num_devices),
        ):
            trainer.fit(module, datamodule=data, ckpt_path=resume)
        stopped_by = next(each.received for each in callbacks if isinstance(each, Interruptions))
    except NonFiniteLossError as error:
        if module.total_iterations == 0:
            raise
        failure = str(error)
    except Aborted:
        if module.total_iterations == 0:
            raise KeyboardInterrupt from None
        stopped_by = signal.SIGINT

    solution, is_main = module.solution(), trainer.is_global_zero
    if failure is not None:
        solution.info["reason"] = f"Training diverged. {failure}"
        if is_main:
            notify(f"{solution.info['reason']} The best solution before that is kept.")
    elif stopped_by is not None:
        solution.info["interrupted"] = True
    elif resume is not None and is_main and module.total_iterations == first:
        why = "had finished" if module.finished else "has reached max_steps"
        notify(
            f"Nothing was trained: at step {module.total_iterations}, the checkpoint's run {why}."
        )
    writer = next((each for each in callbacks if isinstance(each, Checkpoints)), None)
    return Run(
        solution=solution,
        is_main=is_main,
        loggers=trainer.loggers,
        folder=Path(logger.log_dir) if logger is not None and is_main else None,
        checkpoint=writer.path if writer and writer.step is not None and is_main else None,
        saved=not (writer and writer.failed),
        diverged=failure is not None,
        stopped_by=stopped_by,
    )


@contextmanager
def training(
    problem: Problem,
    recipe: recipes.Config,
    logger: folders.RunLogger | None,
    resume: Path | None,
    note: str = "",
    start: Solution | None = None,
    shares_time: bool = False,
) -> Iterator[Run]:
    """Train by a completed recipe. Divergence and signals end the run without an error.

    Its loggers stay usable within the block. After it, the process is as it was. The `note` is
    said first, if there is a progress bar. Legs share a limit on the time if the run `shares_time`
    or has no folder. Otherwise each is finished in turn, so that resuming loses nothing.
    """
    seed, rank = checks.count(recipe["seed"], "seed", 0), _RANKS.rank
    with trainers.quiet(), computing(gradients=True), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)  # for users' own functions
        classes = recipes.classes_of(recipe).items()
        module, data = (cls(problem, seed=seed, **recipe[key]["init_args"]) for key, cls in classes)
        if start is not None:
            module.start_from(start)
        trainer = trainers.make_trainer(recipe["trainer"], logger)
        _check(module, data, trainer, resume)
        if resume is None and (shares_time or logger is None):
            module.time_left = watching.time_left(trainer)
        if note and trainer.is_global_zero and trainer.progress_bar_callback:
            notify(note)
        try:
            _RANKS.rank = trainer.global_rank  # and not a sweep's RANK or SLURM_PROCID
            yield _fit(module, data, trainer, resume)
        finally:
            _RANKS.rank = rank if trainer.world_size == 1 else trainer.global_rank
