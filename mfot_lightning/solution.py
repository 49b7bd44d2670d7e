"""What every solver returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.networks.chain import Chain, legs_of
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import kde, memory, sampling, sde
from mfot_lightning.numerics.modes import computing, full_precision
from mfot_lightning.problem import Problem
from mfot_lightning.problem.rollout import draw_start_and_noise, follow, follow_within_population

_CHUNK = 2**14
#: The facts of legs that make one of the whole, and how.
_JOINED: dict[str, Callable[[list[Any]], Any]] = {
    "steps": sum, "settled": all, "time_steps": sum, "optimal_cost": sum,
    "discretisation_error": sum,
}  # fmt: skip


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

    @classmethod
    def joined(cls, problem: Problem, legs: Sequence["Solution"]) -> "Solution":
        """One solution from those of a problem's first legs. Any later leg has no control."""
        if not problem.snapshots:
            return legs[0]
        missing = len(problem.legs) - len(legs)
        each = [leg.info for leg in legs] + [{"steps": 0, "finished": False}] * missing
        info = {"legs": each, "finished": all(facts.get("finished", True) for facts in each)}
        for name, join in _JOINED.items():
            if values := [facts[name] for facts in each if name in facts]:
                info[name] = join(values)
        chain = Chain.of(problem, [leg.policy for leg in legs])
        return cls(problem, chain, legs[0].method, info, legs[0].advice)

    @cached_property
    def _legs(self) -> tuple["Solution", ...]:
        own = {name: self.info[name] for name in ("finished", "steps") if name in self.info}
        facts = self.info.get("legs") or [own] * len(self.problem.legs)
        parts = legs_of(self.policy, self.problem)
        return tuple(
            Solution(leg, policy, self.method, info, self.advice)
            for leg, policy, info in zip(self.problem.legs, parts, facts, strict=True)
        )

    @property
    def legs(self) -> tuple["Solution", ...]:
        """The solution of each of `problem.legs`, whose time starts at 0."""
        return self._legs if self.problem.snapshots else (self,)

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
        times, wanted = sde.with_breaks(sde.time_grid(problem.horizon, steps), problem.snapshots)
        if points is None:
            points, noise = draw_start_and_noise(problem, n, len(times) - 1, rng)
            states = follow(problem, self.policy.control, points, times, noise)
        else:
            states = follow_within_population(problem, self.policy.control, points, times, rng)
        positions, controls = (
            torch.stack(each) for each in zip(*compress(states, wanted), strict=True)
        )
        return Paths(times[wanted], positions, controls)

    def transport(
        self, x: Any, start: float = 0.0, end: float | None = None, *, draws: int = 1, seed: int = 0
    ) -> Tensor:
        """Where points x (n, d) at the time `start` are at the time `end`, by default the horizon.

        With noise, each row is one random outcome, or the mean of so many `draws`. If `end` is
        before `start`, it is where the agents that are at x came from. With noise that takes the
        population's density, which the direct method does not learn.

        >>> from mfot_lightning import Gaussian, solve
        >>> wider = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 4.0)), "reference")
        >>> round(wider.transport([[1.0]]).item(), 3)
        4.0
        >>> round(wider.transport([[4.0]], start=1, end=0).item(), 3)
        1.0
        """
        from mfot_lightning.journeys.transport import transport

        moved = transport(self, checks.array(self._points(x), "x"), start, end, draws, seed)
        return moved.to(x) if isinstance(x, Tensor) and x.is_floating_point() else moved

    def transitions(
        self,
        before: Any,
        after: Any,
        start: float = 0.0,
        end: float | None = None,
        *,
        seed: int = 0,
    ) -> dict[Any, dict[Any, float]]:
        """The share of each group at the time `start` that is in each group at the time `end`.

        `before` and `after` say who is in which group at those times. Each is a label for each row
        of the problem's `Samples` at that time; a pair of points (n, d) and their labels; or a
        function from points to labels. A moved point joins the group of the nearest labelled one.

        Returns:
            `shares[a][b]`, which add up to 1 over b.
        """
        from mfot_lightning.journeys.transitions import transitions

        return transitions(self, before, after, start, end, seed)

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
