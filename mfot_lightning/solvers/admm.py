"""The paper's Algorithm 1: ADMM on a grid, for local costs in one or two dimensions.

It seeks the saddle point of F(u) + G(q) - <lambda, Lambda u - q> + r/2 |Lambda u - q|^2, where the
multiplier lambda is the density and its flux.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.numerics import memory, sde
from mfot_lightning.numerics.linalg import identity, is_diagonal
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.problem.proximal import q_step
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.base import Offer, Result, Solver
from mfot_lightning.solvers.policies import TablePolicy

#: By dimension: the default cells along an axis, and time steps.
_SIZES = {1: (144, 96), 2: (48, 33)}
_RELAXATION = 1.7
#: The most mass that the cells along the box's walls may hold.
_AT_WALLS = 2e-3
#: Logs of relative densities: the lowest that is kept, and the lowest whose control is trusted.
_EMPTY, _SPARSE = -20.0, -7.0


def _along_axes(matrices: list[Tensor], values: Tensor) -> Tensor:
    """Apply one matrix to each spatial axis of values (times, cells, ...)."""
    for matrix in matrices:
        values = values.movedim(1, -1) @ matrix.T
    return values


class Operator:
    """Lambda, from coefficients (steps + 1, cells, ...) to values (steps, cells, ..., 1 + d).

    `nu` (d,) is the diffusion along each axis, and `r` (1 + d,) weighs the components of Lambda u.
    u is a cosine series in space, so no mass crosses the box's walls, and it is linear in time on
    each step. Lambda u is taken at the cells' centres and at the middle of each step.
    """

    def __init__(self, box: Tensor, cells: int, times: Tensor, nu: Tensor, r: Tensor) -> None:
        d, order = len(nu), torch.arange(cells, dtype=box.dtype, device=box.device)
        angles = math.pi * (order[:, None] + 0.5) * order / cells
        cosine, sine = (math.sqrt(2 / cells) * f(angles) for f in (torch.cos, torch.sin))
        cosine[:, 0] = cells**-0.5
        waves = math.pi * order / (box[1] - box[0])[:, None]
        self.synthesis = [cosine] * d
        self.slopes = [[-sine * waves[i] if j == i else cosine for j in range(d)] for i in range(d)]
        squares = grids.points(waves).square()
        self.decay, self.dt = squares @ nu, times.diff().view(-1, *[1] * d)

        # The normal equations are tridiagonal in time for each wave; all form one banded matrix.
        early, late = -1 / self.dt - self.decay / 2, 1 / self.dt - self.decay / 2
        mixed = (squares @ r[1:]) / 4
        bands = box.new_zeros((2, len(times), *self.decay.shape))
        bands[0, :-1] += self.dt * (r[0] * early**2 + mixed)
        bands[0, 1:] += self.dt * (r[0] * late**2 + mixed)
        bands[1, :-1] = self.dt * (r[0] * early * late + mixed)
        bands = bands.movedim(1, -1).reshape(2, -1)
        bands[0, 0] *= 2  # fixes the constant in u, which nothing else sees
        self.factor = np.asfortranarray(cholesky_banded(bands.numpy(), lower=True))

    def analyse(self, values: Tensor) -> Tensor:
        return _along_axes([matrix.T for matrix in self.synthesis], values)

    def __call__(self, u: Tensor) -> Tensor:
        middle = (u[1:] + u[:-1]) / 2
        a = _along_axes(self.synthesis, u.diff(dim=0) / self.dt - self.decay * middle)
        return torch.stack([a, *(_along_axes(each, middle) for each in self.slopes)], -1)

    def solve(self, field: Tensor, ends: Tensor) -> Tensor:
        """The u that minimises F(u) - <field, Lambda u> + r/2 |Lambda u|^2.

        `ends` holds the coefficients of the initial and the target density, which define F.
        """
        a = self.analyse(field[..., 0])
        shared = -self.decay * a
        for axis, matrices in enumerate(self.slopes):
            shared = shared + _along_axes([each.T for each in matrices], field[..., 1 + axis])
        shared = shared * self.dt / 2
        right = torch.cat([shared - a, -ends[1:]]) + torch.cat([ends[:1], shared + a])
        right = right.movedim(0, -1)
        u = cho_solve_banded((self.factor, True), right.flatten().numpy(), check_finite=False)
        return torch.from_numpy(u).view(right.shape).movedim(-1, 0)


@dataclass(frozen=True)
class _Iterate:
    """q and the multiplier are (steps, cells, ..., 1 + d), with vectors along the grid's axes."""

    times: Tensor
    q: Tensor
    multiplier: Tensor
    log_m: Tensor
    control: Tensor
    cost: float
    scale: float
    residual: float
    iterations: int


