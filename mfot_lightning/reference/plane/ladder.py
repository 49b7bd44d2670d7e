"""Solve on finer and finer lattices, until the cost stops moving."""

import itertools
from dataclasses import dataclass

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import memory
from mfot_lightning.problem import Problem
from mfot_lightning.reference.plane import errors, region
from mfot_lightning.reference.plane.chain import Chain
from mfot_lightning.reference.plane.ends import End
from mfot_lightning.reference.plane.ground import Ground
from mfot_lightning.reference.plane.lattice import Window
from mfot_lightning.reference.plane.policy import LatticePolicy
from mfot_lightning.reference.plane.rates import Rates
from mfot_lightning.reference.result import Result

#: The time steps of the coarsest lattice, and the most cells that its crowd moves in one.
_FEWEST_STEPS, _FIRST_MOVE = 25, 6
#: What a cell counts for in `max_cells`: in a survey, which sweeps once, and with a crowd.
_SURVEY_SHARE, _CROWD_SHARE = 0.2, 3
#: Measured bytes for each cell so counted, at the peak.
_BYTES = 30
#: An allowance grows by this factor more than it must, so that it seldom has to grow again.
_GROWTH = 1.3
#: How often a lattice's windows are widened before the solver gives up.
_WIDENINGS = 8
#: An error over this share of the cost leaves the solver unfinished.
_USELESS = 0.02
#: A wall that so many time steps do not see would need thousands.
_RESOLVING_STEPS = 200


class _TooLarge(Exception):
    """A lattice would need this many cells."""


@dataclass
class _Ladder:
    rates: Rates
    tolerance: float
    max_iterations: int
    max_cells: int
    solid: bool

    def __post_init__(self) -> None:
        self.ends = [End(law, self.rates, s) for s, law in enumerate(self.rates.problem.ends)]
        self.detours, self.allowance = region.Detours(self.rates, self.ends), 2 * region.SLACK

    def _require_room(self, windows: list[Window], share: float) -> None:
        if (cells := sum(window.size for window in windows) * share) > self.max_cells:
            raise _TooLarge(cells)
        memory.require(cells * _BYTES, f"A lattice of {cells:,.0f} cells", "a lower max_cells")

    def rung(self, steps: int, chain: Chain | None) -> tuple[Chain, bool]:
        """The chain with so many steps, and whether its windows leave it room and hide no route."""
        for _ in range(_WIDENINGS):
            windows = self.detours.windows(self.allowance, steps)
            self._require_room(windows, _SURVEY_SHARE)
            ground = Ground(self.rates, windows, self.solid)
            if chain is not None:
                windows = region.survey(ground, self.ends, windows, chain)
            self._require_room(windows, _CROWD_SHARE if self.rates.of_crowd else 1)
            chain = Chain(ground, self.ends, windows, chain)
            chain.optimise(self.tolerance, self.max_iterations)
            needed = self.detours.allowance(chain.cost - chain.at_end - min(chain.crowd, 0))
            if has_room := needed <= self.allowance and not region.is_cramped(chain):
                self.allowance = min(self.allowance, _GROWTH * needed)
                break
            self.allowance = _GROWTH * max(needed, self.allowance)
        assert chain is not None
        return chain, has_room

    def result(self, chain: Chain, has_room: bool, costs: list[float]) -> Result:
        policy, units = LatticePolicy.of(chain), self.rates.units
        (cost, moved), skipped = errors.extrapolated(costs), errors.skipped(chain)
        scale, reason = sum(map(abs, (chain.moving, chain.fixed, chain.crowd, chain.at_end))), None
        if not chain.residual < self.tolerance:
            reason = (
                f"Its iteration was still off by {chain.residual:.2g} nats after "
                f"{chain.iterations} sweeps. Raise max_iterations."
            )
        elif not has_room:
            reason = "The crowd spreads out however large the domain, so there may be no optimum."
        elif skipped > _USELESS * scale:
            reason = (
                f"A wall is too thin for {chain.steps} time steps, and agents step over it. Make "
                "it thicker, or pass solid=True."
            )
        elif moved > _USELESS * scale:
            reason = (
                f"The cost still moves by {moved / scale:.0%} at {chain.steps} time steps, as when "
                "a door, a wall or an end is narrow beside the noise. Raise max_cells."
            )
        facts = {
            "cells": sum(window.size for window in chain.windows),
            "steps": chain.steps,
            "iterations": chain.iterations,
            "crowd_cost": units.epsilon * chain.crowd,
            "skipped_cost": units.epsilon * skipped,
            "spreading_error": units.epsilon * errors.of_spreading(chain, self.ends[1]),
        }
        cost, error, scale = (units.epsilon * nats for nats in (cost, moved + skipped, scale))
        return Result(policy, cost + units.constant, error, scale, reason, facts)


def _is_futile(coarse: Result, fine: Result) -> bool:
    """Whether walls are stepped over as much as ever, on a lattice that resolves most."""
    before, now = (each.facts["skipped_cost"] for each in (coarse, fine))
    return fine.facts["steps"] >= _RESOLVING_STEPS and now > max(before / 2, _USELESS * fine.scale)


def solve(
    problem: Problem,
    accuracy: float = 1e-3,
    tolerance: float = 0.01,
    max_iterations: int = 300,
    max_cells: int = 40_000_000,
    solid: bool = False,
) -> Result:
    accuracy = checks.number(accuracy, "accuracy", 0, strict=True)
    tolerance = checks.number(tolerance, "tolerance", 0, strict=True)
    limits = checks.count(max_iterations, "max_iterations"), checks.count(max_cells, "max_cells")
    ladder = _Ladder(Rates(problem), tolerance, *limits, checks.flag(solid, "solid"))
    sizes = (_FEWEST_STEPS * 2**k for k in itertools.count())
    result: Result | None = None
    chain, costs = None, []
    for steps in (N for N in sizes if 2 * ladder.detours.least <= N * _FIRST_MOVE**2):
        try:
            if steps**2 * _SURVEY_SHARE > ladder.max_cells:  # a window has more cells than steps
                raise _TooLarge(steps**2 * _SURVEY_SHARE)
            chain, has_room = ladder.rung(steps, chain)
        except _TooLarge as refusal:
            if result is not None:
                break
            raise UnsupportedProblemError(
                "the noise is too small beside the distances: two lattices would take max_cells="
                f"{refusal.args[0]:.1e} or more"
            ) from None
        costs.append(chain.cost)
        if len(costs) > 1:
            coarse, result = result, ladder.result(chain, has_room, costs)
            if coarse and (result.error <= accuracy * result.scale or _is_futile(coarse, result)):
                break
    assert result is not None
    return result
