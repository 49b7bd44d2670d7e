"""log m along paths with no noise, from how much each step of the scheme expands volumes.

A quadrature of div b would do for a given control. Training, however, learns to cheat it with
ridges that the steps jump. The scheme's own Jacobian leaves nothing to cheat.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.linalg import constant, identity
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem, thinning
from mfot_lightning.problem.crowd import ParticleCrowd

#: Up to this dimension, each agent has a shadow along every axis. Above it, there is one.
_EVERY_AXIS = 3
#: No step counts as shrinking a volume by more than this, so that its logarithm is finite.
_LEAST_VOLUME = 1e-6


def _hadamard(steps: int, n: int, dim: int, rng: torch.Generator) -> Tensor:
    """Random signs (steps, n, d), whose outer products add up to a multiple of the identity."""
    bits = (dim - 1).bit_length()
    rows = sampling.uniform((steps, n), rng).argsort()[..., None] % 2**bits
    overlap, parity = rows & torch.arange(dim, device="cpu"), torch.zeros_like(rows)
    for bit in range(bits):
        parity = parity ^ (overlap >> bit & 1)
    return (1 - 2 * parity) * sampling.normal((steps, 1, dim), rng).sign()


def _directions(steps: int, n: int, dim: int, key: int) -> Tensor:
    """(steps, shadows, n, d). Neighbours are opposite, so that the shadows' mean stays put."""
    sides = 1.0 - 2 * (torch.arange(n, dtype=torch.float64, device="cpu")[:, None] % 2)
    if dim <= _EVERY_AXIS:
        return (identity(dim, sides)[:, None] * sides).expand(steps, -1, -1, -1)
    signs = _hadamard(steps, (n + 1) // 2, dim, sampling.generator(key, 1))
    return (signs.repeat_interleave(2, 1)[:, :n] * sides)[:, None]


class Volumes:
    """Gives each agent shadows beside it, and takes them through one step at a time."""

    def __init__(self, problem: Problem, scheme: str) -> None:
        self.problem, self.step, self.shifts = (
            problem,
            sde.SCHEMES[scheme],
            thinning.shifts(problem),
        )

    def log_density(
        self,
        times: Tensor,
        x: Tensor,
        controls: Sequence[Callable[[Tensor], Tensor]],
        key: int,
        ranks: Ranks,
    ) -> Tensor:
        """(times, n), for this rank's paths x (times, n, d) under the controls at those times."""

        def drift(k: int, y: Tensor) -> Tensor:
            v = controls[k](y.flatten(0, 1)).unflatten(0, y.shape[:2])
            return self.problem.drift(times[k], y, v, ParticleCrowd(y, ranks))

        (count, n, d), shifts = x.shape, constant(self.shifts, x)
        along = constant(ranks.share(_directions(count - 1, n * ranks.size, d, key), 2), x)
        starts, still = x[:-1, None] + shifts * along, x.new_zeros(())
        ends = [
            self.step(partial(drift, k + 1), dt, y, drift(k, y), still)
            for k, (dt, y) in enumerate(zip(times.diff(), starts, strict=True))
        ]
        moved = (torch.stack(ends) - x[1:, None]) / shifts
        if d <= _EVERY_AXIS:
            jacobian = (moved * along.sum(-1, keepdim=True)).transpose(1, 2)
            growth = torch.linalg.det(jacobian).clamp_min(_LEAST_VOLUME).log()
        else:  # log det(I + E) is tr E - tr E^2 / 2, to third order
            change = (moved - along)[:, 0]
            growth = (change * (along[:, 0] - change / 2)).sum(-1)
        first = self.problem.initial.log_density(x[0].detach().cpu())  # it need not know a GPU
        return constant(first, x) - torch.nn.functional.pad(growth.cumsum(0), (0, 0, 1, 0))
