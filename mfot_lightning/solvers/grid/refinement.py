"""Solve on finer and finer meshes, each from the last, and estimate the error from their costs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from mfot_lightning.errors import NoOptimumError, UnsupportedProblemError
from mfot_lightning.numerics import sde, watch
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.base import CYCLING, Result
from mfot_lightning.solvers.grid import ends, sizes
from mfot_lightning.solvers.grid.costs import Costs
from mfot_lightning.solvers.grid.flow import MeshFlow
from mfot_lightning.solvers.grid.iteration import Convergence, Iteration
from mfot_lightning.solvers.grid.lines import Spacing
from mfot_lightning.solvers.grid.mesh import Mesh
from mfot_lightning.solvers.grid.policy import GridPolicy
from mfot_lightning.solvers.grid.strays import with_way_back

#: The rectangles of the coarsest mesh, by the dimension. Each next one has so many times more.
_FIRST, _FINER = {1: 32, 2: 600, 3: 700}, 4
#: Its times, which double with each mesh up to the most. Compiled loops take 16 at once.
_FIRST_TIMES = 16
#: Steps at both ends are shorter by this share, since flows change fastest there.
_GRADING = 0.5
#: Progress is measured after so many iterations, and takes about as long as four.
_CHECK_EVERY = 20
#: An iteration has settled when its gap is within the accuracy, and its defect within this share
#: of the accuracy's root. By default, the crowd then ends a thousandth of its way from the target.
_DEFECT = 0.0141
#: A share of the crowd that does not matter: one that finds no route, or that meets the box.
_NEGLIGIBLE = 0.01
#: Where the last mesh has no more times, this share of the change before is taken as their error.
#: That is a third of what they made of it, if they made half.
_IN_TIME = 1 / 6
#: An error over this share of the cost leaves the solver unfinished.
_USELESS = 0.1
#: Above this Péclet number of a cell, noise is too weak to keep a stream of agents wide.
_PECLET = 10
#: Such a stream is still only a few cells wide at a corner, so a simulation takes so many times the
#: steps. With fewer, its own error there would pass for the control's.
_CLOSER = 2
#: The price of a wider stream: so many times the last change in cost, up to so many accuracies.
_PRICE, _MOST_PRICE = 3, 4
#: The pressure is adjusted until it has that price to within this share, or so many times.
_NEAR, _ADJUSTMENTS = 0.03, 20


@dataclass(frozen=True)
class Level:
    """What was found on one mesh. `lost` is the share of the crowd for which it has no route."""

    flow: MeshFlow
    progress: Convergence
    is_settled: bool
    lost: float

    @property
    def is_connected(self) -> bool:
        return self.lost <= _NEGLIGIBLE


@dataclass
class Refinement:
    """One run of the method. `accuracy` is a share of the cost.

    The first mesh starts from the crowd of an `earlier` solution, or else from one at rest.
    """

    costs: Costs
    accuracy: float
    max_iterations: int
    earlier: ControlledProcess | None = None
    levels: list[Level] = field(default_factory=list)
    iterations: int = 0
    is_widened: bool = False

    def _checks(self, iteration: Iteration) -> Iterator[tuple[Convergence, bool]]:
        """Iterate, and now and then give the progress and whether it has settled."""
        defect = _DEFECT * self.accuracy**0.5
        for done in range(0, self.max_iterations, _CHECK_EVERY):
            for _ in range(min(_CHECK_EVERY, self.max_iterations - done)):
                iteration.advance()
                self.iterations += 1
                watch.tick()
            found = iteration.progress()
            cost, gap = found.cost * self.costs.unit, found.gap / found.scale
            if not math.isfinite(cost + gap):
                why = f" in ever wider cycles. {CYCLING}" * self._may_cycle
                raise UnsupportedProblemError(f"its iteration has overflowed{why}")
            watch.tick(f"{len(iteration.mesh):,} cells, cost {cost:.5g}, gap {gap:.1e}")
            is_closed, is_feasible = gap <= self.accuracy, found.defect <= defect
            if is_closed != is_feasible:
                iteration.scale_step(-1 if is_closed else 1)
            yield found, is_closed and is_feasible

    def _begin(self, start: MeshFlow, moving: float | None) -> Iteration:
        return Iteration(start, moving)

    def _solve(self, mesh: Mesh) -> Iteration:
        """Add a level, starting from the last one if that had a route, and did not cycle."""
        count = min(_FIRST_TIMES * 2 ** len(self.levels), sizes.MOST_TIMES[mesh.dim])
        times, (first, last, lost) = sde.time_grid(1, count - 1, _GRADING).numpy(), ends.on(mesh)
        if self.levels and self.levels[-1].is_connected and not self._has_cycled:
            start, moving = self.levels[-1].flow.on(mesh, times), self.levels[-1].progress.moving
        elif self.earlier is not None and not self.levels:
            start, moving = MeshFlow.like(mesh, times, self.earlier), None
        else:
            start, moving = MeshFlow.at_rest(mesh, times, first), None
        start.m[:, 0], start.m[:, -1] = first, start.m[:, -1] if last is None else last
        iteration = self._begin(start, moving)
        for progress, is_settled in self._checks(iteration):  # noqa: B007
            if is_settled:
                break
        self.levels.append(Level(iteration.flow(), progress, is_settled, lost))
        return iteration

    def _first(self, least_width: float) -> tuple[Iteration, Spacing]:
        """Solve on the coarsest mesh, in a box that leaves the crowd room."""
        for box, is_open in sizes.boxes(self.costs):
            spacing = Spacing.even(self.costs, box)
            h = max(spacing.width_for(_FIRST[len(box.T)]), least_width)
            self.levels.clear()
            with watch.watching(None):  # it is quick, and there is then always an answer
                iteration = self._solve(Mesh(spacing, h))
            (level,) = self.levels
            has_room = not is_open.any() or level.lost + level.flow.at_rim(is_open) < _NEGLIGIBLE
            if has_room or self._has_cycled:
                return iteration, replace(spacing, widest=h)
        raise NoOptimumError(
            "The crowd spreads out, or finds no route, however much room it has. So there may be "
            "no optimum: look for a cost that drives it apart, or a wall that has no door."
        )

    def _estimate(self) -> tuple[float, float]:
        """The optimal cost and its error. From one mesh, nothing is known of the error."""
        costs = [each.progress.cost for each in self.levels if each.is_connected]
        last = self.levels[-1].progress
        if len(costs) < 2:
            return last.cost, last.scale
        cost, error = grids.extrapolated(costs)
        if costs[2:] and len({len(each.flow.times) for each in self.levels[-2:]}) == 1:
            error = max(error, _IN_TIME * abs(costs[-2] - costs[-3]))
        return cost, error

    def _following(self, spacing: Spacing, max_cells: int) -> Iterator[Mesh]:
        """Until three agree to the accuracy. Each is finest where the last crowd was densest."""
        dim = self.costs.problem.dim
        most, cells = min(max_cells, sizes.cells_that_fit(dim)), _FIRST[dim]
        while (cells := _FINER * cells) <= most:
            last = self.levels[-1]
            if self.levels[2:] and not last.is_settled:
                return  # and a finer mesh would only take longer not to
            if self.levels[2:] and self._estimate()[1] <= self.accuracy * last.progress.scale:
                return
            if last.is_connected:
                mesh, peaks = last.flow.mesh, last.flow.m.max(1) / last.flow.usual_density
                spacing = spacing.following(mesh.low, mesh.high, peaks)
            yield Mesh(spacing, spacing.width_for(cells))

    def _even(self, spacing: Spacing, h: float) -> Iterator[Mesh]:
        count = max(round(self.costs.problem.dim * math.log(spacing.widest / h, _FINER)), 1)
        for width in np.geomspace(spacing.widest, h, count + 1)[1:]:
            yield Mesh(replace(spacing, widest=np.inf), width)

    def result(self, max_cells: int, cell_size: float | None) -> Result:
        """On even meshes down to the `cell_size`, or else on meshes that follow the crowd."""
        h = None if cell_size is None else sizes.checked_width(self.costs, cell_size)
        iteration, spacing = self._first(least_width=2 * (h or 0))  # or no error would show
        meshes = self._following(spacing, max_cells) if h is None else self._even(spacing, h)
        try:
            for mesh in meshes:
                del iteration  # which frees its factors first
                iteration = self._solve(mesh)
            # A crowd under an artificial pressure would be no equilibrium.
            if self._has_corners and iteration.peclet > _PECLET and not self.costs.problem.is_game:
                self._widen(iteration)
        except watch.Stopped:
            return self._conclusion(self.levels[-1].flow, stopped=True)
        return self._conclusion(iteration.flow(), stopped=False)

    def _widen(self, iteration: Iteration) -> None:
        """Raise an artificial pressure until the flow costs a little more, for the control's sake.

        With little noise, the optimal crowd rounds a corner in single file, and the least error
        there sends an agent far astray. The price of a wider file vanishes as the meshes agree.
        """
        if not (self.levels[1:] and self.levels[-1].is_settled):
            return
        before, least = (each.progress.cost for each in self.levels[-2:])
        price = min(_PRICE * abs(least - before), _MOST_PRICE * self.accuracy * self._scale)
        iteration.press(1, price)
        self.is_widened = True
        for found, is_settled in islice(self._checks(iteration), _ADJUSTMENTS):
            paid = max((found.cost - least) / (price + 1e-300), 1 / 4)
            if abs(paid - 1) > _NEAR:
                iteration.press(paid**-2, price)  # the cost rises as about its root
            elif is_settled:
                return

    @property
    def _may_cycle(self) -> bool:
        return self.costs.problem.is_game and not self.costs.is_monotone

    @property
    def _has_cycled(self) -> bool:
        return self._may_cycle and not self.levels[-1].is_settled

    @property
    def _has_corners(self) -> bool:
        return self.costs.problem.dim > 1 and self.costs.problem.structure.has_walls

    @property
    def _scale(self) -> float:
        return self.levels[-1].progress.scale

    def _conclusion(self, flow: MeshFlow, stopped: bool) -> Result:
        last, unit, cells, reason = self.levels[-1], self.costs.unit, len(flow.mesh), None
        cost, error = self._estimate()
        if stopped:
            reason = f"The grid method was stopped at {cells:,} cells. Give it more time."
        elif not last.is_connected:
            raise NoOptimumError(
                f"On {cells:,} cells, no route leads {last.lost:.0%} of the crowd to the target. "
                "Open a door in the walls; or if one is very narrow, give a smaller cell_size."
            )
        elif self._has_cycled:
            reason = f"After {self.max_iterations} steps, the iteration still cycles. {CYCLING}"
        elif not last.is_settled:
            reason = f"It had not settled after {self.max_iterations} steps. Raise max_iterations."
            if self.costs.top and self.costs.problem.target:
                reason += " Or the target is out of reach at the top speed: lengthen the horizon."
        elif error > _USELESS * self._scale:
            reason = (
                f"The cost still moves by {error / self._scale:.0%} at {cells:,} cells, as when a "
                "door or an end is narrow beside the plan. Raise max_cells."
            )
        facts = {
            "cells": cells,
            "cell_size": flow.usual_width,
            "steps": self.iterations,
            "grid_cost": unit * last.progress.cost,
            "duality_gap": unit * last.progress.gap,
        }
        if self._has_corners:  # which a simulation must follow closely
            facts["time_steps"] = flow.crossings * (_CLOSER if self.is_widened else 1)
        cost, error, scale = (unit * each for each in (cost, error, self._scale))
        with watch.watching(None):
            policy = GridPolicy.of(with_way_back(flow, flow.usual_speed(last.progress.moving)))
        return Result(policy, cost, error, scale, reason, facts, stopped)
