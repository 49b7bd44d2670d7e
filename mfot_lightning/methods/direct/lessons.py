"""A warm start by regression on a flow between the ends, such as one that goes round walls."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem, terrain
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.scales import Scales

#: The most lessons, and the most coordinates in all of them.
_LESSONS, _COORDINATES = 2**19, 2**22
#: Beyond so many times the noise over the horizon, a miss counts by its size and not its square.
#: The drift beside a wall is unbounded, and must not rule the fit.
_LARGE_MISS = 3.0
#: The noise is taken as at least the distance between the ends over this. A lattice that is so
#: many times as wide as the noise is solved in seconds.
_WIDEST = 20.0
#: Ripples turn by between so many radians over the span, and so many over the noise.
_COARSEST, _FINEST = 3.0, 5.0


@dataclass(frozen=True)
class Lessons:
    """Drifts (n, d) at times (n,) and points (n, d) of a flow between the ends.

    `cost` is that of the flow's terms that ignore the crowd, if the flow is the optimal one.
    """

    t: Tensor
    x: Tensor
    drift: Tensor
    cost: float | None = None

    def loss(
        self, problem: Problem, policy: Policy, units: Scales, n: int, key: int, ranks: Ranks
    ) -> Tensor:
        """On `n` lessons over all ranks, which `key` draws."""
        rows = ranks.share(
            (sampling.uniform((n,), sampling.generator(key, 3)) * len(self.t)).long()
        )
        like = next(policy.buffers())
        t, x, wanted = (constant(each[rows], like) for each in (self.t, self.x, self.drift))
        drift = problem.drift(t, x, policy.control(t, x), ParticleCrowd(x, ranks))
        unit = constant(
            _LARGE_MISS * blur(units) * units.reach * units.narrowing / problem.horizon, x
        )
        return (2 * ((1 + ((drift - wanted) / unit).square().sum(-1)).sqrt() - 1)).mean()


def count(problem: Problem) -> int:
    return min(_LESSONS, _COORDINATES // problem.dim)


def span(units: Scales) -> float:
    """How far the crowd goes, in units of `reach`."""
    gap = (units.means[1] - units.means[0]).abs()
    return ((gap + 2 * units.deviations.sum(0)) / units.reach).max().item()


def blur(units: Scales) -> float:
    """The noise over the horizon in units of `reach`, but no less than a guide can resolve."""
    return max((units.noise / units.reach).square().mean().sqrt().item(), span(units) / _WIDEST)


def wave_vectors(problem: Problem, units: Scales, count: int, seed: int) -> Tensor:
    """For the network's ripples (d, count): across the terrain, and from wide to fine."""
    axes, fine = terrain.of(problem).axes, _FINEST / blur(units)
    z = sampling.sobol(count, axes.shape[1] + 1, sampling.generator(seed, 5))
    directions = torch.nn.functional.normalize(torch.special.ndtri(z[:, 1:])) @ axes.T
    wide = min(_COARSEST / span(units), fine)
    return (directions * wide * (fine / wide) ** z[:, :1] / units.reach).T
