"""log m along paths with no noise, from how much each step of the scheme expands volumes.

A quadrature of div b would do for a given control. Training, however, learns to cheat it with
ridges that the steps jump. The scheme's own Jacobian leaves nothing to cheat.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import repeat

import torch
from scipy.linalg import hadamard
from torch import Tensor

from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.linalg import constant, identity
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.crowd import ParticleCrowd

#: Differences are taken over this many deviations, which a float32 network still resolves.
_SHIFT = 1e-3
#: Up to this dimension, each agent has a shadow along every axis. Above it, there is one.
_EVERY_AXIS = 3
#: No step counts as shrinking a volume by more than this, so that its logarithm is finite.
_LEAST_VOLUME = 1e-6


def shifts(problem: Problem) -> Tensor:
    """The step (d,) of a difference in each coordinate."""
    return _SHIFT * scales.measure(problem).deviations.amin(0)


def _directions(n: int, dim: int, key: int) -> Iterator[Tensor]:
    """For each step, (shadows, n, d). Neighbours are opposite, so that the shadows' mean stays put.

    One shadow follows a row of a Hadamard matrix. Their outer products add up to a multiple of I.
    """
    sides = 1.0 - 2 * (torch.arange(n, dtype=torch.float64, device="cpu")[:, None] % 2)
    if dim <= _EVERY_AXIS:
        yield from repeat(identity(dim, sides)[:, None] * sides)
    rng, signs = sampling.generator(key, 1), torch.from_numpy(hadamard(1 << (dim - 1).bit_length()))
    while True:
        rows = sampling.uniform(((n + 1) // 2,), rng).argsort() % len(signs)
        flips = sampling.normal((dim,), rng).sign()
        yield (signs[rows.repeat_interleave(2)[:n], :dim] * flips * sides)[None]


def _growth(along: Tensor, moved: Tensor) -> Tensor:
    """log det (n,) of a step that takes the offsets `along` to `moved`."""
    if along.shape[-1] <= _EVERY_AXIS:
        jacobian = (moved * along.sum(-1, keepdim=True)).transpose(0, 1)
        return torch.linalg.det(jacobian).clamp_min(_LEAST_VOLUME).log()
    # To second order, log det(I + E) is tr E - tr E'E / 2 for a gradient flow, and more with swirl.
    change = (moved - along)[0]
    return (change * (along[0] - change / 2)).sum(-1)


class Volumes:
    """Gives each agent shadows beside it, and takes them through one step at a time."""

    def __init__(self, problem: Problem, scheme: str) -> None:
        self.problem = problem
        self.step = sde.SCHEMES[scheme]
        self.shifts = shifts(problem)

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

        (_, n, d), shifts = x.shape, constant(self.shifts, x)
        first = self.problem.initial.log_density(x[0].detach().cpu())  # it need not know a GPU
        log_m, directions = [constant(first, x)], _directions(n * ranks.size, d, key)
        for k, (dt, here, there) in enumerate(zip(times.diff(), x, x[1:], strict=False)):
            along = constant(ranks.share(next(directions), 1), x)
            y = here + shifts * along
            y = self.step(partial(drift, k + 1), dt, y, drift(k, y), x.new_zeros(()))
            log_m.append(log_m[-1] - _growth(along, (y - there) / shifts))
        return torch.stack(log_m)
