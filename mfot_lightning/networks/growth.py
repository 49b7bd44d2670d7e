"""The direct method's growth rate."""

import torch
from torch import Tensor, nn

from mfot_lightning.networks.layers import chebyshev, random_weight, zeros
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Problem, scales

#: Chebyshev terms in time. An optimal rate changes slowly along a path.
_TIME_TERMS = 4


class GrowthNetwork(nn.Module):
    """g(t, x) = prior(t, x) + (MLP(t, z) + k(t) . (z, 1)) / horizon, with z as for the control."""

    centres: Tensor
    length: Tensor

    def __init__(self, problem: Problem, width: int, seed: int) -> None:
        super().__init__()
        assert problem.growth is not None
        units, rng, d = scales.measure(problem), sampling.generator(seed, 7), problem.dim
        self.law, self.horizon = problem.growth, problem.horizon
        self.register_buffer("centres", units.means)
        self.register_buffer("length", units.length)
        self.space, self.time = (random_weight(rows, width, rng) for rows in (d, _TIME_TERMS))
        self.hidden, self.bias = random_weight(width, width, rng), zeros(width)
        self.last = zeros(width + d + 1, _TIME_TERMS)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """The rates (...) at points (..., d), and at times that broadcast to (...)."""
        s = t / self.horizon
        z = (x - torch.lerp(self.centres[0], self.centres[1], s.unsqueeze(-1))) / self.length
        z, basis = z.to(self.last), chebyshev(s, _TIME_TERMS).to(self.last)
        h = nn.functional.silu(z @ self.space + basis @ self.time)
        h = nn.functional.silu(h @ self.hidden + self.bias)
        features = torch.cat([h, z / z.shape[-1] ** 0.5, torch.ones_like(z[..., :1])], -1)
        return self.law.prior_at(t, x) + (features @ self.last * basis).sum(-1) / self.horizon
