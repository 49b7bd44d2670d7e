"""Local costs in one dimension, by Newton's method on the flow's quantile function.

Three grids, each twice as fine as the last, are solved in turn. The scheme is of second order, so
each pair gives an extrapolated cost, and the difference between those two is the reported error.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import solveh_banded
from scipy.special import expit, ndtr

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import memory
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.problem import Distribution, Problem
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.base import Offer, Result, Solver
from mfot_lightning.solvers.policies import TablePolicy
from mfot_lightning.solvers.quantile.action import Action, Array

#: The outermost particles sit at the levels of this many deviations of a normal law.
_TAIL = 5.0
_FINE = 2**16
#: The width, in those deviations, down to which a valley is resolved, and how it draws particles.
_VALLEY, _PULL = 0.005, 4.0


def _distribution_function(law: Distribution, origin: float) -> tuple[Array, Array]:
    """Increasing levels, and the points at which the law reaches them."""
    frame = identity(1, law.moments()[0].double())
    box = grids.support(law, frame, 22)
    masses = grids.log_masses(law, frame, box, _FINE).exp().numpy() + 1e-15
    low, high = (box[:, 0] - origin).tolist()
    return np.append(0, masses.cumsum() / masses.sum()), np.linspace(low, high, _FINE + 1)


@dataclass(frozen=True)
class _Positions:
    """Positions X (times, levels). `scale` is the integral of the cost rate's absolute value."""

    times: Array
    levels: Array
    X: Array
    cost: float
    scale: float
    iterations: int
    finished: bool


def _from_gaps(gaps: Array, mean: Array, shares: Array) -> Array:
    X = np.pad(gaps.cumsum(1), ((0, 0), (1, 0)))
    return X + (mean - X @ shares)[:, None]


def _moved(X: Array, step: Array, shares: Array) -> Array:
    """X + step, except that gaps shrink exponentially, so that particles never cross."""
    gaps = np.diff(X)
    change = np.diff(step) / gaps
    factor = np.where(change < 0, np.exp(change.clip(-3, 0)), 1 + change)
    return _from_gaps(gaps * factor, (X + step) @ shares, shares)


