"""What the grid solvers share. Boxes (2, d) are in the coordinates z with x = frame z."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Distribution, Problem

#: Cells that are emptier than the fullest by this much, in log, count as empty.
EMPTY = 200.0
#: Halving the step divides the error by 4 where the cost is smooth, and by this at a hard wall.
_BEST_RATIO, _WORST_RATIO = 4.0, math.sqrt(2)


def require_densities(problem: Problem, most_dimensions: int) -> None:
    if problem.dim > most_dimensions:
        raise UnsupportedProblemError(
            f"the state has {problem.dim} dimensions, and the limit is {most_dimensions}"
        )
    for role, law in (("initial", problem.initial), ("target", problem.target)):
        if law is not None and not law.has_density:
            raise UnsupportedProblemError(f"the {role} law, {type(law).__name__}, has no density")


def require_plane(problem: Problem) -> None:
    if problem.dim != 2:
        raise UnsupportedProblemError("the state is not a point of the plane")


def require_target(problem: Problem) -> None:
    if problem.target is None:
        raise UnsupportedProblemError("there is no target")


def require_local(problem: Problem) -> None:
    if others := (problem.coupling | problem.end.coupling) - {"density"}:
        through = " and the ".join(sorted(others))
        raise UnsupportedProblemError(f"the crowd acts through the {through}, which is not local")


def extrapolated(costs: list[float]) -> tuple[float, float]:
    """The limit of costs at ever shorter steps, and its error.

    A last change that is small by chance is not believed: the one before sets a least error.
    """
    *earlier, change = (fine - coarse for coarse, fine in pairwise(costs))
    if not earlier:
        return costs[-1], abs(change)
    ratio, expected = earlier[-1] / change if change else math.inf, abs(earlier[-1]) / _BEST_RATIO
    if ratio < _WORST_RATIO:
        return costs[-1], max(abs(change), expected)
    correction = change / (min(ratio, _BEST_RATIO) - 1)
    return costs[-1] + correction, max(abs(correction), expected / (_BEST_RATIO - 1))


def unit_interval(points: int) -> Tensor:
    return torch.linspace(0, 1, points, dtype=torch.float64, device="cpu")


def graded_times(steps: int) -> Tensor:
    """Times from 0 to 1 that crowd towards both ends, where optimal flows change fastest."""
    return (1 - torch.cos(math.pi * unit_interval(steps + 1))) / 2


def centres(box: Tensor, cells: int) -> Tensor:
    """The cells' centres along each axis, (d, cells)."""
    return torch.lerp(box[0, :, None], box[1, :, None], unit_interval(2 * cells + 1)[1::2])


def points(axes: Tensor | list[Tensor]) -> Tensor:
    """Every combination (..., d) of the axes' coordinates."""
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def log_density(law: Distribution, frame: Tensor, z: Tensor) -> Tensor:
    log_m = law.log_density(z.reshape(-1, len(frame)) @ frame.T).double().reshape(z.shape[:-1])
    return torch.where(log_m.isnan(), -torch.inf, log_m)  # as formulas give outside a support


def log_masses(law: Distribution, frame: Tensor, box: Tensor, cells: int) -> Tensor:
    """The log of each cell's probability, from the density at its centre."""
    log_m = log_density(law, frame, points(centres(box, cells)))
    if not log_m.max().isfinite():
        raise UnsupportedProblemError(
            f"the density of {type(law).__name__} is infinite at a cell, or zero at all {cells}"
        )
    log_m = (log_m - log_m.max()).clamp_min(-EMPTY)
    return log_m - log_m.flatten().logsumexp(0)


def support(law: Distribution, frame: Tensor, depth: float) -> Tensor:
    """The smallest box outside which log m is `depth` below that of the law's emptier samples.

    A sharp edge is found to a millionth of the width, so that it falls between two cells.
    """
    z = law.even_sample(4096, sampling.generator(0)) @ torch.linalg.inv(frame).T
    level = log_density(law, frame, z).quantile(0.05) - depth
    box = torch.stack([z.amin(0), z.amax(0)])
    width = box[1] - box[0]
    across = centres(torch.stack([box[0] - width, box[1] + width]), 256)

    def last_held(axis: int, start: Tensor, reach: Tensor) -> Tensor:
        line = start + reach * unit_interval(33)
        axes = [line if other == axis else across[other] for other in range(len(frame))]
        held = (log_density(law, frame, points(axes)) > level).movedim(axis, 0).reshape(33, -1)
        return line[held.any(1)][-1] if held.any() else start

    for axis in range(len(frame)):
        for side, reach in enumerate((-width[axis], width[axis])):
            edge = box[side, axis]
            for _ in range(8):
                start, edge = edge, last_held(axis, edge, reach)
                if (edge - start) / reach < 0.99:
                    break
                reach = 2 * reach
            for zoom in (1, 2, 3):
                edge = last_held(axis, edge, reach / 32**zoom)
            box[side, axis] = edge
    return box


@dataclass(frozen=True)
class Brownian:
    """With x = frame z and a horizon of 1, z is a standard Brownian motion plus a drift b.

    Attributes:
        epsilon: the cost of one nat: moving costs epsilon |b|^2 / 2.
        gain: the control is gain b.
        constant: what is paid over the horizon whatever the agents do.
    """

    frame: Tensor
    unframe: Tensor
    epsilon: float
    gain: Tensor
    constant: float


def brownian(problem: Problem) -> Brownian:
    """Raises unless moving costs a multiple of the relative entropy to the noise alone."""
    kinetics = problem.structure.kinetics()
    if problem.structure.noise != "full":
        raise UnsupportedProblemError("there is not noise in every direction")
    if kinetics.epsilon is None:
        raise UnsupportedProblemError("sigma sigma' is not a multiple of B R^-1 B'")
    frame = torch.linalg.cholesky(2 * problem.horizon * problem.diffusion)
    gain = kinetics.gain @ frame
    return Brownian(frame, torch.linalg.inv(frame), kinetics.epsilon, gain, kinetics.constant)
