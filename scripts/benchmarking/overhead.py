"""The same iterations under Lightning and in a bare loop."""

import tempfile
import time
from pathlib import Path
from typing import Any

import lightning as L

from benchmarking.isolation import peak_megabytes
from benchmarking.problems import make_problem
from mfot_lightning import Problem
from mfot_lightning.api import folders, parsing, recipes, runs
from mfot_lightning.numerics import sampling
from mfot_lightning.reference import find_reference

#: No early end, and none of the direct method's warm start, whose steps are not its usual ones.
_OPTIONS = {"direct": {"warm_start": 0}, "dgm": {"tolerance": 0}, "admm": {}}


class _Span(L.Callback):
    def on_train_start(self, *_: Any) -> None:
        self.start = time.perf_counter()

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.seconds, self.module = time.perf_counter() - self.start, pl_module


def _job(name: str, method: str, seed: int) -> tuple[Problem, recipes.Config]:
    problem = make_problem(name)
    find_reference(problem)  # `Evaluation` would do this once, whatever the number of steps
    model = {"class_path": method, "init_args": _OPTIONS[method]}
    return problem, recipes.completed({"model": model, "seed": seed})


def _result(module: Any, seconds: float) -> dict[str, float]:
    return {
        "seconds": seconds / module.iteration,
        "megabytes": peak_megabytes(),
        "checksum": sum(p.double().abs().sum().item() for p in module.policy.parameters()),
    }


def with_lightning(name: str, method: str, seed: int, steps: int) -> dict[str, float]:
    """As `mfot fit` trains: a progress bar, TensorBoard, checkpoints and evaluation."""
    (problem, recipe), span = _job(name, method, seed), _Span()
    recipe["trainer"]["max_steps"] = steps
    recipe["trainer"]["callbacks"].append(span)
    with (
        tempfile.TemporaryDirectory() as folder,
        runs.training(problem, recipe, folders.RunLogger(Path(folder)), None),
    ):
        return _result(span.module, span.seconds)


def bare(name: str, method: str, seed: int, steps: int) -> dict[str, float]:
    """No Trainer, no logging and plain optimisers. The checksum shows that nothing else differs."""
    problem, recipe = _job(name, method, seed)
    classes = recipes.classes_of(recipe).items()
    module, data = (cls(problem, seed=seed, **recipe[key]["init_args"]) for key, cls in classes)
    annealers, optimisers = (
        parsing.built(recipe["trainer"])["callbacks"],
        module.configure_optimizers(),
    )
    for optimiser in parsing.listed(optimisers):
        optimiser.optimizer = optimiser  # as on Lightning's wrapper, which modules reach through
    module.optimizers = lambda **_: optimisers
    start = time.perf_counter()
    while module.iteration < steps and not module.finished:
        module.iterate(data.draw(module, sampling.generator(seed, module.iteration)))
        module.iteration += 1
        for annealer in annealers:
            annealer.on_train_batch_end(None, module)
    return _result(module, time.perf_counter() - start)
