"""`solve` and `load`."""

import signal
from collections.abc import Iterable, Mapping
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import lightning as L

from mfot_lightning import checks, methods
from mfot_lightning.api import auto, folders, recipes, runs, shipped
from mfot_lightning.api.parsing import listed
from mfot_lightning.errors import (
    CheckpointError,
    ProblemError,
    each_warning_once,
    refuse_unknown,
    suggestion,
)
from mfot_lightning.io.console import notify, show
from mfot_lightning.methods import TRAINED
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem
from mfot_lightning.solution import Solution
from mfot_lightning.solvers import dispatch
from mfot_lightning.storage import checkpoints


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"problem must be a Problem; got {problem!r:.80}. Build one with mfot.Problem(...), "
            "or read a YAML file with mfot.read_problem(path)."
        )


def opened_start(given: Any, problem: Problem, resume: Any, trust: bool = False) -> Solution | None:
    """The solution that `start_from` stands for, if it can start this problem."""
    if given is None:
        return None
    if resume is not None:
        raise ProblemError("start_from begins a new run, so it cannot resume one. Leave one out.")
    if not isinstance(given, Solution | str | PathLike):
        raise ProblemError(
            f"start_from must be a Solution, or the path of one or of a run; got {given!r:.80}."
        )
    try:
        start = given if isinstance(given, Solution) else load(Path(given), trust)
    except CheckpointError as error:
        raise CheckpointError(f"mfot.load could not open start_from. {error}") from error
    earlier = start.problem
    if earlier.dim != problem.dim:
        raise ProblemError(
            f"start_from solves a problem of dimension {earlier.dim}, and this one has dimension "
            f"{problem.dim}. Start from a solution in the same coordinates, or leave it out."
        )
    if len(earlier.legs) != len(problem.legs):
        raise ProblemError(
            f"start_from has {len(earlier.snapshots)} snapshots, and this problem has "
            f"{len(problem.snapshots)}. Start from a solution with as many, or leave it out."
        )
    return start


def _recipe(method: str | Path, resume: Path | None, options: Mapping[str, Any]) -> recipes.Config:
    """The completed recipe, with each option given to the class that has a name for it."""
    families = dict.fromkeys(name.partition("/")[0] for name in methods.table())
    known = [*families, *shipped.names("methods", "paper")]
    is_path = isinstance(method, str | Path) and (
        Path(method).is_file() or shipped.method_called(method)
    )
    if method not in known and not is_path:
        raise ProblemError(
            f"There is no method {method!r:.80}.{suggestion(method, known)} Use one of "
            f"{', '.join(known)}, or the path of a recipe."
        )
    given = recipes.checked(*shipped.read(method), recipes.KEYS)
    recipe = recipes.completed(given, None if resume is None else checkpoints.read(resume))
    if recipe.get("auto") and options:
        raise ProblemError(
            f"{recipes.NO_OPTIONS} Leave out {', '.join(options)}, or name a method."
        )
    classes = recipes.classes_of(recipe)
    names = {key: recipes.option_names(cls) for key, cls in classes.items()}
    if options:
        refuse_unknown(
            options, names["model"] + names["data"], f'The "{classes["model"].method}" method'
        )
    for key in classes:
        recipe[key]["init_args"] |= {name: options[name] for name in names[key] if name in options}
    return recipe


def _conclude(run: runs.Run, report: bool, progress: bool) -> Solution:
    """Write and print what was asked for. Neither a full disk nor Ctrl-C loses the solution."""
    solution, folder = run.solution, run.folder
    try:
        if folder is not None:
            try:
                folders.write_solution(solution, folder)
                folders.write_results(
                    solution, solution.report(progress=progress), folder, run.loggers
                )
            except CheckpointError as error:
                notify(f"{error} The solution is returned all the same.")
        if report and run.is_main:
            show(solution.report(progress=progress))
    except KeyboardInterrupt:
        notify("Interrupted after training. The solution is returned without its report.")
    return solution


def _after_signal(run: runs.Run) -> Solution:
    if run.is_main and run.stopped_by:
        steps = run.solution.info.get("steps", 0)
        advice = f" To continue, pass resume={str(run.checkpoint)!r}." if run.checkpoint else ""
        notify(f"Stopped by {run.stopped_by.name} at step {steps}.{advice}")
    if run.stopped_by == signal.SIGTERM:  # it was meant for the whole program
        signal.raise_signal(signal.SIGTERM)
    return run.solution