def _resized(field: Tensor, shape: tuple[int, ...]) -> Tensor:
    mode = "bilinear" if len(shape) == 2 else "trilinear"
    channels = field.movedim(-1, 0)[None]
    return torch.nn.functional.interpolate(channels, shape, mode=mode)[0].movedim(0, -1)


class _Grid:
    """The box, in a frame whose axes are those of the noise, and the penalties r."""

    def __init__(self, problem: Problem, box: Any, r: float) -> None:
        self.problem, self.hamiltonian = problem, Hamiltonian(problem)
        units, d = scales.measure(problem), problem.dim
        self.nu, self.frame = problem.diffusion.diagonal(), identity(d, units.length)
        mobility = units.reach**2 / (2 * problem.horizon)
        if not is_diagonal(problem.diffusion):
            self.nu, self.frame = torch.linalg.eigh(problem.diffusion)
            mobility = mobility.log().mean().exp().expand(d)
        self.laws = problem.ends
        if box is None:
            gap = (units.means[1] - units.means[0]) @ self.frame
            room = torch.maximum(gap.abs() / 4, (2 * self.nu * problem.horizon).clamp_min(0).sqrt())
            held = torch.stack([grids.support(law, self.frame, 8) for law in self.laws])
            self.box = torch.stack([held[:, 0].amin(0) - room, held[:, 1].amax(0) + room])
        else:
            corners = grids.points(_corners(box, d).T).reshape(-1, d) @ self.frame
            self.box = torch.stack([corners.amin(0), corners.amax(0)])
        density = 2.0**d / (self.box[1] - self.box[0]).prod()
        self.log_empty = density.log().item() + _EMPTY
        self.r = (
            r * density * torch.cat([density.new_tensor([problem.horizon / units.cost]), mobility])
        )
        self.cost_unit = units.cost

    def end_densities(self, cells: int) -> Tensor:
        masses = [grids.log_masses(law, self.frame, self.box, cells) for law in self.laws]
        return torch.stack(masses).exp() / ((self.box[1] - self.box[0]) / cells).prod()

    def solve(
        self, cells: int, steps: int, coarser: _Iterate | None, tolerance: float, limit: int
    ) -> _Iterate:
        hamiltonian, frame, r, d = self.hamiltonian, self.frame, self.r, self.problem.dim
        times = sde.time_grid(self.problem.horizon, steps, 0.7)
        operator = Operator(self.box, cells, times, self.nu, r)
        t = ((times[1:] + times[:-1]) / 2).view(-1, *[1] * d)
        x = (grids.points(grids.centres(self.box, cells)) @ frame.T).expand(steps, *[-1] * (d + 1))
        volume = ((self.box[1] - self.box[0]) / cells).prod()
        weights, ends = operator.dt * volume, operator.analyse(self.end_densities(cells))
        q = multiplier = x.new_zeros((*x.shape[:-1], 1 + d))
        if coarser is not None:
            q, multiplier = (
                _resized(each, q.shape[:-1]) for each in (coarser.q, coarser.multiplier)
            )
        count, residual = 0, float("inf")
        while count < limit and residual > tolerance:
            u = operator.solve(multiplier + r * q, ends)
            image = operator(u)
            aim = torch.lerp(q, image, _RELAXATION) - multiplier / r
            guess = multiplier[..., 0].log().clamp_min(self.log_empty)
            a, b = aim[..., 0], aim[..., 1:] @ frame.T
            step = q_step(hamiltonian, t, x, a, b, r[0], r[1:], guess, tolerance=1e-2)
            old, q = q, torch.cat([step.q1[..., None], step.q2 @ frame], -1)
            multiplier = torch.cat([torch.ones_like(q[..., :1]), step.drift @ frame], -1)
            multiplier = multiplier * step.log_m.exp()[..., None]
            squares = ((image - q).square() + (q - old).square()) @ r
            count, residual = count + 1, ((weights * squares).sum() / self.cost_unit).sqrt().item()

        # The Lagrangian's error is of second order in the residuals, unlike the cost's own.
        H = hamiltonian.in_field(t, x, step.log_m)
        running = (
            -weights * multiplier[..., 0] * (H.value(step.q2) + (step.drift * step.q2).sum(-1))
        )
        F = volume * (ends[1] * u[-1] - ends[0] * u[0]).sum()
        cost = running.sum() + (weights * (multiplier * image).sum(-1)).sum() - F
        log_m, scale = step.log_m.clamp_min(self.log_empty), running.abs().sum().item()
        control = H.control(step.q2)
        return _Iterate(
            t.flatten(), q, multiplier, log_m, control, cost.item(), scale, residual, count
        )

    def policy(self, last: _Iterate) -> TablePolicy:
        """Tables at the middle of each step, and at the ends, where the control is extrapolated."""
        t, v, cells = last.times, _continued(last.control, last.log_m), last.log_m.shape[1]
        reach = t[0] / (t[1] - t[0])
        ends = self.end_densities(cells).log().clamp_min(self.log_empty)
        return TablePolicy(self.problem, len(t) + 2, cells).filled(
            times=torch.cat([t.new_zeros(1), t, t.new_tensor([self.problem.horizon])]),
            frame=self.frame,
            windows=self.box.expand(len(t) + 2, -1, -1),
            controls=torch.cat([v[:1].lerp(v[1], -reach), v, v[-1:].lerp(v[-2], -reach)]),
            log_densities=torch.cat([ends[:1], last.log_m, ends[1:]]),
        )


