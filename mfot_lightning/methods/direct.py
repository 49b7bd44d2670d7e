"""The direct method (the paper's section 3.1)."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.data.particles import ParticleBatch
from mfot_lightning.methods import trial
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.methods.particles import MANY_PARTNERS, Run, Simulator
from mfot_lightning.methods.schedule import Plateau
from mfot_lightning.methods.terminal import TerminalGap
from mfot_lightning.methods.warm_start import bridge_matching_loss
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.networks.layers import follow_average
from mfot_lightning.numerics import sde
from mfot_lightning.numerics.soap import OPTIMISERS
from mfot_lightning.problem import Problem, checks

CHECK_EVERY = 40
_MULTIPLIER_RATE, _EASE_ITERATIONS = 0.04, 400


@dataclass
class DirectState:
    """What the method has worked out about the problem so far."""

    time_steps: int
    #: The schedule's stage when the grid was last refined.
    refined_at: int = 0
    #: The state cost has the weight first_weight^(1 - eased).
    first_weight: float = 1.0
    eased: float = 1.0
    gradient_norm: float = math.inf
    bandwidths: Tensor | None = None
    #: The gap to the target at the last check, relative to the target's spread.
    distance: float = math.inf
    #: The distance that sampling error alone gives one training batch.
    batch_noise: float = 0.0


class DirectControlModule(MethodModule):
    """Simulate interacting particles under a control network, and descend

        running cost + C_W G(W2(final law, target)) + multiplier . gap + C_W |gap|^2,

    where the gap is in moments and smooth features of the final law. The last two terms are an
    augmented Lagrangian, which reaches the target without a huge C_W.

    Args:
        problem: the problem to solve.
        width: neurons per layer; by default 64, or 128 above 16 dimensions.
        depth: hidden layers.
        waves: sine neurons for fine detail; by default 32 up to 3 dimensions, and none above.
        activation: "silu", "tanh" or "relu".
        time_terms: terms in time of the affine part of the control; 0 for a plain MLP.
        scheme: "heun" or "euler".
        time_steps: steps of the time grid at first.
        max_time_steps: the grid is refined up to this many steps while its error shows.
        grading: from 0 to 1, how much shorter the steps near both ends are.
        jitter: move the grid at random, so that the control cannot fit it.
        penalty: G(r) is r ("linear") or r^2 ("quadratic").
        c_w: C_W at first, in rescaled units.
        alpha: the entropic regularisation at first, relative to the target's variance.
        multiplier: add the augmented Lagrangian terms.
        warm_start: iterations of bridge matching before the first simulation.
        ease_in: start a state cost that dwarfs the cost of moving (walls) weak, and raise it.
        optimiser: "soap" or "adam".
        learning_rate: the learning rate at first.
        tolerance: the relative fall in cost that counts as progress; 0 keeps the rate constant.
        iterations: the most iterations after the warm start.
        seed: the seed of the weights.
    """

    method = "direct"
    resumable = ("schedule", "state", "c_w", "alpha")
    policy: ControlNetwork

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        width: int | None = None,
        depth: int = 2,
        waves: int | None = None,
        activation: str = "silu",
        time_terms: int = 8,
        scheme: str = "heun",
        time_steps: int = 12,
        max_time_steps: int = 96,
        grading: float = 0.6,
        jitter: bool = True,
        penalty: str = "quadratic",
        c_w: float = 3.0,
        alpha: float = 1.0,
        multiplier: bool = True,
        warm_start: int = 300,
        ease_in: bool = True,
        optimiser: str = "soap",
        learning_rate: float = 0.004,
        tolerance: float = 3e-4,
        iterations: int = 4000,
        seed: int = 0,
    ) -> None:
        super().__init__(problem, locals())
        scheme = checks.choice(scheme, "scheme", sde.SCHEMES)
        grading = min(checks.number(grading, "grading", 0), 0.99)
        self.simulator = Simulator(self.problem, scheme, grading, jitter)
        self.penalty = checks.choice(penalty, "penalty", ("linear", "quadratic"))
        self.optimiser = OPTIMISERS[checks.choice(optimiser, "optimiser", OPTIMISERS)]
        self.state = DirectState(checks.count(time_steps, "time_steps"))
        self.max_time_steps = max(time_steps, checks.count(max_time_steps, "max_time_steps"))
        self.c_w = checks.number(c_w, "c_w", 0, strict=True)
        self.alpha = checks.number(alpha, "alpha", 0, strict=True)
        self.warm_start = checks.count(warm_start, "warm_start", 0)
        self.learning_rate = checks.number(learning_rate, "learning_rate", 0, strict=True)
        self.tolerance = checks.number(tolerance, "tolerance", 0)
        self.schedule = Plateau(checks.count(iterations, "iterations"))
        self.use_multiplier, self.ease_in = multiplier, ease_in

        width = width if width is not None else 64 if self.problem.dim <= 16 else 128
        waves = waves if waves is not None else 32 if self.problem.dim <= 3 else 0
        self.policy = ControlNetwork(
            self.problem, width, depth, activation, time_terms, seed, waves
        )
        self.average = copy.deepcopy(self.policy).requires_grad_(False)
        self.gap = TerminalGap(self.problem.target, self.scales)
        self.prepare(torch.float32)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimiser(self.policy.parameters(), lr=self.learning_rate)

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        options, problem = self.policy.options, self.problem
        per_particle = 30 * (options["width"] + options["waves"]) * options["depth"]
        per_particle += 5000 * ("density" in problem.coupling)
        per_particle += 40 * MANY_PARTNERS * problem.dim * ("kernel" in problem.coupling)
        per_particle += 200 * problem.dim * self.max_time_steps + 16 * 256 * 4
        size = max(data.particles, trial.PARTICLES // 2) * per_particle
        size += 100 * (problem.dim * max(options["time_terms"], 4)) ** 2
        job = f"{data.particles} particles over {self.max_time_steps} steps in {problem.dim}-D"
        return size, job, "fewer particles or a lower max_time_steps"

    @property
    def noise_steps(self) -> int:
        """How many steps of noise the next batch needs."""
        return 3 if self.iteration < self.warm_start else self.state.time_steps

    @property
    def just_checked(self) -> bool:
        """Whether the last iteration measured `state.distance`."""
        done = self.iteration - self.warm_start
        return done > 0 and done % CHECK_EVERY == 0

    def iterate(self, batch: ParticleBatch) -> dict[str, Tensor | float]:
        optimiser: Any = self.optimizers()
        done, state = self.iteration - self.warm_start, self.state
        if done < 0:
            return self._match_bridges(optimiser, batch, -done / self.warm_start)
        if done == 0:
            self._begin(optimiser, batch)
        factor = self.schedule.factor(done) if self.tolerance else 1.0
        optimiser.param_groups[0]["lr"] = self.learning_rate * factor * min(1, (done + 1) / 20)

        run = self.simulate(self.policy, batch)
        running = run.terms.sum() / self.scales.cost
        penalty, gap = self.terminal_penalty(run.final, self.ranks.gather(batch.target))
        terms = zip(self.problem.term_names, run.terms, strict=True)
        self.require_finite({f"The cost term {name}": value for name, value in terms})
        self.require_finite({"The terminal penalty": penalty})
        limit = 3 * state.gradient_norm
        norm = min(limit, self.descend(optimiser, running + penalty, "the loss", limit))
        if gap is not None:
            self.gap.ascend(gap, self.c_w, _MULTIPLIER_RATE * factor**0.5)

        state.gradient_norm = norm if done == 0 else 0.9 * state.gradient_norm + 0.1 * norm
        state.eased = min(1.0, state.eased + 1 / _EASE_ITERATIONS)
        follow_average(
            self.average, self.policy, max(0.05, 1 / (done + 1)) if self.tolerance else 1
        )
        if (done + 1) % CHECK_EVERY == 0 or self.schedule.finished(done + 1):
            self._check(done + 1, len(run.final))
        return {
            "loss/total": running + penalty,
            "loss/running": running,
            "loss/terminal_penalty": penalty,
            "anneal/alpha": self.alpha,
            "anneal/c_w": self.c_w,
        }

    def simulate(self, policy: ControlNetwork, batch: ParticleBatch) -> Run:
        weight = self.state.first_weight ** (1 - self.state.eased)
        return self.simulator(policy, batch, self.ranks, self.state.bandwidths, weight)

    def terminal_penalty(self, final: Tensor, target: Tensor) -> tuple[Tensor, Tensor | None]:
        """The terminal terms of the loss, and the gap that moves the multiplier."""
        squared = self.gap.squared_distance(final, target, self.alpha, self.policy.last.dtype)
        G = squared if self.penalty == "quadratic" else squared.clamp_min(1e-12).sqrt()
        if not self.use_multiplier:
            return self.c_w * G, None
        one, other = self.gap.features(final)  # their product estimates |gap|^2 without bias
        gap = (one + other) / 2
        penalty = self.c_w * (G + one @ other) + self.gap.multiplier @ gap
        return penalty, self.ranks.mean(gap.detach())

    def _match_bridges(self, optimiser: Any, batch: ParticleBatch, left: float) -> dict[str, Any]:
        optimiser.param_groups[0]["lr"] = 4 * self.learning_rate * min(1, 2 * left)
        loss = bridge_matching_loss(self.problem, self.policy, batch, self.gap.unit, self.ranks)
        self.descend(optimiser, loss, "the warm start's loss")
        return {"loss/warm_start": loss}

    @torch.no_grad()
    def _begin(self, optimiser: Any, batch: ParticleBatch) -> None:
        """Forget the warm start's gradients, and see whether the state cost needs easing in."""
        optimiser.optimizer.state.clear()
        run = self.simulate(self.policy, batch)
        self.state.bandwidths = run.bandwidths
        (size,) = self.agreed(run.state_spread * self.problem.horizon / self.scales.cost)
        if self.ease_in and size > 10 * self.problem.dim:
            self.state.first_weight, self.state.eased = self.problem.dim / size, 0.0

    @torch.no_grad()
    def _check(self, done: int, particles: int) -> None:
        """Judge the averaged control on one fixed population, on this grid and on a finer one."""
        state, schedule = self.state, self.schedule
        batch = trial.population(self.problem, 2 * state.time_steps, self.seed, self.ranks)
        batch = self.transfer_batch_to_device(batch, self.device, 0)
        state.bandwidths = None
        coarse = self.simulate(self.average, trial.coarsened(batch))
        state.bandwidths = coarse.bandwidths
        fine = self.simulate(self.average, batch)
        figures = trial.figures(fine, coarse, self.gap, self.scales.cost, self.ranks)
        cost, size, miss, noise, priced, grid_error = self.agreed(*figures)
        state.distance, self.facts["time_steps"] = miss / self.gap.spread, state.time_steps
        state.batch_noise = noise / particles**0.5 / self.gap.spread
        if state.eased == 1:
            # Closing a gap costs 2 sqrt(cost) times its size, or several times that in noise.
            self.keep(self.average, cost + 10 * size**0.5 * miss, slack=0.1 * size)
        if self.tolerance:
            if state.eased == 1:
                # Near the target the merit is precise; further off it takes longer to show a trend.
                schedule.patience = 2 if state.distance < 0.015 else 5
                merit = cost + priced + self.c_w * miss**2
                schedule.observe(merit, self.tolerance * size, max(state.distance, 0.003))
            self._refine(grid_error)
        self.finished = schedule.finished(done)

    def _refine(self, grid_error: float) -> None:
        """Double the grid at once if it is far too coarse, or else when progress on it ends."""
        state, steps = self.state, self.state.time_steps
        allowed = min(
            5e-4 * (steps / 12) ** 3, 0.008
        )  # each doubling must earn the time that it takes
        # A coarse grid has also done its work once its own error explains the miss.
        explained = steps < 24 and 0.02 < state.distance < 6 * grid_error
        settled = explained or self.schedule.stage > state.refined_at
        if steps < self.max_time_steps and grid_error > (allowed if settled else 0.05):
            state.time_steps = min(2 * steps, self.max_time_steps)
            state.refined_at = self.schedule.stage
            self.schedule.restart()
