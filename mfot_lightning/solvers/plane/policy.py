"""The control and the density of a chain."""

import math
from typing import Self

import torch
from torch import Tensor

from mfot_lightning.numerics import memory, sampling
from mfot_lightning.problem import Problem
from mfot_lightning.solvers.plane.chain import MarkovChain
from mfot_lightning.solvers.plane.lattice import REACH, resampled
from mfot_lightning.solvers.policies import ReferencePolicy

#: The most time steps that are kept, which bounds the size of a saved solution.
_MOST_STEPS = 100
#: log m is kept no lower than this, in units of a cell's whole mass.
_EMPTY = -60.0
#: The most nats of a step in a wall that steer. Their slope is far above the true control's.
_STEERING = 8.0
#: The drift from a solid wall to the cell beside it, in cells a step: as 1 / distance.
_REPULSION = 2.0


def _slope(log_phi: Tensor, walls: Tensor, axis: int) -> Tensor:
    """Central differences, which do not look through a solid wall. `walls` holds the depth."""
    log_phi, walls = log_phi.movedim(axis, 0), walls.movedim(axis, 0)
    away = -_REPULSION * walls.diff(dim=0)
    rises = torch.where(walls[1:] + walls[:-1] > 0, away, log_phi.diff(dim=0)).clamp(-REACH, REACH)
    rises = torch.cat([rises[:1], rises, rises[-1:]])
    return ((rises[1:] + rises[:-1]) / 2).movedim(0, axis)


class LatticePolicy(ReferencePolicy):
    """v and log m on a window of a lattice at each of `slices` times, interpolated linearly.

    The lattice's point (i, j) is at x = frame (i, j). `values` holds the windows one after another,
    from the rows `starts`. Outside a window, the control is that of the nearest cell and the
    density falls off like a Gaussian one cell wide.
    """

    kind = "lattice"
    frame: Tensor
    corners: Tensor
    shapes: Tensor
    starts: Tensor
    values: Tensor

    def __init__(self, problem: Problem, slices: int, cells: int) -> None:
        super().__init__()
        self.options, columns = {"slices": slices, "cells": cells}, problem.control_dim + 1
        memory.require(4 * cells * columns + 48 * slices, f"A table of {cells} cells", "fewer")
        self._allocate(
            times=(slices,), frame=(2, 2), corners=(slices, 2), shapes=(slices, 2), starts=(slices,)
        )
        self.register_buffer("values", self.times.new_zeros(cells, columns, dtype=torch.float32))

    @classmethod
    def of(cls, chain: MarkovChain) -> Self:
        """The drift is the slope of log of the weight ahead. The last step keeps one drift."""
        problem, units, N = chain.rates.problem, chain.rates.units, chain.steps
        kept = sorted({*range(0, N, math.ceil(N / _MOST_STEPS)), N - 1, N})
        windows, cell = [chain.windows[k] for k in kept], N**-0.5
        area = math.log(cell**2 * units.frame.diagonal().prod())
        policy = cls(problem, len(kept), sum(window.size for window in windows))
        pieces = policy.values.split([window.size for window in windows])
        for k, window, piece in zip(kept, windows, pieces, strict=True):
            last = min(k, N - 1)
            killing = chain.killing(last)
            log_phi = chain.ahead[last] - (killing - killing.min()).clamp_max(_STEERING) / 2
            walls = chain.transition.depth[chain.windows[last].within(chain.transition.outer)]
            for axis in (0, 1):
                move = _slope(log_phi, walls, axis)
                move = resampled(move, chain.windows[last], window) if k == N else move
                piece[:, :-1] += move.reshape(-1, 1) * units.gain[:, axis] / cell
            piece[:, -1] = chain.log_masses[k].flatten().clamp_min(_EMPTY) - area
        sizes = policy.times.new_tensor([window.size for window in windows])
        policy.times = sizes.new_tensor(kept) * problem.horizon / N
        policy.frame, policy.starts = units.frame * cell, sizes.cumsum(0) - sizes
        policy.corners = sizes.new_tensor([window.low for window in windows])
        policy.shapes = sizes.new_tensor([window.shape for window in windows])
        return policy

    def _in_slice(self, index: Tensor, z: Tensor) -> Tensor:
        shape, position = self.shapes[index], z - self.corners[index]
        inside = torch.minimum(position.clamp_min(0), shape - 1)
        corner = torch.minimum(inside.detach().nan_to_num().floor(), shape - 2)
        row = (self.starts[index] + corner[:, 0] * shape[:, 1] + corner[:, 1]).long()
        (across, up), stride = (inside - corner)[..., None].unbind(1), shape[:, 1].long()
        at = [
            self.values.index_select(0, row + i * stride + j).to(z) for i in (0, 1) for j in (0, 1)
        ]
        values = torch.lerp(torch.lerp(at[0], at[1], up), torch.lerp(at[2], at[3], up), across)
        outside = (position - inside).square().sum(-1, keepdim=True) / 2
        return torch.cat([values[:, :-1], values[:, -1:] - outside], 1)

    def _look_up(self, t: Tensor, x: Tensor) -> Tensor:
        (index, place), z = self._interval(t), x @ torch.linalg.inv(self.frame).T
        return torch.lerp(self._in_slice(index, z), self._in_slice(index + 1, z), place[:, None])

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self._look_up(t, x)[:, :-1]

    def log_density(self, t: Tensor, x: Tensor) -> Tensor:
        return self._look_up(t, x)[:, -1]

    def sample(self, t: float, n: int, generator: torch.Generator) -> Tensor:
        """From the two nearest slices, each in proportion to its nearness."""
        index, place = self._interval(self.times.new_tensor(t))
        level, both = sampling.uniform((n, 4), generator), []
        for k in (int(index), int(index) + 1):
            start, (rows, columns) = int(self.starts[k]), self.shapes[k].long().tolist()
            total = self.values[start : start + rows * columns, -1].double().softmax(0).cumsum(0)
            chosen = torch.searchsorted(total, level[:, 0] * total[-1])
            both.append(self.corners[k] + torch.stack([chosen // columns, chosen % columns], -1))
        cells = torch.where(level[:, 1:2] < place, both[1], both[0])
        return (cells + level[:, 2:] - 0.5) @ self.frame.T
