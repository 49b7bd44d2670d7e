"""POT's Sinkhorn iteration between all points of both ends, for the cost |v|^2 / 2.

Its potential gives a control too: the drift towards the target's points, each with its weight.
"""

import warnings

import ot
import torch
from torch import Tensor

from benchmarking.accuracy import Control
from mfot_lightning import Problem

#: It stops when the target's masses are right to this share, or after so many iterations.
TOLERANCE, ITERATIONS = 0.01, 2000


def solve(problem: Problem) -> tuple[Control, Tensor]:
    """The control, and the plan. This is POT's variant for noise that is small beside the data."""
    x, y, horizon = problem.initial.points, problem.target.points, problem.horizon
    variance = problem.sigma[0, 0].item() ** 2
    costs = torch.cdist(x - x.mean(0), y - y.mean(0)).square_().div_(2 * variance * horizon)
    rows = costs.amin(1, keepdim=True)
    columns = costs.sub_(rows).amin(0)
    masses = problem.initial.weights.numpy(), problem.target.weights.numpy()
    with warnings.catch_warnings(action="ignore"):
        plan, log = ot.bregman.sinkhorn_stabilized(
            *masses,
            costs.sub_(columns).numpy(),
            1.0,
            numItermax=ITERATIONS,
            tau=1e50,
            stopThr=TOLERANCE / len(y) ** 0.5,
            log=True,
        )
    levels, push = torch.from_numpy(log["beta"]) + columns, (y.mean(0) - x.mean(0)) / horizon

    def control(t: float, z: Tensor) -> Tensor:
        ahead, left = z + (horizon - t) * push, horizon - t
        weights = (levels - torch.cdist(ahead, y).square() / (2 * variance * left)).softmax(1)
        return (weights @ y - z) / left

    return control, torch.from_numpy(plan)
