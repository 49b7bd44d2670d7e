"""The operator Lambda u = (du/dt + nu Laplacian u, grad u) on a grid, and its least squares.

u is a cosine series in space, so no mass crosses the box's walls, and it is linear in time on each
step. Lambda u is taken at the cells' centres and at the middle of each step.
"""

import math

import numpy as np
import torch
from scipy.linalg import cho_solve_banded, cholesky_banded
from torch import Tensor

from mfot_lightning.reference import grids


def _along_axes(matrices: list[Tensor], values: Tensor) -> Tensor:
    """Apply one matrix to each spatial axis of values (times, cells, ...)."""
    for matrix in matrices:
        values = values.movedim(1, -1) @ matrix.T
    return values


class Operator:
    """Lambda, from coefficients (steps + 1, cells, ...) to values (steps, cells, ..., 1 + d).

    `nu` (d,) is the diffusion along each axis, and `r` (1 + d,) weighs the components of Lambda u.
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
