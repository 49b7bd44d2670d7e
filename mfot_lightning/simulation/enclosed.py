"""The density of agents in a domain. An estimate must not spread them into walls, or through."""

import math
from functools import cache, cached_property
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfot_lightning.numerics import kde, sampling
from mfot_lightning.numerics.linalg import constant, mean_and_covariance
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
        everyone, d, h = self.everyone, self.x.shape[-1], self.bandwidth
        h = kde.choose_bandwidth(everyone, self.block) if h is None else h
        shape = torch.linalg.cholesky_ex(mean_and_covariance(everyone.detach())[1]).L.nan_to_num()
        rays = _REACH * d**0.5 * h[..., None, None] * constant(_directions(d), shape) @ shape.mT
        radii = _REACH * d**0.5 * self.domain.sight(self.x[..., None, :], rays[..., None, :, :])
        is_cut = radii < _REACH * d**0.5
        within = torch.special.gammainc(radii.new_tensor(d / 2), radii[is_cut] ** 2 / 2 + 1e-6)
        seen = torch.ones_like(radii).masked_scatter(is_cut, within).mean(-1)
        return kde.log_density_within(everyone, self.block, h, self.ranks) - seen.log()


def neighbourhood(problem: Problem, agents: Tensor, x: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """For each point (n, d), the share of the agents nearer than its k-th, and the room they have.

    Both count only what is in sight, and their ratio estimates m. An agent at the point itself is
    left out, and agents that coincide are one neighbour.
    """
    domain, unit, d = problem.domain, scales.measure(problem).length, problem.dim
    places, counts = agents.unique(dim=0, return_counts=True)
    tree, k, found = KDTree((places / unit).numpy()), max(min(k, len(places) - 1), 1), []
    ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1) * unit.prod()
    for some in x.split(_CHUNK):
        distances, index = map(torch.from_numpy, tree.query((some / unit).numpy(), k + 1))
        last = k - 1 + (distances[:, :1] == 0).long()
        radii, index = distances.gather(1, last).nan_to_num(posinf=1.0), index % len(places)
        is_near, seen = (distances > 0) & (distances < radii), torch.ones_like(radii)
        if domain is not None:
            is_near &= domain.is_clear(some[:, None].expand(-1, k + 1, -1), places[index])
            seen = domain.sight(some[:, None], radii[..., None] * unit * _directions(d))
        shares = (counts[index] * is_near).sum(1).to(x).clamp_min(0.5) / len(agents)
        found.append(torch.stack([shares, ball * ((radii * seen) ** d).mean(1)]))
    shares, room = torch.cat(found, 1)
    return shares, room


def density(problem: Problem, agents: Tensor, x: Tensor) -> Tensor:
    """m (n,) at any points, from as many neighbours as the root of the number of agents."""
    inside = problem.domain.contains(x) if problem.domain else torch.ones_like(x[:, 0]).bool()
    m = torch.zeros_like(x[:, 0])
    if inside.any():
        k = math.isqrt(len(agents.unique(dim=0)))
        m[inside] = torch.div(*neighbourhood(problem, agents, x[inside].detach(), k))
    return m
