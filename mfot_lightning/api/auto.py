"""The method "auto": the quickest that suits a problem, and the next if its verdict is bad."""

import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from lightning.pytorch.callbacks import Timer

from mfot_lightning import methods
from mfot_lightning.api import attempts, folders, recipes, runs, shipped
from mfot_lightning.api.attempts import Attempt
from mfot_lightning.api.parsing import listed
from mfot_lightning.errors import NonFiniteLossError, NoOptimumError, UnsupportedProblemError
from mfot_lightning.evaluation import diagnosis
from mfot_lightning.io.console import notify
from mfot_lightning.methods import TRAINED
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem
from mfot_lightning.solution import Solution
from mfot_lightning.solvers.base import Offer
from mfot_lightning.storage import checkpoints

#: A solver that is not watched obeys no limit, so it is tried only if it takes under so long.
_AT_ONCE = 3.0


@computing(gradients=True)
def offers(
    problem: Problem, must_train: bool = False, watched_only: bool = False
) -> dict[str, Offer]:
    """Of the methods that suit every leg, each with its slowest leg's offer, the quickest first."""
    found = {}
    for name, method in methods.table().items():
        each = [offer for leg in problem.legs if (offer := method.offer(leg))]
        is_quick = not watched_only and sum(offer.seconds for offer in each) < _AT_ONCE
        may_run = name in TRAINED or (not must_train and (is_quick or runs.is_watched(name)))
        if may_run and len(each) == len(problem.legs) and not method.objection(problem):
            found[name] = max(each, key=lambda offer: offer.seconds)
    return dict(sorted(found.items(), key=lambda item: item[1].seconds))


def _time_left(recipe: recipes.Config, began: float) -> float | None:
    if (limit := recipe["trainer"].get("max_time")) is None:
        return None
    return max((Timer(limit).time_remaining() or 0) - (time.monotonic() - began), 1e-6)


def _recipe_for(
    name: str, recipe: recipes.Config, resume: Path | None, seconds: float | None
) -> recipes.Config:
    """The recipe with the time that is left, over the method's own if it left the choice open."""
    trainer = dict(recipe["trainer"])
    if seconds is not None:
        trainer["max_time"] = timedelta(seconds=seconds)
    if not recipe.get("auto"):
        return recipe | {"trainer": trainer}
    callbacks = listed(trainer.pop("callbacks", None))
    own = shipped.read(name)[0] | {"seed": recipe["seed"], "trainer": trainer}
    own = recipes.completed(own, None if resume is None else checkpoints.read(resume))
    own["trainer"]["callbacks"] = [*listed(own["trainer"].get("callbacks")), *callbacks]
    return own


def _set_log_aside(folder: Path | None, name: str) -> None:
    """Make a method's curves a run of their own in TensorBoard."""
    for log in folder.glob("events.out.tfevents.*") if folder else ():
        with suppress(OSError):
            (log.parent / name).mkdir(exist_ok=True)
            log.rename(log.parent / name / log.name)


def _queue(
    problem: Problem,
    recipe: recipes.Config,
    resume: Path | None,
    must_train: bool,
    watched_only: bool,
) -> list[Attempt]:
    """The methods to try, from the checkpoint's on.

    If none could succeed there is only one, which trains, and so still comes as near as it can.
    """
    names = recipe.get("auto") or [recipes.classes_of(recipe)["model"].method]
    if isinstance(names, list):
        return [Attempt(name, Offer(0, "the recipe names it")) for name in names]
    is_hopeless = any(map(diagnosis.impossibility, problem.legs))
    found = offers(problem, True) if must_train or is_hopeless else {}
    if not (queue := list((found or offers(problem, must_train, watched_only)).items())):
        raise UnsupportedProblemError(
            f"No method that trains takes this problem. {methods.alternatives(problem)}"
        )
    if resume is not None:
        name, known = checkpoints.read(resume)[checkpoints.KEY]["method"], dict(queue)
        later = queue[[*known, name].index(name) + 1 :]
        queue = [(name, known.get(name, Offer(0, "the checkpoint is from it"))), *later]
    return [Attempt(*each) for each in (queue[:1] if is_hopeless else queue)]


def _chosen(
    problem: Problem,
    recipe: recipes.Config,
    logger: folders.RunLogger | None,
    resume: Path | None,
    queue: list[Attempt],
    stack: ExitStack,
) -> runs.Run:
    """The last run, with the first good solution or else the least bad. `stack` keeps it open."""
    began, progress = time.monotonic(), recipe["trainer"].get("enable_progress_bar") is not False
    story: list[str] = []
    tried: list[Solution] = []
    is_good, is_open = False, bool(recipe.get("auto"))
    while queue and not is_good:
        attempt, checkpoint, resume = queue.pop(0), resume, None
        name, offer, start = attempt.name, attempt.offer, attempt.start
        story.append(f'"{name}" was {"tried next" if story else "chosen"}, since {offer.why}.')
        try:
            if name in TRAINED:
                own = _recipe_for(name, recipe, checkpoint, _time_left(recipe, began))
                run = stack.enter_context(
                    runs.training(problem, own, logger, checkpoint, story[-1], start, is_open)
                )
            else:
                if progress and runs.is_watched(name):
                    notify(story[-1])
                folder = Path(logger.log_dir) if logger else None
                left = _time_left(recipe, began)
                run = runs.solving(problem, name, folder, left, progress, start, **offer.options)
        except (UnsupportedProblemError, NoOptimumError, NonFiniteLossError) as error:
            if not (queue or tried):
                raise
            story.append(str(error))
            continue
        tried.append(run.solution)
        info = run.solution.info
        has_ended = info["finished"] or ("reason" in info and "interrupted" not in info)
        if run.stopped_by or not has_ended or not (queue or tried[1:]):
            break  # a limit or a signal has ended it, or there is nothing to compare it with
        try:
            complaint = attempt.complaint(run.solution, progress)
        except KeyboardInterrupt:
            run = replace(run, stopped_by=signal.SIGINT)
            break
        if not (is_good := complaint is None) and queue:
            story.append(str(complaint))
            _set_log_aside(run.folder, name)
    if tried[1:] and not is_good and run.stopped_by is None:
        run = replace(run, solution=min(tried, key=lambda each: attempts.demerit(each, progress)))
        story.append(f'The solution of "{run.solution.method}" is the best of those.')
    run.solution.info["why"] = " ".join(story)
    return run


@contextmanager
def training(
    problem: Problem,
    recipe: recipes.Config,
    logger: folders.RunLogger | None,
    resume: Path | None,
    must_train: bool = True,
    watched_only: bool = False,
    start: Solution | None = None,
) -> Iterator[runs.Run]:
    """`runs.training`, in several tries if the recipe leaves the choice open, or there is a start.

    Unless it `must_train`, solvers are among them: those that are watched, and unless
    `watched_only` those that take a moment. Every rank trains the same weights, and so comes to
    the same verdicts.
    """
    with ExitStack() as stack:
        if recipe.get("auto") or start is not None:
            queue = _queue(problem, recipe, resume, must_train, watched_only)
            queue = attempts.with_start(queue, start)
            yield _chosen(problem, recipe, logger, resume, queue, stack)
        else:
            yield stack.enter_context(runs.training(problem, recipe, logger, resume))
