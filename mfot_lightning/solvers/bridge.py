"""The Schrödinger bridge between two densities, in one or two dimensions.

Where sigma sigma' = epsilon B R^-1 B' / 2, the cost is epsilon times the relative entropy to the
uncontrolled noise. The solver works in coordinates where that noise has unit variance over the
horizon, and with both ends centred: moving the mean only adds a constant drift.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import memory, sinkhorn
from mfot_lightning.problem import Problem
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.base import Offer, Result, Solver
from mfot_lightning.solvers.policies import TablePolicy, verify_along

#: By dimension: the cells along an axis that are tried in turn, and the table's time steps.
_CELLS = {1: (256, 512, 1024), 2: (64, 96, 144)}
_STEPS = {1: 128, 2: 40}
_ACCURACY = 1e-4
#: Near the ends in time, the potentials are resampled on cells up to this many times finer.
_FINEST = 3


@dataclass(frozen=True)
class _Level:
    axes: Tensor
    log_masses: Tensor
    potentials: sinkhorn.Potentials
    cost: float


class _Bridge:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.units = problem, grids.brownian(problem)
        self.frame = self.units.frame
        self.laws = problem.ends
        self.boxes = torch.stack([grids.support(law, self.frame, 14) for law in self.laws])
        self.width = (self.boxes[:, 1] - self.boxes[:, 0]).max().item()
        self.means = torch.stack([self.units.unframe @ law.moments()[0] for law in self.laws])

    def _end(self, end: int, cells: int) -> tuple[Tensor, Tensor]:
        """The centred axes and the log masses of the initial law (0) or the target (1)."""
        box = self.boxes[end]
        log_masses = grids.log_masses(self.laws[end], self.frame, box, cells)
        return grids.centres(box - self.means[end], cells), log_masses

    def _potential(self, level: _Level, end: int, cells: int) -> tuple[Tensor, Tensor]:
        """An end's potential and axes on another grid, by half a Sinkhorn step."""
        axes, log_masses = self._end(end, cells)
        other = level.potentials.f if end else level.potentials.g
        return log_masses - sinkhorn.heat(other, level.axes[1 - end], axes, 1), axes

    def level(self, cells: int, coarser: _Level | None, tolerance: float, limit: int) -> _Level:
        ends = zip(self._end(0, cells), self._end(1, cells), strict=True)
        axes, log_masses = (torch.stack(both) for both in ends)
        guess = None if coarser is None else self._potential(coarser, 1, cells)[0]
        found = sinkhorn.solve(log_masses, axes, guess, tolerance, limit)
        (a, b), gap = log_masses.exp(), self.means[1] - self.means[0]
        entropy = (a * (found.f - log_masses[0]) + b * found.g).sum() - _log_volume(axes[1])
        travel = (b[..., None] * grids.points(axes[1]) - a[..., None] * grids.points(axes[0])) @ gap
        cost = self.units.epsilon * (entropy + travel.sum() + gap @ gap / 2)
        return _Level(axes, log_masses, found, cost.item())

    def policy(self, level: _Level, steps: int) -> TablePolicy:
        """m is the product of the two potentials' heat flows, and v the gradient of the second."""
        cells, spacing = level.axes.shape[-1], (level.axes[..., 1] - level.axes[..., 0]).amax(-1)
        potential = cache(lambda end, finer: self._potential(level, end, finer * cells))

        def fineness(end: int, variance: float) -> int:
            """A heat kernel that is narrower than the cells would show them."""
            return math.ceil(0.8 * spacing[end].item() / math.sqrt(variance))

        def spread_from(end: int, variance: float, at: Tensor) -> Tensor:
            return sinkhorn.heat(*potential(end, fineness(end, variance)), at, variance)

        times = grids.graded_times(steps)[1:-1]
        times = times[[max(fineness(0, s), fineness(1, 1 - s)) <= _FINEST for s in times.tolist()]]
        times = torch.cat([times.new_zeros(1), times, times.new_ones(1)])
        s = times[:, None, None]
        spread = 3.5 * (s * (1 - s)).sqrt() * s.new_tensor([[-1.0], [1.0]])
        windows = torch.lerp(self.boxes[0], self.boxes[1], s) + spread
        slopes, log_densities = [], []
        for time, window in zip(times.tolist(), windows, strict=True):
            at = grids.centres(window - torch.lerp(self.means[0], self.means[1], time), cells)
            if time < 1:
                ahead = spread_from(1, 1 - time, at)
                slopes.append(_gradient(ahead, at))
            else:
                log_b = level.log_masses[1]
                empty = log_b < log_b.max() - 0.99 * grids.EMPTY
                score = _gradient(log_b.masked_fill(empty, torch.nan), at).nan_to_num()
                slopes.append(score + _gradient(level.potentials.g - log_b, at))
            if 0 < time < 1:
                log_densities.append(ahead + spread_from(0, time, at))
            else:
                log_densities.append(level.log_masses[round(time)] - _log_volume(at))
        return TablePolicy(self.problem, len(times), cells).filled(
            times=times * self.problem.horizon,
            frame=self.frame,
            windows=windows,
            controls=(torch.stack(slopes) + self.means[1] - self.means[0]) @ self.units.gain.T,
            log_densities=torch.stack(log_densities) - self.frame.diagonal().log().sum(),
        )


