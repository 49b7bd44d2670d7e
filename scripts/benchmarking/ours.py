"""This library as a contender, through `solve` as a user calls it."""

import math
import statistics
import time
from itertools import pairwise
from typing import Any

import lightning as L
import torch

import mfot_lightning as mfot
from benchmarking.accuracy import Stopwatch, Truth
from benchmarking.isolation import peak_megabytes
from benchmarking.problems import make_problem
from mfot_lightning.evaluation.outcome import simulate, standard_error

_COST_STEPS = 128


class _Timed(L.Callback):
    def __init__(self, watch: Stopwatch) -> None:
        self.watch = watch

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        if self.watch.should_stop(lambda: pl_module.solution().control):
            trainer.should_stop = True


class _Laps(L.Callback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(time.perf_counter())


def _solve(
    problem: mfot.Problem, recipe: str, seed: int, watch: Stopwatch
) -> tuple[mfot.Solution, dict[str, Any]]:
    solution = mfot.solve(problem, recipe, seed=seed, progress=False, callbacks=[_Timed(watch)])
    result = watch.result(lambda: solution.control, solution.info["steps"])
    return solution, result | {key: solution.info.get(key) for key in ("finished", "reason")}


def race(
    name: str, truth: Truth, seed: int, cap: float, recipe: str, goal: float | None = None
) -> dict[str, Any]:
    """Train to the goal, the cap or the method's own end. Building the networks is timed too."""
    problem = make_problem(name)
    return _solve(problem, recipe, seed, Stopwatch(truth, cap, goal))[1]


def settle(
    name: str, truth: Truth, seed: int, cap: float, method: str, agents: int
) -> dict[str, Any]:
    """Train unwatched, and simulate the cost once the time and the memory have been read."""
    problem = make_problem(name)
    solution, result = _solve(problem, method, seed, Stopwatch(truth, cap, growth=math.inf))
    with torch.no_grad():
        costs = simulate(solution, agents, _COST_STEPS, seed).path_costs / truth.cost
    return result | {"cost_error": abs(costs.mean().item() - 1), "stderr": standard_error(costs)}


def step_cost(name: str, method: str, seed: int, steps: int, **options: Any) -> dict[str, float]:
    """The median seconds of `steps` steps after the first, and the memory before and at most."""
    problem, laps, before = make_problem(name), _Laps(), peak_megabytes()
    options |= {"seed": seed, "max_steps": steps + 1, "progress": False, "callbacks": [laps]}
    mfot.solve(problem, method, **options)
    seconds = statistics.median(end - start for start, end in pairwise(laps.times))
    return {"seconds": seconds, "megabytes": peak_megabytes(), "megabytes_before": before}
