"""The density of agents in a domain. An estimate must not spread them into walls, or through."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfot_lightning.numerics import clusters, kde, sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.neighbours import ball_volumes
from mfot_lightning.problem import Domain, Problem, scales
from mfot_lightning.problem.crowd import ParticleCrowd

#: The room round a point is measured along so many rays for each dimension,
_RAYS = 8
#: and out to so many deviations of a kernel, times the root of the dimension.
_REACH = 2.0
#: Neighbours are sought for so many points at once.
_CHUNK = 2**13


@cache
def _directions(dim: int) -> Tensor:
    """Unit vectors (rays, d), with the opposite of each."""
    if dim == 2:
        angles = math.pi * (torch.arange(_RAYS, dtype=torch.float64, device="cpu") + 0.5) / _RAYS
        half = torch.stack([angles.cos(), angles.sin()], 1)
    else:
        half = torch.special.ndtri(sampling.sobol(_RAYS * dim // 2, dim, sampling.generator(0)))
    return torch.nn.functional.normalize(torch.cat([half, -half]))


class EnclosedCrowd(ParticleCrowd):
    """Particles whose kernel estimate is divided by the share of each kernel that is in sight."""

    def __init__(self, x: Tensor, domain: Domain, **options: Any) -> None:
        super().__init__(x, **options)
        self.domain = domain

    @cached_property
    def log_density(self) -> Tensor:
        d, h = self.x.shape[-1], self.best_bandwidth() if self.bandwidth is None else self.bandwidth
        cov = kde.moments(*self.sample)[1].detach()
        shape = torch.linalg.cholesky_ex(cov).L.nan_to_num()
        rays = _REACH * d**0.5 * h[..., None, None] * constant(_directions(d), shape) @ shape.mT
        radii = _REACH * d**0.5 * self.domain.sight(self.x[..., None, :], rays[..., None, :, :])
        is_cut = radii < _REACH * d**0.5
        within = torch.special.gammainc(radii.new_tensor(d / 2), radii[is_cut] ** 2 / 2 + 1e-6)
        seen = torch.ones_like(radii).masked_scatter(is_cut, within).mean(-1)
        return self.estimate(h) - seen.log()


def neighbourhoods(problem: Problem, agents: Tensor, x: Tensor, ks: Sequence[int]) -> Tensor:
    """(ks, 2, n): for each point, the share of the agents nearer than its k-th, and their room.

    Both count only what is in sight, and their ratio estimates m. An agent at the point itself is
    left out, and agents that coincide are one neighbour.
    """
    domain, unit, d = problem.domain, scales.measure(problem).length, problem.dim
    places, counts = clusters.distinct(agents)
    tree, found = KDTree((places / unit).numpy()), []
    last = torch.tensor(ks, device="cpu").clamp_max(len(places) - 1).clamp_min(1) - 1
    for some in x.split(_CHUNK):
        distances, index = map(
            torch.from_numpy, tree.query((some / unit).numpy(), int(last.max()) + 2)
        )
        radii = (
            distances.gather(1, last + (distances[:, :1] == 0)).nan_to_num(posinf=1.0).T[..., None]
        )
        index, is_seen, seen = index % len(places), distances > 0, torch.ones_like(radii)
        if domain is not None:
            is_seen &= domain.is_clear(some[:, None].expand(*index.shape, -1), places[index])
            rays = radii[..., None] * unit * _directions(d)
            seen = torch.stack([domain.sight(some[:, None], each) for each in rays])
        near = (counts[index] * is_seen * (distances < radii)).sum(-1).to(x).clamp_min(0.5)
        room = ball_volumes(radii * seen, d).mean(-1) * unit.prod()
        found.append(torch.stack([near / len(agents), room], 1))
    return torch.cat(found, -1)


def density(problem: Problem, agents: Tensor, x: Tensor) -> Tensor:
    """m (n,) at any points, from as many neighbours as the root of the number of agents inside."""
    inside = problem.domain.contains(x) if problem.domain else torch.ones_like(x[:, 0]).bool()
    m, total = torch.zeros_like(x[:, 0]), len(agents)
    agents = agents[problem.exits.taken(agents) < 0] if problem.exits else agents
    if inside.any() and len(agents) > 1:
        k = math.isqrt(len(clusters.distinct(agents)[0]))
        m[inside] = torch.div(*neighbourhoods(problem, agents, x[inside].detach(), [k])[0])
    return m * (len(agents) / total)