def _continued(control: Tensor, log_m: Tensor) -> Tensor:
    """ADMM leaves u undetermined in empty cells, so they take the nearest full one's control."""
    slices = []
    for v, level in zip(control, log_m, strict=True):
        empty = (level < level.max() + _SPARSE).numpy()
        nearest = distance_transform_edt(empty, return_distances=False, return_indices=True)
        slices.append(v[tuple(torch.from_numpy(nearest).long())])
    return torch.stack(slices)


def _corners(box: Any, dim: int) -> Tensor:
    corners = checks.array(box, "box")
    if corners.numel() != 2 * dim or len(corners) != 2 or (corners[0] >= corners[1]).any():
        raise ProblemError(
            f"box must be [low, high], each of length {dim}, with low < high; got {box!r:.80}."
        )
    return corners.view(2, dim)


def _mass_at_walls(log_m: Tensor) -> float:
    m = log_m.exp()
    inner = m[:, *[slice(1, -1)] * (m.ndim - 1)]
    return (1 - inner.flatten(1).sum(1) / m.flatten(1).sum(1)).max().item()


class GridADMM(Solver):
    """ADMM on a coarse grid, and then on a finer one."""

    name, rank = "reference/grid", 5

    @classmethod
    def require(cls, problem: Problem) -> None:
        grids.require_target(problem)
        grids.require_densities(problem, 2)
        grids.require_local(problem)
        Hamiltonian(problem)

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        return Offer(30 * problem.dim, "the cost is local, and fits on a grid", "proved")

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        if problem.dim != 2 or problem.structure.rough:
            return (
                None  # quantiles are better on a line, and two coarse grids can miss a wall alike
            )
        return {"cells": 36, "steps": 21, "tolerance": 3e-3, "max_iterations": 100}

    @staticmethod
    def solve(
        problem: Problem,
        cells: int | None = None,
        steps: int | None = None,
        tolerance: float = 1e-3,
        max_iterations: int = 2000,
        box: Any = None,
        r: float = 1.0,
    ) -> Result:
        cells = _SIZES[problem.dim][0] if cells is None else checks.count(cells, "cells", 8)
        steps = _SIZES[problem.dim][1] if steps is None else checks.count(steps, "steps", 4)
        tolerance = checks.number(tolerance, "tolerance", 0, strict=True)
        limit = checks.count(max_iterations, "max_iterations")
        job = f"ADMM on {cells} cells an axis and {steps} steps"
        memory.require(
            1200 * steps * cells**problem.dim + 64 * cells**2, job, "fewer cells or steps"
        )
        grid = _Grid(problem, box, checks.number(r, "r", 0, strict=True))
        coarse = grid.solve(cells * 2 // 3, steps * 2 // 3, None, tolerance, limit)
        last = grid.solve(cells, steps, coarse, tolerance, limit)
        if not last.control.isfinite().all():
            raise UnsupportedProblemError(
                "the drift or the cost is not finite everywhere in the box"
            )
        reason = None
        if not last.residual <= tolerance:
            reason = (
                f"ADMM's residual was still {last.residual:.2g} after {last.iterations} "
                "iterations. Raise max_iterations or change r; the cost must also be convex in the "
                "density."
            )
        elif (mass := _mass_at_walls(last.log_m)) > _AT_WALLS:
            reason = f"{mass:.1%} of the mass presses on the walls of the grid. Give a larger box."
        facts = {"cells": cells, "steps": steps, "iterations": last.iterations}
        return Result(
            grid.policy(last), last.cost, abs(last.cost - coarse.cost), last.scale, reason, facts
        )