def _direction(action: Action, X: Array, gradient: Array, blocks: Array) -> Array | None:
    """Newton's step. Where the cost is not convex, the local Hessians are moved towards convex."""
    hessian, lift, slope = action.assemble(blocks), None, gradient[action.free]
    for share in (0.0, 0.01, 0.05, 0.25, 1.0):
        if share and lift is None:
            lift = action.assemble(action.concavity(X, blocks))
        bands = hessian if lift is None else hessian + share * lift
        try:
            step = solveh_banded(bands, -slope.ravel(), lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            continue
        return np.pad(step.reshape(slope.shape), ((1, len(X) - len(slope) - 1), (0, 0)))
    return None


def _minimise(action: Action, X: Array, tolerance: float, limit: int) -> tuple[Array, int, bool]:
    cost, scale = action.cost(X)
    for count in range(1, limit + 1):
        gradient, blocks = action.expand(X)
        step = _direction(action, X, gradient, blocks) if np.isfinite(blocks).all() else None
        if step is None:
            break
        gain = -(gradient * step).sum()
        finished = gain <= tolerance * scale
        for length in 0.5 ** np.arange(1 if finished else 30):
            trial = X.copy()
            trial[action.free] = _moved(X, length * step, action.shares)[action.free]
            values = action.cost(trial)
            if values[0] <= cost - 1e-2 * length * gain:
                X, (cost, scale) = trial, values
                break
        else:
            return X, count, finished
        if finished:
            return X, count, True
    return X, count, False


class _Quantiles:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.hamiltonian = problem, Hamiltonian(problem)
        self.origin = problem.initial.moments()[0].item()
        self.ends = [_distribution_function(law, self.origin) for law in problem.ends]
        # Particles are spaced evenly in normal deviations, and closer where an end has a valley.
        self.z = np.linspace(-_TAIL, _TAIL, 8001)
        gaps = np.diff(self.quantiles(ndtr(self.z)))
        jumps = (gaps / gaps.sum(1, keepdims=True) - 8 / len(self.z)).clip(0).sum(0)
        nearness = 1 / np.hypot(np.linspace(-2 * _TAIL, 2 * _TAIL, 2 * len(jumps) - 1), _VALLEY)
        total = (1 + _PULL * np.convolve(jumps, nearness, "valid")).cumsum()
        self.place = np.append(0, total / total[-1])

    def quantiles(self, levels: Array) -> Array:
        return np.stack([np.interp(levels, *end) for end in self.ends])

    def solve(
        self, cells: int, steps: int, coarser: _Positions | None, tolerance: float, limit: int
    ) -> _Positions:
        horizon, s = self.problem.horizon, grids.graded_times(steps).numpy()
        z = make_interp_spline(self.place, self.z)(np.linspace(0, 1, cells + 1))
        times, levels = s * horizon, ndtr(z)
        action = Action(self.hamiltonian, self.origin, times, levels)
        ends, blend = self.quantiles(levels), np.stack([1 - s, s], 1)
        if coarser is None:
            noise = np.sqrt(2 * self.problem.diffusion.item() * times * (1 - s))
            gaps = np.hypot(blend @ np.diff(ends), noise[:, None] * np.diff(z))
            X = _from_gaps(gaps, blend @ ends @ action.shares, action.shares)
        else:
            X = _refined(coarser, times, levels, ends[: len(self.problem.laws)])
        X, count, finished = _minimise(action, X, tolerance, limit)
        return _Positions(times, levels, X, *action.cost(X), count, finished)

    def policy(self, flow: _Positions) -> TablePolicy:
        """Tables at both ends, and in the middle of each step, where velocities are best."""
        action = Action(self.hamiltonian, self.origin, flow.times, flow.levels, (0.5,))
        local, steps = action.local(flow.X), len(flow.times) - 1
        X = np.vstack([flow.X[:1], local[0, :steps].numpy(), flow.X[-1:]])
        v = np.pad(action.fields(local).control[:steps].numpy(), ((1, 1), (0, 0), (0, 0)), "edge")
        log_m = np.log(np.diff(flow.levels) / np.diff(X))
        cells = 6 * (len(flow.levels) - 1)
        at = X[:, :1] + (X[:, -1:] - X[:, :1]) * (np.arange(cells) + 0.5) / cells
        rows = range(len(X))
        controls = [[np.interp(at[k], X[k], column) for column in v[k].T] for k in rows]
        middles = (X[:, 1:] + X[:, :-1]) / 2
        return TablePolicy(self.problem, len(X), cells).filled(
            times=np.concatenate([[0], action.t[:steps, 0].numpy(), flow.times[-1:]]),
            frame=np.eye(1),
            windows=X[:, [0, -1], None] + self.origin,
            controls=np.array(controls).swapaxes(1, 2),
            log_densities=np.array([np.interp(at[k], middles[k], log_m[k]) for k in rows]),
        )


def _refined(coarse: _Positions, times: Array, levels: Array, ends: Array) -> Array:
    """Put a particle in each gap, where the slope of the coarse log density says it belongs."""
    X = make_interp_spline(coarse.times, coarse.X, 1)(times)
    gaps, masses = np.diff(X), np.diff(levels)
    slope = np.gradient(np.log(np.diff(coarse.levels) / gaps), axis=1)
    odds = np.log(masses[::2] / masses[1::2]) + slope / 2
    # Each given end's own split is followed for as long as the gap stays like that end's.
    for row, end, nearness in zip((0, -1), ends, (times[::-1], times), strict=False):
        halves = np.diff(end)
        likeness = np.minimum(gaps / gaps[row], gaps[row] / gaps) * nearness[:, None] / times[-1]
        odds = odds + likeness * (np.log(halves[::2] / halves[1::2]) - odds[row])
    fine = np.empty((len(times), len(levels)))
    fine[:, ::2], fine[:, 1::2] = X, X[:, :-1] + gaps * expit(odds)
    fine[[0, -1][: len(ends)]] = ends
    return fine


class Quantile(Solver):
    """Newton's method on three grids."""

    name, rank = "reference/quantile", 3

    @classmethod
    def require(cls, problem: Problem) -> None:
        grids.require_densities(problem, 1)
        grids.require_local(problem)
        if not (problem.target or problem.noise_dim or "density" in problem.end.coupling):
            raise UnsupportedProblemError(
                "with no noise, the crowd may part or gather at its free end"
            )
        Hamiltonian(problem)

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        return Offer(1, "the cost is local, on a line", "arrives")

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        return {"max_iterations": 60}

    @staticmethod
    def solve(
        problem: Problem,
        cells: int = 160,
        steps: int = 96,
        tolerance: float = 1e-7,
        max_iterations: int = 100,
    ) -> Result:
        cells = 4 * math.ceil(checks.count(cells, "cells", 32) / 4)
        steps = 4 * math.ceil(checks.count(steps, "steps", 8) / 4)
        tolerance = checks.number(tolerance, "tolerance", 0, strict=True)
        limit = checks.count(max_iterations, "max_iterations")
        job = f"The quantile solver on {cells} cells and {steps} steps"
        memory.require(8 * cells * steps * (5 * cells + 600), job, "fewer cells or steps")
        solver = _Quantiles(problem)
        flows: list[_Positions] = []
        for factor in (4, 2, 1):
            coarser = flows[-1] if flows else None
            sizes = cells // factor, steps // factor
            flows.append(solver.solve(*sizes, coarser, tolerance, factor * limit))
            if not (np.isfinite(flows[-1].cost) and np.diff(flows[-1].X).min() > 0):
                raise UnsupportedProblemError("the cost or the density is not finite on the way")
        last, reason = flows[-1], None
        if stopped := [flow for flow in flows if not flow.finished]:
            reason = (
                f"Newton's method had not converged after {stopped[-1].iterations} iterations. "
                "Raise max_iterations; if that changes nothing, the cost may be rough, or have no "
                "minimum."
            )
        rough, cost = ((4 * fine.cost - coarse.cost) / 3 for coarse, fine in pairwise(flows))
        facts = {
            "cells": cells,
            "steps": steps,
            "iterations": sum(flow.iterations for flow in flows),
        }
        # The two extrapolations can agree by chance, so part of the last correction is a floor.
        error = max(abs(cost - rough), abs(cost - last.cost) / 4)
        return Result(solver.policy(last), cost, error, last.scale, reason, facts)
