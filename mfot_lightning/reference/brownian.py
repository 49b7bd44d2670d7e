"""Problems whose cost of moving is a multiple of the relative entropy to the noise alone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.problem import Problem
from mfot_lightning.reference.recognise import Expansion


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


def coordinates(problem: Problem, model: Expansion) -> Brownian:
    """Raises unless the drift is B v, the cost v' R v, and sigma sigma' = epsilon B R^-1 B' / 2."""
    d, (B, R) = problem.dim, model.plain()
    frame, singular = torch.linalg.cholesky_ex(2 * problem.horizon * problem.diffusion)
    if singular:
        raise UnsupportedProblemError("there is not noise in every direction")
    unframe = torch.linalg.inv(frame)
    B = unframe @ B
    gain = torch.linalg.solve(R, B.T) / 2
    mobility = problem.horizon * B @ gain
    epsilon = d / mobility.trace().item()
    if (epsilon * mobility - identity(d, B)).abs().max() > 1e-9:
        raise UnsupportedProblemError("sigma sigma' is not a multiple of B R^-1 B'")
    return Brownian(
        frame, unframe, epsilon, epsilon * gain, problem.horizon * model.constant.item()
    )
