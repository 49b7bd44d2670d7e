"""A finite crowd, whose agents feel one another and not the mean field."""

from functools import cached_property

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem
from mfot_lightning.problem.crowd import Crowd, Kernel, mean_kernel, weighted_mean
from mfot_lightning.simulation import enclosed
from mfot_lightning.simulation.simulator import Control, follow

#: So many agents meet all the others at once.
_CHUNK = 256


class FiniteCrowd(Crowd):
    """Agents (n, d). For each, a kernel is over the others, and m is that of its neighbours."""

    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.problem, self.x, self.masses = problem, x, problem.inside(x)

    @property
    def mean(self) -> Tensor:
        return weighted_mean(self.x, self.masses)

    @cached_property
    def log_density(self) -> Tensor:
        m = enclosed.density(self.problem, self.x, self.x)
        return m.clamp_min(torch.finfo(m.dtype).tiny).log()

    def convolve(self, kernel: Kernel) -> Tensor:
        n, found = len(self.x), []
        everyone = torch.arange(n, device="cpu")
        for some in everyone.split(_CHUNK):
            others = (some[:, None] + everyone[1:]) % n
            masses = None if self.masses is None else self.masses[others]
            found.append(mean_kernel(kernel, self.x[some, None], self.x[others], masses)[:, 0])
        return torch.cat(found)


@computing(gradients=False)
def play(
    problem: Problem, control: Control, x: Tensor, times: Tensor, rng: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The positions (times, n, d) of agents who start at x, and what each pays (n,)."""
    noise = (sampling.normal((len(x), problem.noise_dim), rng) for _ in times[1:])
    states = follow(problem, control, x, times, noise, "heun", lambda y: FiniteCrowd(problem, y))
    positions, costs = [], torch.zeros_like(x[:, 0])
    for t, weight, (x, v) in zip(times, sde.quadrature(times), states, strict=True):
        crowd = FiniteCrowd(problem, x)
        costs += weight * crowd.paid(problem.running_cost(t, x, v, crowd))
        positions.append(x)
    return torch.stack(positions), costs + crowd.paid(problem.end.costs(x, crowd).sum(0))
