"""The paths of agents, in batches of bounded size.

They are integrated on a grid that suits the control, however few times are asked for.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import results
from mfot_lightning.numerics import memory, sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem.domain import Domain, moved_in
from mfot_lightning.simulation import finite, simulator
from mfot_lightning.simulation.masses import carried
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.simulator import (
    HOSTS,
    draw_start_and_noise,
    follow,
    follow_within_population,
    noise_over,
)

if TYPE_CHECKING:
    from pandas import DataFrame


#: Steps over a whole leg: at least, for each step of training's grid, and at most for that reason.
_STEPS, _FINER, _MOST = 128, 4, 4096
#: A batch's paths hold about so many numbers, but are never fewer than so many.
_NUMBERS, _FEWEST = 2**22, 64
#: The bytes that a number of a path takes, with its noise and the copies on the way.
BYTES = 32
#: Paths of so many steps or more are lines to be drawn, and are kept clear of walls.
_DRAWN = 32


@dataclass(frozen=True)
class Paths:
    """Simulated agents.

    Attributes:
        times: (steps + 1,), evenly spaced from the problem's `start_time` over its horizon.
        positions: (steps + 1, n, d).
        controls: (steps + 1, n, k).
        columns: the names of the coordinates, if the problem or the starting points have them.
        labels: the other columns and the index of the table of starting points, if there was one.
        exits: (steps + 1, n), the number of the exit that each agent has left by, or -1; if there
            are exits. An agent that has left stays where it did, and has no control.
        costs: (n,), what each agent has paid, if the crowd was finite.
        masses: (steps + 1, n), that of each agent's descendants, from 1; if there is growth.

    Examples:
        >>> from mfot_lightning import Gaussian, Problem, solve
        >>> shift = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)), "reference")
        >>> shift.simulate(start=[[0.5]], steps=2).to_frame().round(3)
           agent  time  x_0  control_0
        0      0   0.0  0.5        2.0
        1      0   0.5  1.5        2.0
        2      0   1.0  2.5        2.0
    """

    times: Tensor
    positions: Tensor
    controls: Tensor
    columns: tuple[str, ...] | None = field(default=None, repr=False)
    labels: "DataFrame | None" = field(default=None, repr=False)
    exits: Tensor | None = field(default=None, repr=False)
    costs: Tensor | None = field(default=None, repr=False)
    masses: Tensor | None = field(default=None, repr=False)

    def to_frame(self, ends: bool = False) -> "DataFrame":
        """A row for each agent and time: agent, time, the coordinates, the controls, the labels.

        Where there are exits, the column "exit" is -1 until the row in which an agent leaves.
        With growth there is a column "mass".

        Args:
            ends: give one row for each agent instead, with its labels and its last position, and
                with the index of the table that it started from.
        """
        if ends:
            mass = None if self.masses is None else self.masses[-1]
            return results.of_points(self.positions[-1], self.columns, self.labels, mass)
        count, n, dim = self.positions.shape
        names = results.names_or_numbers(self.columns, dim)
        agent, labels = np.arange(n).repeat(count), results.with_index(self.labels)
        x, v = (each.permute(2, 1, 0).flatten(1) for each in (self.positions, self.controls))
        columns = [("agent", agent), ("time", self.times.repeat(n)), *zip(names, x, strict=True)]
        columns += [(f"control_{k}", each) for k, each in enumerate(v)]
        columns += [] if self.masses is None else [("mass", self.masses.T.flatten())]
        labels = None if labels is None else labels.iloc[agent].reset_index(drop=True)
        if self.exits is None:
            return results.frame(columns, labels, labels_first=False)
        frame = results.frame([*columns, ("exit", self.exits.T.flatten())], labels, False)
        is_kept = (self.exits >= 0).cumsum(0) <= 1
        return frame[is_kept.T.flatten().numpy()].reset_index(drop=True)


def tensors(paths: Paths) -> dict[str, Tensor]:
    named = {name: getattr(paths, name) for name in ("times", "positions", "controls", "masses")}
    return {name: each for name, each in named.items() if each is not None}


def integration_grid(leg: ControlledProcess, least: int = 0) -> Tensor:
    """Times to integrate on, which are closer where the control's feedback is strong."""
    trained = leg.info.get("time_steps")  # a checkpoint may say anything
    finer = min(_FINER * trained, _MOST) if isinstance(trained, int) else 0
    return simulator.time_grid(leg, max(_STEPS, finer, least, simulator.stable_steps(leg.problem)))


@computing(gradients=False)
def whole_grid(solution: ControlledProcess, steps: int) -> Tensor:
    problem, parts = solution.problem, []
    for (first, last), leg in zip(pairwise(problem.conditions), solution.legs, strict=True):
        parts.append(
            first + integration_grid(leg, math.ceil(steps * (last - first) / problem.horizon))[:-1]
        )
    times = torch.cat([*parts, parts[0].new_tensor([problem.horizon])])
    return sde.with_breaks(times, problem.snapshots)


