"""Small floor plans: a crowd crosses from (-1.5, 0) to (1.5, 0)."""

from functools import cache
from unittest.mock import patch

import torch

import mfot_lightning as mfot
from mfot_lightning.initializers import base, lattice, solved
from support.references import gaussian_bridge_cost
from support.runs import DIRECT, Watch

#: The optimum on an empty floor.
FREE = 4.5 + 2 * gaussian_bridge_cost(0.05, 0.05, 0.49)


def crossing(*cost, sigma=0.7, dim=2):
    ends = (mfot.Gaussian([x] + [0.0] * (dim - 1), 0.05) for x in (-1.5, 1.5))
    return mfot.Problem(*ends, mfot.LinearDynamics(sigma=sigma), [mfot.Kinetic(0.5), *cost])


def door(thickness=0.5, weight=100.0, **more):
    """A wall across the way, with a door from y = 0.8 to 1.8."""
    half, rest = thickness / 2, more.get("dim", 2) - 2
    walls = (
        mfot.Box([-half, low] + [-9] * rest, [half, high] + [9] * rest, weight, 5 / half)
        for low, high in ((-9, 0.8), (1.8, 9))
    )
    return crossing(*walls, **more)


@cache
def door_cost(cells=200, steps=200):
    """The optimum of `door`, by plain Sinkhorn with dense matrices on a fixed grid."""
    problem, axis = door(), torch.linspace(-3.5, 3.5, cells, dtype=torch.float64)
    x = torch.cartesian_prod(axis, axis).view(cells, cells, 2)
    a, b = (law.log_density(x).exp() for law in (problem.initial, problem.target))
    a, b, psi = a / a.sum(), b / b.sum(), torch.ones_like(a)
    V = sum(wall.state_cost(None, x, None) for wall in problem.cost[1:])
    half = (-V / (2 * 0.49 * steps)).exp()
    kernel = (-((axis[:, None] - axis) ** 2) * steps / 0.98).clamp_min(-200).exp()
    kernel /= kernel[cells // 2].sum()

    def carried(values):
        for _ in range(steps):
            values = half * (kernel @ (half * values) @ kernel) + 1e-100
        return values

    for _ in range(4):
        psi = b / carried(a / carried(psi))
    return 0.49 * ((b * psi.log()).sum() - (a * carried(psi).log()).sum()).item()


@cache
def _hill():
    """One object, whose lattice is then solved once."""
    return crossing(mfot.Disc([0.0, 0.1], 0.5, weight=10.0, sharpness=4.0))


@patch.object(base, "_POINTS", 2**12)
@patch.object(solved, "_TIMES", 16)
@patch.object(lattice, "_TRIAL", (128, 32))
def tiny_run(steps=None, callbacks=(), **options):
    """The module after five iterations on a route, and two of polishing."""
    tiny = DIRECT | {"warm_start": 1, "iterations": 64, "max_time_steps": 4, "progress": False}
    watch = Watch()
    mfot.solve(_hill(), "direct", max_steps=steps, callbacks=[watch, *callbacks], **tiny | options)
    return watch.module


def evacuation(equilibrium):
    """Agents feel the crowd in every way, and many leave within the horizon."""
    domain = mfot.Domain(mfot.Box([0, 0], [2, 2]), exits=["LINESTRING (0 0.5, 0 1.5)"])
    cost = [mfot.Congestion(1, 0.5, 1), mfot.Waiting(1), mfot.Interaction(mfot.GaussianKernel(), 1)]
    start, dynamics = mfot.Gaussian([0.5, 1.0], 0.1), mfot.LinearDynamics(A_bar=-0.2, sigma=0.5)
    parts = {"terminal_cost": mfot.Aversion(1), "domain": domain, "equilibrium": equilibrium}
    return mfot.Problem(start, None, dynamics, cost, **parts)
