"""`solve` and `load`."""

import signal
import time
from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.loggers import Logger

from mfot_lightning import storage
from mfot_lightning.api import folders, recipes, runs, shipped, trainers
from mfot_lightning.callbacks.progress import say
from mfot_lightning.errors import CheckpointError, ProblemError
from mfot_lightning.problem import Problem, checks
from mfot_lightning.reference import solve_reference
from mfot_lightning.solution import Solution


def _require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"problem must be a Problem; got {problem!r:.80}. Build one with mfot.Problem(...), "
            "or read a YAML file with mfot.read_problem(path)."
        )


def _recipe(method: str | Path, resume: Path | None) -> recipes.Config:
    known = [*shipped.names("methods"), "reference", *shipped.names("paper")]
    if method not in known and not (isinstance(method, str | Path) and Path(method).is_file()):
        raise ProblemError(
            f"There is no method {method!r:.80}.{checks.suggestion(method, known)} Use one of "
            f"{', '.join(known)}, or the path of a recipe."
        )
    recipe = recipes.read(method, recipes.KEYS)
    if resume is not None:
        recipe = recipes.resumed(storage.read(resume), recipe)
    return recipes.completed(recipe)


def _build(problem: Problem, recipe: recipes.Config, options: Mapping[str, Any]) -> list[Any]:
    """The module and the data module, each with the options that it has a name for."""
    classes = recipes.classes_of(recipe)
    names = {key: recipes.option_names(cls) for key, cls in classes.items()}
    owner = f'The "{classes["model"].method}" method'
    recipes.refuse_unknown(options, names["model"] + names["data"], owner)
    built = []
    for key, cls in classes.items():
        own = {name: value for name, value in options.items() if name in names[key]}
        built.append(cls(problem, seed=recipe["seed"], **recipe[key]["init_args"] | own))
    return built


def _conclude(
    solution: Solution, folder: Path | None, report: bool, loggers: Iterable[Logger] = ()
) -> Solution:
    """Write and print what was asked for. Neither a full disk nor Ctrl-C loses the solution."""
    try:
        if folder is not None:
            try:
                folders.write_solution(solution, folder)
                folders.write_results(solution, solution.report(), folder, loggers)
            except CheckpointError as error:
                say(f"{error} The solution is returned all the same.")
        if report:
            print(solution.report())
    except KeyboardInterrupt:
        say("Interrupted after training. The solution is returned without its report.")
    return solution


@torch.inference_mode(False)
@torch.enable_grad()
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
    trainer: Mapping[str, Any] | None = None,
    callbacks: Iterable[L.Callback] = (),
    **options: Any,
) -> Solution:
    """Solve a problem, and return the best solution found.

    If training diverges or Ctrl-C is pressed, it says so and still returns that solution.

    Args:
        problem: what to solve.
        method: "direct", "dgm", "admm" or "reference"; or a recipe, by a shipped name such as
            "paper/direct" or by the path of a YAML file.
        seed: the seed of the weights and the batches; by default 0, or a resumed run's own.
        max_steps: stop at this iteration, even if the method has not settled.
        max_seconds: stop after the iteration in which this time runs out.
        folder: where to write checkpoints, TensorBoard's log, the report and the figures.
        progress: show a progress bar.
        report: print the report at the end.
        resume: a training checkpoint, or a run's folder, to continue from.
        trainer: arguments for Lightning's Trainer.
        callbacks: further callbacks. One of this package's replaces the default of its class.
        options: arguments of the method's module or data module, or of the reference solver.
    """
    _require_problem(problem)
    folder = None if folder is None else Path(folder).expanduser()
    resume = None if resume is None else folders.resume_point(resume)
    if folder is not None:
        folders.require_free(folder, resume)
    if method == "reference":
        if (max_steps, max_seconds, resume) != (None, None, None) or trainer or callbacks:
            raise ProblemError(
                "The reference method does not train; leave out max_steps, max_seconds, resume, "
                "trainer and callbacks."
            )
        start = time.perf_counter()
        solution = solve_reference(problem, **options)
        solution.info["seconds"] = time.perf_counter() - start
        return _conclude(solution, folder, report)

    recipe = _recipe(method, resume)
    recipe["seed"] = checks.count(recipe["seed"] if seed is None else seed, "seed", 0)
    if not isinstance(trainer, Mapping | None):
        raise ProblemError('trainer must be a dictionary of arguments, such as {"devices": 2}.')
    arguments = recipe["trainer"] | {"enable_progress_bar": progress} | dict(trainer or {})
    given = (trainer or {}).get("callbacks"), callbacks
    arguments["callbacks"] = recipes.callbacks_of(recipe) + [
        callback for each in given for callback in trainers.listed(each)
    ]
    if max_steps is not None:
        arguments["max_steps"] = checks.count(max_steps, "max_steps", 0)
    if max_seconds is not None:
        seconds = checks.number(max_seconds, "max_seconds", 0, strict=True)
        arguments["max_time"] = timedelta(seconds=min(seconds, 1e9))

    with trainers.quiet(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe["seed"] % 2**63)  # for users' own functions
        module, data = _build(problem, recipe, options)
        fitter = trainers.make_trainer(arguments, folders.RunLogger(folder) if folder else None)
        run = runs.train(module, data, fitter, resume)
        if run.stopped_by is None:
            report = report and fitter.is_global_zero
            return _conclude(run.solution, run.folder, report, fitter.loggers)
    if fitter.is_global_zero:
        advice = f" To continue, pass resume={str(run.checkpoint)!r}." if run.checkpoint else ""
        say(f"Stopped by {run.stopped_by.name} at step {module.iteration}.{advice}")
    if run.stopped_by == signal.SIGTERM:  # it was meant for the whole program
        signal.raise_signal(signal.SIGTERM)
    return run.solution


def load(path: str | Path, trust: bool = False, problem: Problem | None = None) -> Solution:
    """Open a saved solution, a training checkpoint, or a run's folder.

    Args:
        path: a local file or folder.
        trust: let the file import the code that it names. Without this, it runs none.
        problem: the problem that was solved, in place of the one in the file.
    """
    if problem is not None:
        _require_problem(problem)
    checkpoint = storage.read(folders.checkpoint_in(path))
    with torch.inference_mode(False):
        return storage.unpack(checkpoint[storage.KEY], checks.flag(trust, "trust"), problem)
