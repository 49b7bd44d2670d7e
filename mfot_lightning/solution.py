"""What every solver returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, warn
from mfot_lightning.evaluation import crowding, evacuation
from mfot_lightning.evaluation.report import Report, make_report
from mfot_lightning.io import results
from mfot_lightning.io.console import showing_ticks
from mfot_lightning.io.points import is_table
from mfot_lightning.numerics import kde, memory
from mfot_lightning.numerics.modes import full_precision
from mfot_lightning.simulation import enclosed, paths, process, region
from mfot_lightning.simulation.masses import resampled
from mfot_lightning.simulation.paths import Paths
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.transitions import transitions
from mfot_lightning.simulation.transport import START, elapsed, out_of_time, transport
from mfot_lightning.storage.checkpoints import save
from mfot_lightning.storage.export import export

if TYPE_CHECKING:
    from pandas import DataFrame

_CHUNK = 2**14

#: A report that is done within so long shows no progress.
_QUIET_SECONDS = 3


def _is_floating(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


class Solution(ControlledProcess):
    """A feedback control for a problem, in the user's units.

    Its methods take points as rows (n, d), or as a data frame, an AnnData or the path of a table.
    If the problem's coordinates have names, a table's columns are matched to them by name.

    Attributes:
        problem: what was solved.
        policy: the trained networks, or a reference solver's tables.
        method: the name of the method that found it, such as "direct" or "grid".
        info: plain facts about the run; docs/python.md lists the keys.
        advice: what the report suggests if a check fails.

    Examples:
        The cheapest way from N(0, 1) to N(2, 1) is the constant control v(t, x) = 2.

        >>> from mfot_lightning import Gaussian, Problem, solve
        >>> shift = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)), "reference")
        >>> round(shift.control(0.5, [[1.0]]).item(), 6)
        2.0
        >>> round(shift.density(0.5, [[1.0]]).item(), 4)  # 1 / √(2π)
        0.3989
    """

    def __repr__(self) -> str:
        return f"Solution(method={self.method!r}, dim={self.problem.dim})"

    def _points(self, x: Any) -> Tensor:
        """A tensor of floats keeps its gradient."""
        if _is_floating(x) and x.shape[1:] == (self.problem.dim,):
            return x.cpu().double()
        return process.given_points(self.problem, x, "x").points

    @full_precision()
    def _evaluate(self, function: Callable[[Tensor, Tensor], Tensor], t: Any, x: Any) -> Tensor:
        problem, points = self.problem, self._points(x)
        times, horizon = checks.array(t, "t") - problem.start_time, problem.horizon
        if times.shape not in ((), (len(points),)):
            raise ProblemError(
                f"t must be a number or have shape ({len(points)},); got {tuple(times.shape)}."
            )
        for each in times.aminmax():
            if not -1e-6 <= each / horizon <= 1 + 1e-6:
                raise out_of_time(problem, "t", each.item() + problem.start_time)
        times, chunks = times.clamp(0, horizon), points.split(_CHUNK)
        own = times.split(_CHUNK) if times.ndim else [times] * len(chunks)
        result = torch.cat([function(*pair) for pair in zip(own, chunks, strict=True)])
        return result.to(x) if _is_floating(x) else result

    def control(self, t: Any, x: Any) -> Tensor:
        """v (n, k) at a time or times (n,) and points (n, d), in the dtype of x.

        Unless it is a closed form, it is only known near the crowd. A point several times the
        crowd's range away gets the control at that distance, and a warning.
        """
        return self._evaluate(lambda t, x: self.policy.control(t, self._near(x)), t, x)

    def growth(self, t: Any, x: Any) -> Tensor:
        """g (n,), the rate at which mass grows, in the same way. It is 0 without `Growth`."""
        return self._evaluate(lambda t, x: self.policy.growth(t, self._near(x)), t, x)

    @cached_property
    def _least_region(self) -> Tensor:
        return region.least(self.problem)

    @cached_property
    def _region(self) -> Tensor:
        return region.of(self)

    def _near(self, x: Tensor) -> Tensor:
        def is_within(box: Tensor) -> bool:
            return not ((x < box[0]) | (x > box[1])).any()

        if self.policy.is_global or is_within(self._least_region) or is_within(self._region):
            return x
        warn(
            "Some points are far from anywhere that the crowd goes, where the control is not "
            "known. It is held at its value nearer by. Check the points' units."
        )
        return x.clamp(*self._region)

    def density(self, t: Any, x: Any) -> Tensor:
        """m (n,): the solver's own density, or else an estimate from simulated agents."""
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
            m[used] += share[used] * self._estimate(k, x[used])
        return m

    def _estimate(self, step: int, x: Tensor) -> Tensor:
        agents, masses = self._cloud.positions[step], self._cloud.masses
        if masses is not None:
            return (
                masses[step].mean() * kde.log_density_at(resampled(agents, masses[step]), x).exp()
            )
        if self.problem.domain is not None:
            return enclosed.density(self.problem, agents, x)
        return kde.log_density_at(agents, x).exp()

    def flow_through(self, line: Any) -> "DataFrame":
        """How much of the crowd passes a line, such as a door, from simulated agents.

        Args:
            line: two or more points, or a LINESTRING; in one dimension, a number. Seen from its
                first point, agents count as they go from left to right, and against as they return.

        Returns:
            A row for each "time", with the share of the crowd that has "passed", and its "rate".

        Examples:
            From N(0, 1) to N(2, 1), those who start within 1 of the origin pass x = 1.

            >>> from mfot_lightning import Gaussian, Problem, solve
            >>> shift = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)), "reference")
            >>> round(float(shift.flow_through(1.0)["passed"].iloc[-1]), 2)
            0.68
        """
        times = self._cloud.times
        passed = crowding.passed(self.problem, self._cloud.positions, line, self._cloud.masses)
        (rate,) = torch.gradient(passed, spacing=(times,))
        return results.frame([("time", times), ("passed", passed), ("rate", rate)], None, False)

    def at_limit(self) -> "DataFrame":
        """Where and when `max_density` binds: the rows of `Paths.to_frame` that are at it."""
        if (limit := self.problem.max_density) is None:
            raise ProblemError("The problem has no max_density, so the crowd is at no limit.")
        cloud = self._cloud
        m = torch.stack(
            list(map(self._density, cloud.times - self.problem.start_time, cloud.positions))
        )
        return cloud.to_frame()[(m.T.flatten() > crowding.AT_LIMIT * limit).numpy()]

    def departures(self) -> "DataFrame":
        """Who has left when, from simulated agents. The report sums it up.

        Returns:
            A row for each "time", with the share of the crowd that is still "inside", and the share
            that has left by each of "exit_0", "exit_1" and so on.
        """
        if not (exits := self.problem.exits):
            raise ProblemError("The problem has no exits; give them as Domain(..., exits=[...]).")
        gone = evacuation.shares(exits, exits.taken(self._cloud.positions))
        columns = [("time", self._cloud.times), ("inside", (1 - gone.sum(1)).clamp_min(0))]
        columns += [(f"exit_{k}", each) for k, each in enumerate(gone.T)]
        return results.frame(columns, None, False)

    def simulate(
        self,
        n: int = 1000,
        steps: int = 100,
        seed: int = 0,
        start: Any = None,
        *,
        finite: bool = False,
    ) -> Paths:
        """The paths of `n` agents from the initial law, or of the given `start` points.

        `steps` says how many times are returned. The integration is by Heun steps on a grid that
        suits the control, and is never coarser for that.

        By default the agents are a sample of the mean field. Given points do not feel one another:
        they move within a population that is drawn from the initial law, and do not change it.

        With `finite`, they are the whole crowd. They are drawn independently, feel one another in
        the drift and in the cost, and `Paths.costs` holds what each has paid.

        Examples:
            Two agents who stand 2 apart for a unit of time, and pay for their squared distance:

            >>> from mfot_lightning import Gaussian, Interaction, Kinetic, PowerKernel, Problem
            >>> from mfot_lightning import solve
            >>> still = solve(Problem(Gaussian([0.0], 1.0), terminal_cost=[]), "reference")
            >>> near = still.problem.replace(cost=[Kinetic(1), Interaction(PowerKernel(2), 1)])
            >>> pair = Solution(near, still.policy, "reference")
            >>> pair.simulate(start=[[0.0], [2.0]], finite=True).costs.round().tolist()
            [4.0, 4.0]
        """
        problem = self.problem
        table = None if start is None else process.given_points(problem, start, "start")
        n = checks.count(n, "n") if table is None else len(table.points)
        numbers = n * (checks.count(steps, "steps") + 1) * (problem.dim + problem.control_dim)
        memory.require(paths.BYTES * numbers, f"{n} paths of {steps} steps", "fewer paths or steps")
        agents, finite = n if table is None else table.points, checks.flag(finite, "finite")
        parts = list(paths.batches(self, agents, steps, seed, finite))
        positions = torch.cat([part.positions for part in parts], 1)
        return replace(
            parts[0],
            positions=positions,
            controls=torch.cat([part.controls for part in parts], 1),
            columns=problem.columns if table is None else table.names,
            labels=None if table is None else table.labels,
            exits=problem.exits.taken(positions) if problem.exits else None,
            masses=problem.growth and torch.cat([part.masses for part in parts], 1),  # type: ignore[arg-type, misc]
        )

    def transport(
        self,
        x: Any,
        start: float = START,
        end: float | None = None,
        *,
        draws: int = 1,
        seed: int = 0,
    ) -> Any:
        """Where points x at the time `start` are at the time `end`; by default the first and last.

        With noise, each row is one random outcome, or the mean of so many `draws`. If `end` is
        before `start`, it is where the agents that are at x came from. With noise that takes the
        population's density, which the direct method does not learn.

        Returns:
            A tensor (n, d). If x is a table, it is a data frame with that table's index and
            labels, the coordinates and, with growth, the "mass" of each point's descendants.

        Examples:
            From N(0, 1) to N(2, 4) without noise, x goes to 2 + 2x.

            >>> from mfot_lightning import Gaussian, Problem, solve
            >>> wider = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 4.0)), "reference")
            >>> round(wider.transport([[1.0]]).item(), 3)
            4.0
            >>> round(wider.transport([[4.0]], start=1, end=0).item(), 3)
            1.0
        """
        table, (start, end) = process.given_points(self.problem, x, "x"), self._span(start, end)
        self.warn_if_unfinished()
        moved, masses = transport(self, table.points, start, end, draws, seed)
        if is_table(x):
            has_grown = self.problem.growth is not None and start < end
            return results.of_points(
                moved, table.names, table.labels, masses if has_grown else None
            )
        return moved.to(x) if _is_floating(x) else moved

    def _span(self, start: Any, end: Any) -> tuple[float, float]:
        return elapsed(self.problem, start, "start"), elapsed(self.problem, end, "end")

    def transitions(
        self,
        before: Any,
        after: Any,
        start: float = START,
        end: float | None = None,
        *,
        seed: int = 0,
    ) -> dict[Any, dict[Any, float]]:
        """The share of each group at the time `start` that is in each group at the time `end`.

        `before` and `after` say who is in which group at those times. Each is a label for each row
        of the problem's `Samples` at that time, which a Series gives by name; a pair of points
        (n, d) and their labels; or a function from points to labels. A moved point joins the group
        of the nearest labelled one.

        Returns:
            `shares[a][b]`, which add up to 1 over b. With growth, they are of a's descendants.
        """
        self.warn_if_unfinished()
        return transitions(self, before, after, *self._span(start, end), seed)

    @cached_property
    def _reports(self) -> dict[tuple[int | None, int], Report]:
        return {}

    def report(self, n: int | None = None, seed: int = 0, *, progress: bool = True) -> Report:
        """How good the control is, from simulating `n` agents; docs/report.md gives the keys.

        With `progress`, one that takes more than a few seconds shows what it is doing.
        """

        if (n, seed) not in self._reports:
            with showing_ticks("report", delay=_QUIET_SECONDS, disable=not progress):
                self._reports[n, seed] = make_report(self, n, seed)
        return self._reports[n, seed]

    def save(self, path: str | Path) -> None:
        """Write the problem and the control to one file, which `load` opens."""

        save(self, path)

    def export(self, path: str | Path) -> None:
        """Write the control as a `torch.export` program, which runs without this package."""

        export(self, path)


def as_solution(found: ControlledProcess) -> Solution:
    return Solution(found.problem, found.policy, found.method, found.info, found.advice)
