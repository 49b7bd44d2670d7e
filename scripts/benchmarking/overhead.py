"""The same iterations under Lightning and in a bare loop."""

import tempfile
import time
from pathlib import Path
from typing import Any

import lightning as L

from benchmarking.isolation import peak_megabytes
from benchmarking.problems import make_problem
from mfot_lightning.api import folders, recipes, runs, trainers
from mfot_lightning.numerics import sampling
from mfot_lightning.reference import find_reference

_LOG_EVERY = 50
#: No early end, and none of the direct method's warm start, whose steps are not its usual ones.
_OPTIONS = {"direct": {"warm_start": 0}, "dgm": {"tolerance": 0}, "admm": {}}


class _Span(L.Callback):
    def on_train_start(self, *_: Any) -> None:
        self.start = time.perf_counter()

    def on_train_end(self, *_: Any) -> None:
        self.seconds = time.perf_counter() - self.start


def _parts(name: str, method: str, seed: int) -> tuple[Any, Any, list[Any]]:
    problem, recipe = make_problem(name), recipes.completed(recipes.read(method, recipes.KEYS))
    find_reference(problem)  # `Evaluation` would do this once, whatever the number of steps
    classes = recipes.classes_of(recipe)
    module = classes["model"](problem, seed=seed, **recipe["model"]["init_args"] | _OPTIONS[method])
    data = classes["data"](problem, seed=seed, **recipe["data"]["init_args"])
    return module, data, recipes.callbacks_of(recipe)


def _result(module: Any, seconds: float) -> dict[str, float]:
    return {
        "seconds": seconds / module.iteration,
        "megabytes": peak_megabytes(),
        "checksum": sum(p.double().abs().sum().item() for p in module.policy.parameters()),
    }


def with_lightning(name: str, method: str, seed: int, steps: int) -> dict[str, float]:
    """As `mfot fit` trains: a progress bar, TensorBoard, checkpoints and evaluation."""
    (module, data, callbacks), span = _parts(name, method, seed), _Span()
    arguments = {"max_steps": steps, "log_every_n_steps": _LOG_EVERY}
    arguments["callbacks"] = [*callbacks, span]
    with tempfile.TemporaryDirectory() as folder, trainers.quiet():
        trainer = trainers.make_trainer(arguments, folders.RunLogger(Path(folder)))
        runs.train(module, data, trainer, None)
    return _result(module, span.seconds)


def bare(name: str, method: str, seed: int, steps: int) -> dict[str, float]:
    """No Trainer, no logging and plain optimisers. The checksum shows that nothing else differs."""
    module, data, annealers = _parts(name, method, seed)
    optimisers = module.configure_optimizers()
    for optimiser in trainers.listed(optimisers):
        optimiser.optimizer = optimiser  # as on Lightning's wrapper, which modules reach through
    module.optimizers = lambda: optimisers
    module._log_interval = _LOG_EVERY  # DeepADMM works out some figures only for the log
    start = time.perf_counter()
    while module.iteration < steps and not module.finished:
        module.iterate(data.draw(module, sampling.generator(seed, module.iteration)))
        module.iteration += 1
        for annealer in annealers:
            annealer.on_train_batch_end(None, module)
    return _result(module, time.perf_counter() - start)
