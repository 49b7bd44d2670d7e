"""The one measure of accuracy, and the one clock, that all contenders are held to."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarking.isolation import peak_megabytes
from mfot_lightning import Problem
from mfot_lightning.evaluation.metrics import ControlError
from mfot_lightning.numerics import sampling
from mfot_lightning.reference import find_reference

#: v (n, k) at one time and points (n, d).
Control = Callable[[float, Tensor], Tensor]
TIMES, POINTS = 64, 128
#: Accuracy is checked after FIRST_CHECK seconds, and then whenever the time has grown by GROWTH.
FIRST_CHECK, GROWTH = 0.05, 1.1


@dataclass(frozen=True)
class Truth:
    """Points (times, n, d) of the optimal flow, and the optimal control at them."""

    horizon: float
    cost: float
    times: list[float]
    points: np.ndarray
    controls: np.ndarray


@torch.no_grad()
def find_truth(problem: Problem) -> Truth:
    if (reference := find_reference(problem)) is None:
        raise ValueError("The problem has no reference solution.")
    rng = sampling.generator(0, -70)
    times = [problem.horizon * (k + 0.5) / TIMES for k in range(TIMES)]
    points = [reference.policy.sample(t, POINTS, rng).double() for t in times]
    controls = [reference.control(t, x) for t, x in zip(times, points, strict=True)]
    arrays = torch.stack(points).numpy(), torch.stack(controls).numpy()
    return Truth(problem.horizon, reference.info["optimal_cost"], times, *arrays)


@torch.no_grad()
def control_error(control: Control, truth: Truth) -> float:
    """The paper's d_L2(v, v*): the integral over time of E|v - v*|^2 along the optimal flow."""
    error = ControlError(truth.horizon, sync_on_compute=False)
    for t, x, v in zip(truth.times, truth.points, truth.controls, strict=True):
        error.update(control(t, torch.from_numpy(x)), torch.from_numpy(v))
    return error.compute().item()


class Stopwatch:
    """Times a contender from the watch's creation, and stands still while it checks accuracy.

    Args:
        truth: what accuracy is checked against, if anything.
        cap: the contender stops after the step in which these seconds run out.
        goal: it also stops at the first check with this control error or less.
        growth: the ratio of the times of two checks; infinity checks only at the end.
    """

    def __init__(
        self,
        truth: Truth | None,
        cap: float,
        goal: float | None = None,
        growth: float = GROWTH,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.truth, self.cap, self.goal, self.growth, self.clock = truth, cap, goal, growth, clock
        self.curve: list[tuple[float, float]] = []
        self.reached: float | None = None
        self._due = FIRST_CHECK if math.isfinite(growth) else math.inf
        self._stopped, self._start = False, clock()

    @property
    def seconds(self) -> float:
        return self.clock() - self._start

    def should_stop(self, current: Callable[[], Control]) -> bool:
        """Call this after each step. `current` is asked for the control only if a check is due."""
        if not self._stopped and self.seconds >= min(self._due, self.cap):
            self._check(current)
        return self._stopped

    def _check(self, current: Callable[[], Control]) -> None:
        now = self.seconds
        error = math.nan if self.truth is None else control_error(current(), self.truth)
        self.curve.append((now, error))
        if self.goal is not None and error <= self.goal:
            self.reached = now
        self._stopped = self.reached is not None or now >= self.cap
        self._due, self._start = now * self.growth, self.clock() - now

    def result(self, current: Callable[[], Control], steps: int) -> dict[str, Any]:
        if not self._stopped:
            self._check(current)
        seconds, error = self.curve[-1]
        finite = [point for point in self.curve if math.isfinite(point[1])]
        best_at, best = min(finite, key=lambda point: point[1], default=(None, None))
        return {
            "cap": self.cap,
            "seconds": seconds,
            "steps": steps,
            "reached": self.reached,
            "error": error,
            "best_error": best,
            "best_at": best_at,
            "megabytes": peak_megabytes(),
            "curve": self.curve,
        }
