"""The optimum of a problem that is independent problems on a line, along orthogonal axes.

A multiple of the identity as sigma, `Kinetic` and `Entropy` add up over independent coordinates,
and do not change under a rotation.
"""

import torch
from torch import Tensor

import mfot_lightning as mfot
from mfot_lightning.networks.policy import Policy


class Product(Policy):
    def __init__(self, axes: Tensor, lines: list[mfot.Solution]) -> None:
        super().__init__()
        self.axes, self.lines = axes, lines

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        pairs = zip(self.lines, (x @ self.axes).split(1, -1), strict=True)
        return torch.cat([line.policy.control(t, z) for line, z in pairs], -1) @ self.axes.T

    def log_density(self, t: Tensor, x: Tensor) -> Tensor | None:
        pairs = zip(self.lines, (x @ self.axes).split(1, -1), strict=True)
        known = [z for line, y in pairs if (z := line.policy.log_density(t, y)) is not None]
        return torch.stack(known).sum(0) if len(known) == len(self.lines) else None


def _marginal(law: mfot.Distribution, axis: Tensor) -> mfot.Distribution:
    parts = law.components()
    assert parts is not None
    weights, means, covs = parts
    return mfot.GaussianMixture(weights, (means @ axis)[:, None], covs @ axis @ axis)


def axes(mirror: list[float]) -> Tensor:
    """The mirror images of the coordinates, in the plane with this normal."""
    normal = torch.tensor(mirror, dtype=torch.float64)
    return torch.eye(len(normal), dtype=normal.dtype) - 2 * normal.outer(normal) / (normal @ normal)


def solve(problem: mfot.Problem, mirror: list[float]) -> mfot.Solution:
    lines = []
    for axis in axes(mirror):
        initial, target = (_marginal(law, axis) for law in (problem.initial, problem.target))
        line = mfot.Problem(initial, target, problem.dynamics, problem.cost, problem.horizon)
        lines.append(mfot.solve(line, "reference"))
    optimum = sum(line.info["optimal_cost"] for line in lines)
    return mfot.Solution(
        problem, Product(axes(mirror), lines), "reference", {"optimal_cost": optimum}
    )