def _at(
    wanted: Tensor, times: Tensor, states: Iterator[Tensor], solution: ControlledProcess, seed: int
) -> Iterator[Tensor]:
    """Positions at the wanted times. Within a step, they are on a Brownian bridge."""
    problem, rng = solution.problem, sampling.generator(seed, -16)
    later = zip(times, states, strict=True)
    (now, x) = (then, y) = next(later)
    for t in wanted:
        while then < t:
            (now, x), (then, y) = (then, y), next(later)
        if t < then:
            share = (t - now) / (then - now)
            normal = sampling.normal((len(x), problem.noise_dim), rng)
            now, x = t, x.lerp(y, share)
            x = x + noise_over(problem, t, x, share * (then - t), normal)
        yield x if t < then else y


def _in_sight(domain: Domain, x: Tensor, rows: Tensor) -> Tensor:
    """These rows of the paths x (times, n, d), but so that no wall stands between two in turn.

    An agent that has just turned a corner is shown where it was last in sight, a moment earlier.
    """
    agents = torch.arange(x.shape[1], device="cpu")
    kept, shown = [x[rows[0]]], rows[0].repeat(len(agents))
    for row in rows[1:]:
        ahead, hidden = row.repeat(len(agents)), agents
        while len(hidden):
            is_clear = domain.is_clear(kept[-1][hidden], x[ahead[hidden], hidden])
            hidden = hidden[~is_clear & (ahead[hidden] > shown[hidden] + 1)]
            ahead[hidden] -= 1
        kept.append(x[shown := ahead, agents])
    return torch.stack(kept)


@computing(gradients=False)
def sample(
    solution: ControlledProcess,
    start: Tensor | int,
    times: Tensor,
    wanted: Tensor,
    rng: torch.Generator,
    is_finite: bool = False,
) -> Paths:
    """Integrate on the `times`, and keep what happens at those that are `wanted`."""
    problem, control = solution.problem, solution.policy.control
    seed = int(torch.randint(2**31, (), generator=rng, device="cpu"))
    if problem.domain or problem.growth:  # a Brownian bridge knows no wall, and has no mass
        times = torch.cat([times, wanted]).unique()
    costs = masses = None
    if is_finite:
        x = problem.initial.sample(start, rng).double() if isinstance(start, int) else start
        every, costs = finite.play(problem, control, x, times, rng)
        states = iter(every)
    elif isinstance(start, int):
        x, noise = draw_start_and_noise(problem, start, len(times) - 1, rng)
        states = (y for y, _ in follow(problem, control, x, times, noise))
    else:
        states = (y for y, _ in follow_within_population(problem, control, start, times, rng))
    if problem.growth:
        rows, pairs = torch.searchsorted(times, wanted).tolist(), ((y, y) for y in states)
        each = enumerate(carried(problem, solution.policy, times, pairs))
        kept = {k: (y, mass) for k, (y, _, _, mass) in each if k in rows}
        positions, masses = map(torch.stack, zip(*map(kept.__getitem__, rows), strict=True))
    elif problem.domain is not None and len(wanted) > _DRAWN:
        every = torch.stack([*states])
        positions = _in_sight(problem.domain, every, torch.searchsorted(times, wanted))
    else:
        positions = torch.stack(list(_at(wanted, times, states, solution, seed)))
    controls, exits = torch.stack(list(map(control, wanted, positions))), None
    if problem.exits:
        exits = problem.exits.taken(positions)
        controls = controls.where(exits[..., None] < 0, 0.0)
    return Paths(wanted + problem.start_time, positions, controls, None, None, exits, costs, masses)


def batches(
    solution: ControlledProcess, start: Tensor | int, steps: int, seed: int, is_finite: bool = False
) -> Iterator[Paths]:
    """The paths of these points (n, d), or of so many agents from the initial law, in order.

    Where the drift depends on the crowd, each batch of drawn agents is a population of its own. A
    finite crowd is one batch.
    """
    problem, rng = solution.problem, sampling.generator(checks.count(seed, "seed", 0))
    n, width = start if isinstance(start, int) else len(start), problem.dim + problem.control_dim
    fewest = min(n, HOSTS if problem.drift_coupling else _FEWEST)
    size = BYTES * fewest * (checks.count(steps, "steps") + 1) * width
    memory.require(size, f"{fewest} paths of {steps} steps", "fewer steps")
    times = whole_grid(solution, steps)
    start = start if isinstance(start, int) else moved_in(problem.domain, start, "start")
    count = min(math.ceil(n * len(times) * width / _NUMBERS), n // fewest)
    if is_finite:
        if problem.growth:
            raise ProblemError("With growth an agent stands for many; leave out finite=True.")
        if n < 2:
            raise ProblemError("A finite crowd needs 2 or more agents, who feel one another.")
        memory.require(BYTES * n * len(times) * width, f"A finite crowd of {n}", "fewer agents")
        count = 1
    for first, last in pairwise(n * k // count for k in range(count + 1)):
        some = last - first if isinstance(start, int) else start[first:last]
        yield sample(solution, some, times, sde.time_grid(problem.horizon, steps), rng, is_finite)
