"""What the reference solvers leave behind: tables of the optimal control and the optimal flow."""

import itertools
import math
from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Problem, probe


class ReferencePolicy(Policy):
    """A policy that also knows the law of the optimal flow at every time."""

    times: Tensor

    @abstractmethod
    def log_density(self, t: Tensor, x: Tensor) -> Tensor:
        """log m (n,)."""

    @abstractmethod
    def sample(self, t: float, n: int, generator: torch.Generator) -> Tensor:
        """`n` independent points (n, d) of the optimal flow at time t."""

    def _allocate(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64, device="cpu"))

    def filled(self, **tables: object) -> Self:
        """Take the solver's tensors or arrays, by the names of the buffers."""
        self.load_state_dict(
            {k: torch.as_tensor(v, dtype=torch.float64, device="cpu") for k, v in tables.items()}
        )
        return self

    def _interval(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """For each time, the interval of `times` that holds it and its place there, in [0, 1]."""
        t = t.reshape(-1)
        index = (t[:, None] >= self.times[1:-1]).sum(-1)
        start, end = self.times[index], self.times[index + 1]
        return index, ((t - start) / (end - start)).clamp(0, 1)


class GaussianFlowPolicy(ReferencePolicy):
    """v = feedback (x - mean) + push, where whitening (x - mean) is standard normal.

    Each is a polynomial in time on each of the `panels`, with `order` coefficients.
    """

    kind = "gaussian_flow"
    is_global = True
    mean: Tensor
    push: Tensor
    feedback: Tensor
    whitening: Tensor

    def __init__(self, problem: Problem, panels: int, order: int) -> None:
        super().__init__()
        self.options = {"panels": panels, "order": order}
        d, k = problem.dim, problem.control_dim
        self._allocate(
            times=(panels + 1,),
            mean=(panels, order, d),
            push=(panels, order, k),
            feedback=(panels, order, k, d),
            whitening=(panels, order, d, d),
        )

    def _basis(self, t: Tensor) -> tuple[Tensor, Tensor]:
        index, place = self._interval(t)
        exponents = torch.arange(self.options["order"], dtype=place.dtype, device=place.device)
        return index, (2 * place[:, None] - 1) ** exponents

    @staticmethod
    def _value(table: Tensor, index: Tensor, basis: Tensor) -> Tensor:
        return torch.einsum("no,no...->n...", basis, table[index])

    def _times_offset(self, table: Tensor, t: Tensor, x: Tensor) -> Tensor:
        """table(t) (x - mean(t)). Large matrices are never copied out for each point."""
        index, basis = self._basis(t)
        offset = x - self._value(self.mean, index, basis)
        if t.ndim == 0:
            return offset @ self._value(table, index, basis)[0].T
        if table.shape[-1] <= 8:
            return (self._value(table, index, basis) * offset[:, None]).sum(-1)
        result = offset.new_zeros(())
        for panel, power in itertools.product(*map(range, table.shape[:2])):
            share = basis[:, power] * (index == panel)
            result = torch.addcmul(result, share[:, None], offset @ table[panel, power].T)
        return result

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self._times_offset(self.feedback, t, x) + self._value(self.push, *self._basis(t))

    def log_density(self, t: Tensor, x: Tensor) -> Tensor:
        diagonal = self._value(self.whitening.diagonal(dim1=-2, dim2=-1), *self._basis(t))
        constant = diagonal.log().sum(-1) - x.shape[-1] * math.log(2 * math.pi) / 2
        return constant - self._times_offset(self.whitening, t, x).square().sum(-1) / 2

    def sample(self, t: float, n: int, generator: torch.Generator) -> Tensor:
        basis = self._basis(self.times.new_tensor(t))
        whitening, mean = self._value(self.whitening, *basis)[0], self._value(self.mean, *basis)
        z = sampling.normal((n, len(whitening)), generator).to(mean)
        return mean + torch.linalg.solve_triangular(whitening.T, z, upper=True, left=False)


class TablePolicy(ReferencePolicy):
    """v and log m at the centres of a grid's cells, at `slices` times, interpolated linearly.

    The grid fills a window that moves with the population: `windows` holds its two corners at
    each time, in the coordinates z with x = frame z. Outside it, the control is that of the
    nearest cell and the density falls off like a Gaussian one cell wide.
    """

    kind = "table"
    frame: Tensor
    windows: Tensor
    controls: Tensor
    log_densities: Tensor

    def __init__(self, problem: Problem, slices: int, cells: int) -> None:
        super().__init__()
        self.options = {"slices": slices, "cells": cells}
        d, grid = problem.dim, (cells,) * problem.dim
        self._allocate(
            times=(slices,),
            frame=(d, d),
            windows=(slices, 2, d),
            controls=(slices, *grid, problem.control_dim),
            log_densities=(slices, *grid),
        )

    def _between(self, table: Tensor, index: Tensor, place: Tensor) -> Tensor:
        return torch.lerp(table[index], table[index + 1], place.view(-1, *[1] * (table.ndim - 1)))

    def _look_up(self, table: Tensor, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Values (n, columns), and how many cells (n, d) each point lies outside the window."""
        cells, d = self.options["cells"], x.shape[-1]
        index, place = self._interval(t)
        low, high = self._between(self.windows, index, place).unbind(1)
        position = (x @ torch.linalg.inv(self.frame).T - low) * (cells / (high - low)) - 0.5
        inside = position.clamp(0, cells - 1)
        corner = inside.detach().nan_to_num().floor().clamp_max(cells - 2)
        row, strides, shares = index, [], []
        for axis in range(d):
            row = row * cells + corner[:, axis].long()
            strides.append(cells ** (d - 1 - axis))
            shares.append((inside - corner)[:, axis : axis + 1])
        flat = table.reshape(len(table) * cells**d, -1)

        def blend(rows: Tensor, axis: int) -> Tensor:
            if axis == d:
                now, later = flat.index_select(0, rows), flat.index_select(0, rows + cells**d)
                return torch.lerp(now, later, place[:, None])
            sides = blend(rows, axis + 1), blend(rows + strides[axis], axis + 1)
            return torch.lerp(*sides, shares[axis])

        return blend(row, 0), ((position - inside).abs() - 0.5).clamp_min(0)

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self._look_up(self.controls, t, x)[0]

    def log_density(self, t: Tensor, x: Tensor) -> Tensor:
        log_m, outside = self._look_up(self.log_densities, t, x)
        return log_m[:, 0] - outside.square().sum(-1) / 2

    def sample(self, t: float, n: int, generator: torch.Generator) -> Tensor:
        cells, d = self.options["cells"], len(self.frame)
        when = self._interval(self.times.new_tensor(t))
        low, high = self._between(self.windows, *when)[0]
        total = self._between(self.log_densities, *when).flatten().softmax(0).cumsum(0)
        level = sampling.uniform((n, d + 1), generator).to(total)
        chosen = torch.searchsorted(total, level[:, 0] * total[-1])
        corner = torch.stack([chosen // cells ** (d - 1 - axis) % cells for axis in range(d)], -1)
        return (low + (corner + level[:, 1:]) * (high - low) / cells) @ self.frame.T


def verify_along(problem: Problem, policy: ReferencePolicy) -> None:
    """Raise unless the problem is linear-quadratic on the flow too, wherever that has gone."""
    rng = sampling.generator(7)
    t = problem.horizon * sampling.sobol(16, 1, rng)
    x = torch.stack([policy.sample(time.item(), 128, rng) for time in t])
    v = torch.stack([policy.control(time[0], at) for time, at in zip(t, x, strict=True)])
    at = probe.Trial(t.expand(x.shape[:-1]), x, v, probe.crowds(x))
    problem.structure.expansion().verify(problem, at)
    if problem.end.terms:
        final = policy.sample(problem.horizon, 2048, rng)
        problem.structure.end_expansion().verify(problem.end, final[None])
