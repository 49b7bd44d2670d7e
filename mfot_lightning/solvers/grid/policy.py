"""The control and the density of a flow on a mesh."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.numerics import memory, sampling
from mfot_lightning.problem import Problem
from mfot_lightning.problem.controls import limited
from mfot_lightning.solvers.grid.flow import THIN, MeshFlow
from mfot_lightning.solvers.policies import ReferencePolicy


class GridPolicy(ReferencePolicy):
    """Each component of the control runs linearly between a cell's two sides across that axis.

    So the flow through each face is the solver's, and none goes into a wall. A point's cell is
    that of its pixel in `labels`. Outside the mesh, the control is that of the nearest pixel.

    Attributes:
        lines: the pixels' inner edges, axis after axis.
        low, high, volumes: each cell's corners and volume.
        controls: (times, cells, d, 2), on each cell's lower and upper side.
        densities: (times, cells, 1 + d), m and the gradient of its logarithm.
    """

    kind = "grid"
    lines: Tensor
    labels: Tensor
    low: Tensor
    high: Tensor
    volumes: Tensor
    controls: Tensor
    densities: Tensor

    def __init__(self, problem: Problem, slices: int, cells: int, pixels: Sequence[int]) -> None:
        super().__init__()
        self.options, d = {"slices": slices, "cells": cells, "pixels": list(pixels)}, problem.dim
        size = 4 * slices * cells * (3 * d + 1) + 4 * np.prod(pixels, dtype=float)
        memory.require(size, f"A table of {cells} cells", "fewer")
        self.domain, self.control_set = problem.domain, problem.control_set
        self._allocate(times=(slices,), lines=(sum(pixels) - d,), low=(cells, d), high=(cells, d))
        self._allocate(volumes=(cells,))
        self.register_buffer("labels", self.times.new_zeros(list(pixels), dtype=torch.int32))
        for name, shape in {"controls": (d, 2), "densities": (1 + d,)}.items():
            self.register_buffer(
                name, self.times.new_zeros(slices, cells, *shape, dtype=torch.float32)
            )

    @classmethod
    def of(cls, flow: MeshFlow) -> Self:
        """The control is read from u, and so is smooth where the crowd is thin."""
        mesh, costs, m = flow.mesh, flow.mesh.costs, flow.m
        thin = THIN * flow.usual_density
        speeds = np.pad(flow.speeds, [(0, 0), (1, 1)], "edge")
        controls = mesh.on_sides(speeds) * costs.gain.numpy()[:, None, None]
        scores = mesh.gradient(np.log(m + thin)) / costs.length.numpy()[:, None]
        lines = [
            costs.origin[k] + costs.length[k] * torch.from_numpy(z[1:-1])
            for k, z in enumerate(mesh.lines)
        ]
        policy = cls(costs.problem, m.shape[1], len(mesh), mesh.labels.shape)
        return policy.filled(
            times=flow.moments * costs.problem.horizon,
            lines=torch.cat(lines),
            labels=mesh.labels,
            low=costs.position(mesh.low),
            high=costs.position(mesh.high),
            volumes=mesh.volumes * costs.volume,
            controls=np.moveaxis(controls, -1, 0),
            densities=np.moveaxis(np.concatenate([m[:, None] / costs.volume, scores], 1), -1, 0),
        )

    def _cell(self, x: Tensor) -> Tensor:
        pixel, counts = torch.zeros_like(x[:, 0], dtype=torch.long), self.options["pixels"]
        for axis, lines in enumerate(self.lines.split([count - 1 for count in counts])):
            pixel = pixel * counts[axis] + torch.bucketize(x[:, axis].detach().contiguous(), lines)
        return self.labels.flatten()[pixel].long()

    def _look_up(self, table: Tensor, t: Tensor, cell: Tensor) -> Tensor:
        index, place = self._interval(t)
        rows, flat = index * self.options["cells"] + cell, table.flatten(0, 1).flatten(1)
        now, later = (
            flat.index_select(0, rows + k * self.options["cells"]).to(place) for k in (0, 1)
        )
        return torch.lerp(now, later, place[:, None])

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        cell = self._cell(x)
        sides = self._look_up(self.controls, t, cell).unflatten(1, (-1, 2))
        across = (x - self.low[cell]) / (self.high[cell] - self.low[cell])
        return limited(sides[..., 0].lerp(sides[..., 1], across.clamp(0, 1)), self.control_set)

    def log_density(self, t: Tensor, x: Tensor) -> Tensor:
        """It is even within a cell. Outside the mesh it falls off like a Gaussian one cell wide."""
        cell = self._cell(x)
        low, high = self.low[cell], self.high[cell]
        outside = ((x - x.clamp(low, high)) / (high - low)).square().sum(1) / 2
        log_m = self._look_up(self.densities, t, cell)[:, 0].log() - outside
        return log_m if self.domain is None else log_m.where(self.domain.contains(x), -torch.inf)

    def score(self, t: Tensor, x: Tensor) -> Tensor:
        return self._look_up(self.densities, t, self._cell(x))[:, 1:]

    def _cell_densities(self, t: float) -> Tensor:
        cells = torch.arange(len(self.volumes), device="cpu")
        return self._look_up(self.densities, self.times.new_tensor(t), cells)[:, 0]

    def mass(self, t: Tensor) -> float:
        has_exits = self.domain is not None and self.domain.exits
        return (self._cell_densities(t.item()) @ self.volumes).item() if has_exits else 1.0

    def sample(self, t: float, n: int, generator: torch.Generator) -> Tensor:
        """A point that falls in the wall of a cut cell is drawn again."""
        m = self._cell_densities(t)
        total, found = (m * (self.high - self.low).prod(1)).cumsum(0), self.low[:0]
        while len(found) < n:
            level = sampling.uniform((n, 1 + found.shape[1]), generator)
            cell = torch.searchsorted(total, level[:, 0] * total[-1])
            x = torch.lerp(self.low[cell], self.high[cell], level[:, 1:])
            is_own = self._cell(x) == cell
            found = torch.cat(
                [found, x[is_own & self.domain.contains(x) if self.domain else is_own]]
            )
        return found[:n]
