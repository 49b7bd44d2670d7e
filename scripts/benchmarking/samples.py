"""Contenders on problems whose ends are points. Each function is one contender's whole run."""

import math
import time
from pathlib import Path
from typing import Any

import ot
import torch
from torch import Tensor

import mfot_lightning as mfot
from benchmarking import datasets, peer_pot, peer_torchcfm
from benchmarking.accuracy import Control, Stopwatch, Truth
from benchmarking.isolation import peak_megabytes
from mfot_lightning.evaluation.outcome import simulate
from mfot_lightning.numerics import sampling

Result = dict[str, Any]
CONTENDERS = ("auto", "sinkhorn", *peer_torchcfm.VARIANTS)
#: Euler's steps over the horizon, and the most points of each side in an exact distance.
_STEPS, _EXACT = 200, 2000
#: The agents and the steps that give a cost to about 0.3%.
_COSTING = (2**14, 256)
#: The points of a shape. On fewer, the lattice's own error is 4%; exact transport takes no more.
_ON_A_LATTICE, _IN_EXACT_TRANSPORT = 20_000, 4096


def _train(name: str, problem: mfot.Problem, seed: int, watch: Stopwatch) -> tuple[Control, Any]:
    """The control, and Sinkhorn's plan."""
    if name == "auto":  # whose check that the population arrives is on the clock
        return mfot.solve(problem, "auto", seed=seed, progress=False).control, None
    if name == "sinkhorn":
        return peer_pot.solve(problem)
    return peer_torchcfm.trained_on_data(problem, seed, name, watch), None


def known(name: str, dim: int, truth: Truth, seed: int, cap: float) -> Result:
    """The control error on a rotated product, of which the contender sees only samples."""
    problem = datasets.sampled(datasets.product(dim))
    control = _train(name, problem, seed, watch := Stopwatch(truth, cap))[0]
    return watch.result(lambda: control, 0) | {"energy": 2 * truth.cost}


def _energy(x: Tensor, y: Tensor) -> float:
    def apart(a: Tensor, b: Tensor) -> float:
        total = sum(torch.cdist(some, b).sum().item() for some in a.split(1024))
        return total / (len(a) * (len(b) - (a is b)))

    return apart(x, y) - apart(x, x) / 2 - apart(y, y) / 2


@torch.no_grad()
def _moved(problem: mfot.Problem, control: Control, plan: Tensor | None) -> list[Tensor]:
    """The first snapshot's points at half of the horizon, and at its end."""
    x, rng, T = problem.initial.points, sampling.generator(0), problem.horizon
    sigma = problem.sigma[0, 0]
    if plan is not None:
        y = problem.target.points[torch.multinomial(plan, 1, generator=rng)[:, 0]]
        return [(x + y) / 2 + sigma * T**0.5 / 2 * sampling.normal(x.shape, rng), y]
    dt, kept = T / _STEPS, []
    for k in range(_STEPS):
        x = x + dt * control(k * dt, x) + sigma * dt**0.5 * sampling.normal(x.shape, rng)
        kept += [x] * (k + 1 in (_STEPS // 2, _STEPS))
    return kept


def cells(name: str, data: str, folder: Path, seed: int, cap: float) -> Result:
    problem, unseen = datasets.CELLS[data].read(folder)
    control, plan = _train(name, problem, seed, watch := Stopwatch(None, cap, growth=math.inf))
    found = {"seconds": watch.seconds, "megabytes": peak_megabytes()}
    middle, end = _moved(problem, control, plan)
    apart = torch.cdist(middle[:_EXACT], unseen[:_EXACT]).numpy()
    return found | {
        "target_energy": _energy(end, problem.target.points),
        "unseen_energy": _energy(middle, unseen),
        "unseen_w1": float(ot.emd2([], [], apart, numItermax=10**8)),
    }


def _reported(problem: mfot.Problem, seed: int) -> tuple[mfot.Solution, Result]:
    start = time.perf_counter()
    solution = mfot.solve(problem, "auto", seed=seed, progress=False)
    seconds, converged = time.perf_counter() - start, solution.report()["converged"]
    return solution, {
        "method": solution.method,
        "components": solution.info.get("components"),
        "seconds": seconds,
        "report_seconds": time.perf_counter() - start - seconds,
        "megabytes": peak_megabytes(),
        "converged": converged,
    }


def shape(name: str, sigma: float, ends: str, seed: int) -> Result:
    """The cost beside the reference's for the same ends: a lattice, or else exact transport."""
    problem = datasets.shape(name, sigma)
    if ends == "points":
        problem = datasets.sampled(problem, _ON_A_LATTICE if sigma else _IN_EXACT_TRANSPORT)
    solution, found = _reported(problem, seed)
    least = mfot.solve(problem, "reference", solver=None if sigma else "transport").info[
        "optimal_cost"
    ]
    return found | {
        "optimum": least,
        "cost": simulate(solution, *_COSTING, 0).path_costs.mean().item(),
    }


def large(dim: int, n: int, seed: int) -> Result:
    return _reported(datasets.large(dim, n), seed)[1]
