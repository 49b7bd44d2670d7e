"""What every solver returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import kde, memory, sampling, sde
from mfot_lightning.numerics.modes import computing, full_precision
from mfot_lightning.problem import Problem
from mfot_lightning.problem.rollout import draw_start_and_noise, follow, follow_within_population

_CHUNK = 2**14


@dataclass(frozen=True)
class Paths:
    """Simulated agents: `times` (steps + 1,), `positions` (steps + 1, n, d), `controls` (.., k)."""

    times: Tensor
    positions: Tensor
    controls: Tensor


class Solution:
    """A feedback control for a problem, in the user's units.

    Attributes:
        problem: what was solved.
        policy: the trained networks, or a reference solver's tables.
        method: the name of the method that found it, such as "direct" or "reference".
        info: plain facts about the run; docs/python.md lists the keys.
        advice: what the report suggests if a check fails.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        method: str,
        info: Mapping[str, Any] | None = None,
        advice: str = "",
    ) -> None:
        self.problem, self.method, self.info, self.advice = (
            problem,
            method,
            dict(info or {}),
            advice,
        )
        self.policy = policy.requires_grad_(False)
        self._reports: dict[tuple[Any, ...], Mapping[str, Any]] = {}

    def __repr__(self) -> str:
        return f"Solution(method={self.method!r}, dim={self.problem.dim})"

    def _points(self, x: Any, name: str = "x") -> Tensor:
        usable = isinstance(x, Tensor) and x.is_floating_point()
        points = x.cpu().double() if usable else checks.array(x, name)
        if points.ndim != 2 or points.shape[1] != self.problem.dim:
            raise ProblemError(
                f"{name} must have shape (n, {self.problem.dim}); got {tuple(points.shape)}."
            )
        return points

    @full_precision()
    def _evaluate(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any) -> Tensor:
        points, times, horizon = self._points(x), checks.array(t, "t"), self.problem.horizon
        if times.shape not in ((), (len(points),)):
            raise ProblemError(
                f"t must be a number or have shape ({len(points)},); got {tuple(times.shape)}."
            )
        if times.min() < -1e-6 * horizon or times.max() > (1 + 1e-6) * horizon:
            raise ProblemError(f"t must lie between 0 and the horizon, {horizon:g}.")
        times, chunks = times.clamp(0, horizon), points.split(_CHUNK)
        each = times.split(_CHUNK) if times.ndim else [times] * len(chunks)
        result = torch.cat([function(*pair) for pair in zip(each, chunks, strict=True)])
        return result.to(x) if isinstance(x, Tensor) and x.is_floating_point() else result

    def control(self, t: Any, x: Any) -> Tensor:
        """v (n, k) at a time or times (n,) and points (n, d), in the dtype of x."""
        return self._evaluate(self.policy.control, t, x)

    def density(self, t: Any, x: Any) -> Tensor:
        """m (n,): the solver's own density, or else a kernel estimate from simulated agents."""
        return self._evaluate(self._density, t, x)

    @cached_property
    def _cloud(self) -> Paths:
        return self.simulate(n=4096, steps=100)

    def _density(self, t: Tensor, x: Tensor) -> Tensor:
        log_m = self.policy.log_density(t, x)
        if log_m is not None:
            return log_m.exp()
        positions = self._cloud.positions
        place = (t / self.problem.horizon * (len(positions) - 1)).expand(len(x))
        m = torch.zeros_like(place)
        for k in torch.cat([place.floor(), place.ceil()]).unique().long().tolist():
            share = (1 - (place - k).abs()).clamp_min(0)
            used = share > 0
            m[used] += share[used] * kde.log_density_at(positions[k], x[used]).exp()
        return m

    @computing(gradients=False)
    def simulate(self, n: int = 1000, steps: int = 100, seed: int = 0, start: Any = None) -> Paths:
        """Move `n` agents from the initial law, or the given `start` points (n, d), by Heun steps.

        Where the drift depends on the crowd, the given points move within a population drawn from
        the initial law, and do not change it.
        """
        problem, rng = self.problem, sampling.generator(checks.count(seed, "seed", 0))
        points = None if start is None else checks.array(self._points(start, "start"), "start")
        n = checks.count(n, "n") if points is None else len(points)
        numbers = n * (checks.count(steps, "steps") + 1) * (problem.dim + problem.control_dim)
        memory.require(32 * numbers, f"{n} paths of {steps} steps", "fewer paths or steps")
        times = sde.time_grid(problem.horizon, steps)
        if points is None:
            points, noise = draw_start_and_noise(problem, n, steps, rng)
            states = follow(problem, self.policy.control, points, times, noise)
        else:
            states = follow_within_population(problem, self.policy.control, points, times, rng)
        positions, controls = (torch.stack(each) for each in zip(*states, strict=True))
        return Paths(times, positions, controls)

    def report(self, n: int | None = None, seed: int = 0) -> Mapping[str, Any]:
        """How good the control is, from simulating `n` agents; docs/report.md gives the keys."""
        from mfot_lightning.evaluation.report import make_report

        if (n, seed) not in self._reports:
            self._reports[n, seed] = make_report(self, n, seed)
        return self._reports[n, seed]

    def save(self, path: str | Path) -> None:
        """Write the problem and the control to one file, which `load` opens."""
        from mfot_lightning.storage.checkpoints import save

        save(self, path)

    def export(self, path: str | Path) -> None:
        """Write the control as a `torch.export` program, which runs without this package."""
        from mfot_lightning.storage.export import export

        export(self, path)