def _log_volume(axes: Tensor) -> Tensor:
    return (axes[:, 1] - axes[:, 0]).log().sum()


def _gradient(values: Tensor, axes: Tensor) -> Tensor:
    spacing = (axes[:, 1] - axes[:, 0]).tolist()
    return torch.stack(torch.gradient(values, spacing=spacing, edge_order=2), -1)


class GridBridge(Solver):
    """Sinkhorn's iteration between two grids."""

    name, rank = "reference/bridge", 2

    @classmethod
    def require(cls, problem: Problem) -> None:
        grids.require_target(problem)
        grids.require_densities(problem, 2)
        grids.brownian(problem)

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        return Offer(0.5 if problem.dim == 1 else 5, "it is a bridge that fits on a grid", "proved")

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        return {}

    @staticmethod
    def solve(
        problem: Problem,
        cells: int | None = None,
        steps: int | None = None,
        tolerance: float = 1e-6,
        max_iterations: int = 1000,
    ) -> Result:
        bridge, d = _Bridge(problem), problem.dim
        steps = _STEPS[d] if steps is None else checks.count(steps, "steps", 2)
        tolerance = checks.number(tolerance, "tolerance", 0, strict=True)
        limit = checks.count(max_iterations, "max_iterations")
        sizes = (
            _CELLS[d] if cells is None else (checks.count(cells, "cells", 8) * 2 // 3, int(cells))
        )
        size = (
            8 * sizes[-1] ** d * ((2 * d + 16) * sizes[-1] + 4 * steps * (problem.control_dim + d))
        )
        memory.require(size, f"A bridge on {sizes[-1]} cells an axis", "fewer cells or steps")
        usable = [size for size in sizes if size >= bridge.width]
        if len(usable) < 2:
            raise UnsupportedProblemError(
                "the noise over the horizon is narrower than a cell; it needs cells="
                f"{math.ceil(1.5 * math.ceil(bridge.width))} or more"
            )
        level = bridge.level(usable[0], None, tolerance, limit)
        for size in usable[1:]:
            coarse, level = level, bridge.level(size, level, tolerance, limit)
            error = abs(level.cost - coarse.cost)
            # The control needs more cells than the cost does, where the noise is small.
            if error <= _ACCURACY * level.cost and size >= 5 * bridge.width:
                break
        policy = bridge.policy(level, steps)
        verify_along(problem, policy)
        found, reason = level.potentials, None
        if not found.miss < tolerance:
            reason = (
                f"Sinkhorn's iteration still misplaced {found.miss:.2g} of the mass after {limit} "
                "iterations. Raise max_iterations."
            )
        cost = level.cost + bridge.units.constant
        facts = {"cells": size, "steps": len(policy.times) - 1, "iterations": found.iterations}
        return Result(policy, cost, error, level.cost, reason, facts)
