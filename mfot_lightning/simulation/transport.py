"""Move given points from one time to another, forwards or backwards.

Backwards in time, the drift b of a population with the density m and the noise 2 nu becomes
2 nu grad log m + 2 div nu - b (Anderson, "Reverse-time diffusion equation models").
"""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.networks.policy import Rest
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, noise
from mfot_lightning.problem.crowd import Crowd, GuestCrowd, ParticleCrowd
from mfot_lightning.problem.domain import moved_in
from mfot_lightning.simulation import paths
from mfot_lightning.simulation.masses import carried
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.simulator import HOSTS, draw_start_and_noise, follow, integrate

#: The most coordinates that are moved at once.
_CHUNK = 2**20
#: Times that differ by under this share of the horizon are the same.
_ROUNDING = 1e-9


class _Start(float):
    """As a default, the problem's `start_time`, whatever that is."""


START = _Start(0.0)


def elapsed(problem: Problem, value: Any, name: str) -> float:
    """The time since the start, from one on the user's clock. None is the horizon.

    A time that rounding has moved off a snapshot's is put back.
    """
    if value is None or value is START:
        return problem.horizon if value is None else 0.0
    t, slack = checks.number(value, name) - problem.start_time, _ROUNDING * problem.horizon
    t = next((when for when in problem.conditions if abs(t - when) <= slack), t)
    if not 0 <= t <= problem.horizon:
        raise out_of_time(problem, name, t + problem.start_time)
    return t


def out_of_time(problem: Problem, name: str, got: float) -> ProblemError:
    first, last = problem.start_time, problem.start_time + problem.horizon
    if first:
        return ProblemError(f"{name} must lie between {first:g} and {last:g}; got {got:g}.")
    return ProblemError(
        f"{name} must lie between 0 and the horizon, {last:g}; got {got:g}. Time counts from the "
        "initial law, unless the problem has a start_time or is from_snapshots with own_times=True."
    )


class _Passage:
    """A part of one leg, from its time `start` to its time `end`."""

    def __init__(
        self, leg: ControlledProcess, start: float, end: float, rng: torch.Generator
    ) -> None:
        self.problem, self.policy, self.is_backwards = leg.problem, leg.policy, end < start
        self.method, (low, high) = leg.method, sorted((start, end))
        grid = paths.integration_grid(leg)
        grid = torch.cat([grid[grid < high], grid.new_tensor([low, high])]).unique()
        self.hosts = self._hosts(grid, rng)[-int((grid >= low).sum()) :]
        self.times = grid[grid >= low]
        if self.is_backwards:
            self.times, self.hosts = self.times.flip(0), self.hosts[::-1]

    def _hosts(self, grid: Tensor, rng: torch.Generator) -> list[Tensor]:
        """The population at each time, if the drift depends on it."""
        if not self.problem.drift_coupling:
            return []
        x, normals = draw_start_and_noise(self.problem, HOSTS, len(grid) - 1, rng)
        return [y for y, _ in follow(self.problem, self.policy.control, x, grid, normals)]

    def _field(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        t, y, problem = self.times[k], torch.cat([*self.hosts[k : k + 1], x]), self.problem
        crowd: Crowd = GuestCrowd(y, HOSTS) if self.hosts else ParticleCrowd(y)
        crowd.masses = problem.inside(y) if self.hosts else None
        b = problem.drift(t, y, v := self.policy.control(t, y), crowd)[-len(x) :]
        if not (self.is_backwards and problem.noise_dim):
            return -b if self.is_backwards else b, v
        if isinstance(self.policy, Rest):
            raise UnsupportedProblemError(
                "Training stopped before this leg, so there is no density to go backwards with. "
                "Resume the run."
            )
        if (score := self.policy.score(t, x)) is None:
            raise UnsupportedProblemError(
                "With noise, going backwards takes the population's density, which this solution "
                f'by the "{self.method}" method lacks. Solve with "bridge", "dgm" or "admm".'
            )
        back = 2 * (problem.diffusion_at(t, x) @ score.unsqueeze(-1)).squeeze(-1) - b
        return back + 2 * noise.divergence(problem, t, x) if problem.noise_varies else back, v

    def move(self, x: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """The ends of the paths, and the masses there. An agent has one line of ancestors."""
        normals = (sampling.normal((len(x), self.problem.noise_dim), rng) for _ in self.times[1:])
        states = integrate(self.problem, self._field, x, self.times, normals)
        if self.is_backwards:
            return deque(states, maxlen=1)[0][0], torch.ones_like(x[:, 0])
        y, *_, mass = deque(carried(self.problem, self.policy, self.times, states), maxlen=1)[0]
        return y, mass


@computing(gradients=False)
def outcomes(
    solution: ControlledProcess, x: Tensor, start: float, end: float, draws: int, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """For some of the points at a time, their places (draws, n, d) and masses (draws, n)."""
    problem, rng = solution.problem, sampling.generator(checks.count(seed, "seed", 0), -13)
    if problem.exits and end < start:
        raise UnsupportedProblemError(
            "Where there are exits, agents cannot be followed backwards. Use simulate(), and "
            "choose the paths that end where you want."
        )
    x, passages = moved_in(problem.domain, x, "x"), []
    for (first, last), leg in zip(pairwise(problem.conditions), solution.legs, strict=True):
        own = [min(max(t, first), last) - first for t in (start, end)]
        passages += [_Passage(leg, own[0], own[1], rng)] if own[0] != own[1] else []
    draws = min(checks.count(draws, "draws"), draws if problem.noise_dim else 1)

    @computing(gradients=False)
    def of(some: Tensor) -> tuple[Tensor, Tensor]:
        y = some.repeat(draws, 1)
        masses = torch.ones_like(y[:, 0])
        for passage in passages[:: 1 if start < end else -1]:
            y, grown = passage.move(y, rng)
            masses = masses * grown
        return y.unflatten(0, (draws, -1)), masses.view(draws, -1)

    return map(of, x.split(max(1, _CHUNK // problem.dim // draws)))


def transport(
    solution: ControlledProcess, x: Tensor, start: float, end: float, draws: int, seed: int
) -> tuple[Tensor, Tensor]:
    """The mean place (n, d) of each point's descendants, and their mass (n,)."""
    parts = [
        ((y * (masses / masses.sum(0))[..., None]).sum(0), masses.mean(0))
        for y, masses in outcomes(solution, x, start, end, draws, seed)
    ]
    places, masses = map(torch.cat, zip(*parts, strict=True))
    return places, masses