@each_warning_once()
def solve(
    problem: Problem,
    method: str | Path = "direct",
    *,
    seed: int | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    folder: str | Path | None = None,
    progress: bool = True,
    report: bool = False,
    resume: str | Path | None = None,
    start_from: Solution | str | Path | None = None,
    trainer: Mapping[str, Any] | None = None,
    callbacks: Iterable[L.Callback] = (),
    **options: Any,
) -> Solution:
    """Solve a problem, and return the best solution found.

    If training diverges or Ctrl-C is pressed, it says so and still returns that solution.

    It seeks the feedback control v(t, x) that makes the population arrive at the least cost:

        minimise E ∫₀ᵀ f(t, X, v, m) dt,   dX = b(t, X, v, m) dt + σ dW,   X(t) ~ m(t),

    where m(0) is the initial law, and m(T) is the target or else pays the terminal cost.

    Args:
        problem: what to solve.
        method: "direct", "dgm", "admm", "bridge", "grid" or "reference"; "auto" for the quickest
            that suits the problem; or a recipe, by a shipped name such as "paper/direct" or by the
            path of a YAML file.
        seed: the seed of the weights and the batches; by default 0, or a resumed run's own.
        max_steps: stop at this iteration, even if the method has not settled.
        max_seconds: stop after the iteration in which this time runs out.
        folder: where to write checkpoints, TensorBoard's log, the report and the figures.
        progress: show a progress bar.
        report: print the report at the end.
        resume: a training checkpoint, a run's folder or "last", to continue from.
        start_from: the solution of a nearby problem, by any method, or its file or folder. If a run
            that begins from it ends badly, the method runs again without it.
        trainer: arguments for Lightning's Trainer.
        callbacks: further callbacks. One of this package's replaces the default of its class.
        options: arguments of the method's module or data module, or of its solver.

    By default dX = v dt and f = |v|² / 2, so this crowd moves at the speed 2, and pays 2² / 2:

    >>> from mfot_lightning import Gaussian
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0))
    >>> solution = solve(problem, "dgm", progress=False)
    >>> round(solution.control(0.5, [[1.0]]).item(), 2), round(solution.report()["cost"], 2)
    (2.0, 2.0)
    """
    require_problem(problem)
    folder = None if folder is None else Path(folder).expanduser()
    if not isinstance(trainer, Mapping | None):
        raise ProblemError('trainer must be a dictionary of arguments, such as {"devices": 2}.')
    trainer = dict(trainer or {})
    if not isinstance(resume, str | PathLike | None):
        raise ProblemError(
            f"resume must be the path of a training checkpoint; got {resume!r:.80}. To begin from "
            "a solution, pass it as start_from."
        )
    start = opened_start(start_from, problem, resume)
    resume = folders.resume_point(resume, folder, trainer.get("default_root_dir"))
    folders.require_free(folder, resume)
    must_train = (max_steps, resume) != (None, None) or bool(trainer or callbacks)
    if max_seconds is not None:
        max_seconds = min(checks.number(max_seconds, "max_seconds", 0, strict=True), 1e9)
    if dispatch.family(method):
        is_watched = runs.is_watched(str(method))
        if must_train or not (is_watched or max_seconds is None):
            raise ProblemError(
                f"The {method} method does not train; leave out max_steps, "
                f"{'' if is_watched else 'max_seconds, '}resume, trainer and callbacks."
            )
        if start and not any(map(dispatch.takes_start, dispatch.family(method).values())):
            raise ProblemError(f"The {method} method needs no start; leave out start_from.")
        run = runs.solving(problem, str(method), folder, max_seconds, progress, start, **options)
        return _after_signal(run) if run.stopped_by else _conclude(run, report, progress)
    recipe = _recipe(method, resume, options)
    recipe["seed"] = recipe["seed"] if seed is None else seed
    given = recipe["trainer"].get("callbacks"), trainer.get("callbacks"), callbacks
    arguments = recipe["trainer"] = recipe["trainer"] | {"enable_progress_bar": progress} | trainer
    arguments["callbacks"] = [callback for each in given for callback in listed(each)]
    if max_steps is not None:
        arguments["max_steps"] = checks.count(max_steps, "max_steps", 0)
    if max_seconds is not None:
        arguments["max_time"] = timedelta(seconds=max_seconds)

    logger = None if folder is None else folders.RunLogger(folder)
    with auto.training(problem, recipe, logger, resume, must_train, start=start) as run:
        if run.stopped_by is None:
            return _conclude(run, report, progress)
    return _after_signal(run)


def load(path: str | Path, trust: bool = False, problem: Problem | None = None) -> Solution:
    """Open a saved solution, a training checkpoint, or a run's folder.

    Args:
        path: a local file or folder.
        trust: let the file import the code that it names. Without this, it runs none.
        problem: the problem that was solved, in place of the one in the file.

    The control that goes 2 units in unit time is still 2 after it has been saved and opened:

    >>> from tempfile import TemporaryDirectory
    >>> from mfot_lightning import Gaussian
    >>> exact = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)), "reference")
    >>> with TemporaryDirectory() as folder:
    ...     exact.save(f"{folder}/exact.ckpt")
    ...     opened = load(f"{folder}/exact.ckpt")
    >>> round(opened.control(0.5, [[1.0]]).item(), 3)
    2.0
    """
    if problem is not None:
        require_problem(problem)
    entry = checkpoints.read(folders.checkpoint_in(path))[checkpoints.KEY]
    trust = checks.flag(trust, "trust")
    advice = next((each.advice for each in dispatch.family(entry["method"]).values()), "")
    if method := TRAINED.get(entry["method"]):
        method.load("policy")  # which makes its kind known
        advice = method.advice
    with computing(gradients=True):
        problem = problem or checkpoints.problem_of(entry, trust)
        return Solution(problem, *checkpoints.unpack(entry, problem), advice)
