"""Solve on finer and finer lattices until the cost stops moving, and estimate its error."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.networks.policy import Rest
from mfot_lightning.numerics import memory, sampling, watch
from mfot_lightning.problem import Problem
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.base import Offer, Result, Solver
from mfot_lightning.solvers.plane import region
from mfot_lightning.solvers.plane.chain import MarkovChain
from mfot_lightning.solvers.plane.ends import SPREAD, Marginal
from mfot_lightning.solvers.plane.lattice import Window
from mfot_lightning.solvers.plane.policy import LatticePolicy
from mfot_lightning.solvers.plane.rates import Rates, moving_alone
from mfot_lightning.solvers.plane.transition import Transition

#: So many of the chain's steps are searched for walls, each in so many places.
_SEGMENTS, _PLACES = 2**14, 8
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
#: The options of "auto" and the report. A control's excess cost is far under the lattice's error.
_QUICK: dict[str, Any] = {"accuracy": 5e-3, "max_iterations": 100, "max_cells": 16_000_000}


def _skipped(chain: MarkovChain) -> float:
    """The nats that the chain saves by stepping over what lies between its positions.

    A bump is paid for at its mean height, or else by dashing across, at sqrt(2 V) a length.
    """
    N, rng, total = chain.steps, sampling.generator(8), 0.0
    for k in range(N):
        start, end = chain.draw_steps(k, _SEGMENTS // N, rng)
        places = (
            torch.arange(_PLACES, device="cpu") + sampling.uniform((len(end), 1), rng)
        ) / _PLACES
        places = torch.cat([start.new_tensor([0, 1]).expand(len(end), 2), places], 1)
        z = torch.lerp(start[:, None], end[:, None], places[..., None])
        V = chain.rates.fixed((k + 0.5) / N, z)
        bump = (V[:, 2:] - V[:, :2].amax(1, keepdim=True)).nan_to_num(0, 1e30).clamp_min(0)
        dash = (end - start).norm(dim=1) * (2 * bump).sqrt().mean(1)
        total += torch.minimum(bump.mean(1) / N, dash).mean().item()
    return total


def _entropy(masses: Tensor) -> float:
    return torch.special.entr(masses).sum().item()


def _of_spreading(chain: MarkovChain, target: Marginal) -> float:
    """The nats that a target of points would be cheaper by, if they were spread twice as wide."""
    if target.law.has_density:
        return 0.0
    return abs(_entropy(target.masses(chain.windows[-1], 2 * SPREAD)) - _entropy(chain.b))


class _TooLarge(Exception):
    """A lattice would need this many cells."""


@dataclass
class _Refinement:
    rates: Rates
    tolerance: float
    max_iterations: int
    max_cells: int
    solid: bool
    finest: MarkovChain | None = None

    def __post_init__(self) -> None:
        self.ends = [Marginal(law, self.rates, s) for s, law in enumerate(self.rates.problem.ends)]
        self.detours, self.allowance = region.Detours(self.rates, self.ends), 2 * region.SLACK

    def _require_room(self, windows: list[Window], share: float) -> None:
        if (cells := sum(window.size for window in windows) * share) > self.max_cells:
            raise _TooLarge(cells)
        memory.require(cells * _BYTES, f"A lattice of {cells:,.0f} cells", "a lower max_cells")

    def level(self, steps: int, chain: MarkovChain | None) -> tuple[MarkovChain, bool]:
        """The chain with so many steps, and whether its windows leave it room and hide no route."""
        for _ in range(_WIDENINGS):
            windows = self.detours.windows(self.allowance, steps)
            self._require_room(windows, _SURVEY_SHARE)
            transition = Transition(self.rates, windows, self.solid)
            if chain is not None:
                windows = region.survey(transition, self.ends, windows, chain)
            self._require_room(windows, _CROWD_SHARE if self.rates.of_crowd else 1)
            chain = MarkovChain(transition, self.ends, windows, chain)
            chain.optimise(self.tolerance, self.max_iterations)
            needed = self.detours.allowance(chain.cost - chain.at_end - min(chain.crowd, 0))
            if has_room := needed <= self.allowance and not region.is_cramped(chain):
                self.allowance = min(self.allowance, _GROWTH * needed)
                break
            self.allowance = _GROWTH * max(needed, self.allowance)
        assert chain is not None
        return chain, has_room

    def result(self, chain: MarkovChain, has_room: bool, costs: list[float]) -> Result:
        policy, units = LatticePolicy.of(chain), self.rates.units
        (cost, moved), skipped = grids.extrapolated(costs), _skipped(chain)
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
            "spreading_error": units.epsilon * _of_spreading(chain, self.ends[1]),
        }
        cost, error, scale = (units.epsilon * nats for nats in (cost, moved + skipped, scale))
        return Result(policy, cost + units.constant, error, scale, reason, facts)

    def refined(self, accuracy: float) -> Result:
        sizes = (_FEWEST_STEPS * 2**k for k in itertools.count())
        result: Result | None = None
        chain, costs = None, []
        for steps in (N for N in sizes if 2 * self.detours.least <= N * _FIRST_MOVE**2):
            watch.tick(f"{steps} time steps")
            try:
                if steps**2 * _SURVEY_SHARE > self.max_cells:  # a window has more cells than steps
                    raise _TooLarge(steps**2 * _SURVEY_SHARE)
                chain, has_room = self.level(steps, chain)
            except _TooLarge as refusal:
                if result is not None:
                    break
                raise UnsupportedProblemError(
                    "the noise is too small beside the distances: two lattices would take "
                    f"max_cells={refusal.args[0]:.1e} or more"
                ) from None
            self.finest = chain
            costs.append(chain.cost)
            if len(costs) > 1:
                coarse, result = result, self.result(chain, has_room, costs)
                if coarse and (
                    result.error <= accuracy * result.scale or _is_futile(coarse, result)
                ):
                    break
        assert result is not None
        return result

    def so_far(self) -> Result:
        """After a stop: the finest lattice that was solved, if any was, with no known cost."""
        policy = LatticePolicy.of(self.finest) if self.finest else Rest(self.rates.problem)
        reason = "The lattice solver was stopped before it had finished. Give it more time."
        return Result(policy, math.nan, math.nan, math.nan, reason, stopped=True)


def _is_futile(coarse: Result, fine: Result) -> bool:
    """Whether walls are stepped over as much as ever, on a lattice that resolves most."""
    before, now = (each.facts["skipped_cost"] for each in (coarse, fine))
    return fine.facts["steps"] >= _RESOLVING_STEPS and now > max(before / 2, _USELESS * fine.scale)


class Plane(Solver):
    """The optimal Markov chain on finer and finer lattices."""

    name, rank = "reference/plane", 4
    is_watched = True

    @classmethod
    def require(cls, problem: Problem) -> None:
        grids.require_plane(problem)
        grids.brownian(moving_alone(problem))

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        why = "it lies in the plane, with noise and a plain cost of moving"
        return Offer(8, why, options=_QUICK)

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        return _QUICK if patient else _QUICK | {"max_cells": 2_000_000}

    @staticmethod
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
        limits = (
            checks.count(max_iterations, "max_iterations"),
            checks.count(max_cells, "max_cells"),
        )
        with watch.watching(None):  # it is quick, and there is then something to stop
            refinement = _Refinement(
                Rates(problem), tolerance, *limits, checks.flag(solid, "solid")
            )
        try:
            return refinement.refined(accuracy)
        except watch.Stopped:
            with watch.watching(None):
                return refinement.so_far()
