"""The direct method's iteration (the paper's section 3.1)."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks, initializers
from mfot_lightning.data.particles import FIRST_TIME_STEPS, ParticleBatch
from mfot_lightning.errors import ProblemError
from mfot_lightning.initializers import Flow, Initializer
from mfot_lightning.initializers.base import POINTS_EACH
from mfot_lightning.initializers.solved import flow_of_earlier
from mfot_lightning.methods.base import MethodModule, Scalars
from mfot_lightning.methods.direct import polishing, validation
from mfot_lightning.methods.direct.network import bytes_needed, network_for
from mfot_lightning.methods.direct.particles import Rollout, Simulator
from mfot_lightning.methods.direct.schedule import (
    Clipping,
    Easing,
    Plateau,
    TimeGrid,
    regression_factor,
)
from mfot_lightning.methods.direct.terminal import gap_to
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.networks.layers import follow_average
from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import ALONE
from mfot_lightning.numerics.soap import OPTIMISERS
from mfot_lightning.problem import Problem
from mfot_lightning.solution import Solution
from mfot_lightning.solvers.base import Offer

#: Iterations between two checks, each of which takes about as long as four.
CHECK_EVERY = 40
#: At 1, the grid's first and last steps would have no length.
_MOST_GRADING = 0.99
#: The multiplier's step. It is small, so that the control keeps up and sampling error averages out.
_MULTIPLIER_RATE = 0.12
#: The averaged weights follow the last 20 iterations, or half the time between two checks.
_AVERAGING = 0.05
#: The points of the first flow that fix a network's frame.
_FRAME_POINTS = 2**15
#: A frame keeps the network's inputs at one size at all times, so it bears a higher rate.
_FRAMED_SPEED = 2.5


class DirectControlModule(MethodModule):
    """Simulate interacting particles under a control network, and descend

        running cost + C_W G(W2(final law, target)) + multiplier . gap + C_W |gap|^2,

    where the gap is in moments and smooth features of the final law. The last two terms are an
    augmented Lagrangian, which reaches the target without a huge C_W. A terminal cost takes the
    place of the last three. In a game, each particle descends its own cost, and takes the crowd
    as given. With growth, a second network gives its rate, and each particle carries a mass.

    Args:
        problem: the problem to solve.
        width: neurons per layer; by default 32 up to 3 dimensions unless there are routes, 128
            above 16 dimensions, and otherwise 64.
        depth: hidden layers.
        waves: sine neurons for fine detail; by default half the default width up to 3
            dimensions, and none above.
        activation: "silu", "tanh" or "relu".
        time_terms: terms in time of the affine part of the control; 0 for a plain MLP.
        scheme: "heun" or "euler".
        time_steps: steps of the time grid at first. A stiff drift gets as many as it needs.
        max_time_steps: the grid is refined up to this many steps while its error shows.
        grading: from 0 to 1, how much shorter the steps near both ends are.
        jitter: move the grid at random, so that the control cannot fit it.
        penalty: G(r) is r ("linear") or r^2 ("quadratic").
        c_w: C_W at first, in rescaled units.
        alpha: the entropic regularisation at first, relative to the target's variance.
        multiplier: add the augmented Lagrangian terms.
        warm_start: iterations of regression on the initializer's flow, before any simulation.
        ease_in: start a state cost that dwarfs the cost of moving (walls) weak, and raise it.
        optimiser: "soap" or "adam".
        learning_rate: the learning rate at first.
        tolerance: the relative fall in cost that counts as progress on 12 time steps, and in
            proportion on more; 0 keeps the rate constant.
        iterations: the most iterations after the warm start.
        seed: the seed of the weights.
        routes: where there are walls or other hills, warm-start on routes round them, which in the
            plane come from a coarse grid. The run then has one more hidden layer, five times
            `warm_start`, and with a target or a domain at most a sixteenth of `iterations`.
        initializer: what the warm start learns: one of `mfot_lightning.initializers`, or its name.
            By default it suits the problem.

    `solve` builds this module, and passes its options on. From N(0, 1) to N(2, 4) the best map is
    x → 2 + 2 x, so an agent at 1 sets out at the speed 3:

    >>> from mfot_lightning import Gaussian, solve
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 4.0))
    >>> solution = solve(problem, "direct", width=16, iterations=100, progress=False)
    >>> round(solution.control(0.0, [[1.0]]).item(), 1)
    3.0
    """

    method = "direct"
    keeps = ("domain", "controls", "diffusion", "equilibrium", "growth")
    tags = (
        "loss/total", "loss/warm_start", "loss/running", "loss/terminal_penalty",
        "anneal/alpha", "anneal/c_w",
    )  # fmt: skip
    resumable = ("schedule", "state", "c_w", "alpha", "warm_start")
    policy: ControlNetwork
    best: ControlNetwork

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        width: int | None = None,
        depth: int = 2,
        waves: int | None = None,
        activation: str = "silu",
        time_terms: int = 8,
        scheme: str = "heun",
        time_steps: int = FIRST_TIME_STEPS,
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
        routes: bool = True,
        initializer: Initializer | str | None = None,
    ) -> None:
        super().__init__(problem, locals())
        self.scheme = checks.choice(scheme, "scheme", sde.SCHEMES)
        self.grading = min(checks.number(grading, "grading", 0), _MOST_GRADING)
        self.penalty = checks.choice(penalty, "penalty", ("linear", "quadratic"))
        self.optimiser = OPTIMISERS[checks.choice(optimiser, "optimiser", OPTIMISERS)]
        for name in ("time_steps", "max_time_steps", "depth", "iterations"):
            checks.count(self.options[name], name)
        for name in ("c_w", "alpha", "learning_rate"):
            checks.number(self.options[name], name, 0, strict=True)
        self.learning_rate = self.options["learning_rate"]
        self.tolerance = checks.number(tolerance, "tolerance", 0)
        self.use_multiplier, self.ease_in = multiplier, ease_in
        if not checks.count(warm_start, "warm_start", 0) and self.initializer:
            raise ProblemError("An initializer needs a warm start. Leave out one of the two.")
        self._seeks_routes = checks.flag(routes, "routes") and warm_start > 0
        self._seeks_routes &= self.initializer is None or self.initializer.finds_routes
        self.build()

    def build(self) -> None:
        problem, options = self.problem, self.options
        self.simulator = Simulator(problem, self.scheme, self.grading, options["jitter"])
        stable = problem.structure.stiffness.steps
        steps = max(int(options["time_steps"]), stable)
        most = max(steps, 2 * stable, int(options["max_time_steps"]))
        self.grid = TimeGrid(steps, most_steps=most)
        self.easing, self.clipping, self.measured = Easing(), Clipping(), validation.Measured()
        self.state = (self.grid, self.easing, self.clipping, self.measured)
        self.schedule = Plateau(budget=options["iterations"])
        self.c_w, self.alpha = float(options["c_w"]), float(options["alpha"])
        self.gap = gap_to(problem, self.scales, self.use_multiplier)
        self.flow: Flow | None = None
        self.facts["routes"] = routes = self._seeks_routes and initializers.has_routes(problem)
        self.warm_start = options["warm_start"] * (polishing.LONGER if routes else 1)
        self._set_policy(network_for(problem, options, routes))

    def _set_policy(self, policy: ControlNetwork) -> None:
        self.policy, self.average = policy, copy.deepcopy(policy).requires_grad_(False)
        self.prepare(torch.float32)

    def rebuild(self, state: Mapping[str, Any], shape: Mapping[str, Any]) -> None:
        """A run keeps the network and the length of the warm start that it began with."""
        self.warm_start = steps = self.options["warm_start"]
        if state["facts"].get("routes"):
            self.warm_start = steps * polishing.LONGER
        elif state.get("plain"):  # the mark of a release that shortened it between Gaussians
            self.warm_start = max(math.ceil(steps / 4), min(steps, 75))
        if {**self.policy.options, "ripples": 0, "framed": False, **shape} != self.policy.options:
            self._set_policy(ControlNetwork(self.problem, **shape))

    @property
    def polishes(self) -> bool:
        """Routes need only polishing, unless they lead to the rough forecast of a free end."""
        is_known = self.problem.target is not None or self.problem.domain is not None
        return bool(self.facts.get("routes")) and is_known

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        if initializers.has_routes(problem):
            return Offer(60, "there are walls or other hills, and it looks for routes round them")
        return Offer(60, "it takes any drift and any cost")

    def start_refusal(self, earlier: Solution) -> str | None:
        return None if self.options["warm_start"] else "it has no warm start in which to learn it"

    def first_flow(self) -> Flow:
        """What the warm start learns."""
        usual = initializers.defaults(self.problem, bool(self.facts.get("routes")))
        return self.find_flow([self.initializer] if self.initializer else usual)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimiser(self.policy.parameters(), lr=self.learning_rate)

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        n, steps = data.particles, self.grid.most_steps
        size = bytes_needed(self.policy, self.problem, n, steps, self.polishes)
        job = f"{n} particles over {steps} steps in {self.problem.dim}-D"
        return size, job, "fewer particles or a lower max_time_steps"

    def work(self, data: Any) -> float:
        return data.particles * (self.policy.options["width"] + self.policy.options["waves"])

    @property
    def noise_steps(self) -> int:
        """How many steps of noise the next batch needs."""
        return 1 if self.iteration < self.warm_start else self.grid.time_steps

    @property
    def just_checked(self) -> bool:
        """Whether the last iteration measured `measured.distance`."""
        done = self.iteration - self.warm_start
        return done > 0 and done % CHECK_EVERY == 0

    def iterate(self, batch: ParticleBatch) -> Scalars:
        k = self.iteration - self.warm_start
        if k < 0:
            return self._regress(batch, share_left=-k / self.warm_start)
        if self.polishes:
            share = self.facts.get("polishing", 1.0)
            self.schedule.budget = polishing.budget(self.options["iterations"], self.grid, share)
        if k == 0:
            self._begin(batch)
        factor = self.schedule.factor(k) if self.tolerance else 1.0
        rate = self.learning_rate * (_FRAMED_SPEED if self.policy.frame else 1)
        optimiser = self.optimiser_at(rate * factor * self.schedule.ramp(k))

        # Simulate the particles, descend their cost, and ascend in the multiplier.
        run = self.simulate(self.policy, batch)
        paid = len(run.terms) - len(self.problem.terminal_cost)
        running, last = (each.sum() / self.scales.cost for each in run.terms.tensor_split([paid]))
        penalty, gap = self.terminal_penalty(run.final, self.ranks.gather(batch.target), run.masses)
        penalty = penalty + last
        names = [f"The cost term {name}" for name in self.problem.all_names]
        parts = dict(zip([*names, "The terminal penalty"], [*run.terms, penalty], strict=True))
        loss = running + penalty + run.restraint
        norm = self.descend(optimiser, loss, "the loss", parts, self.clipping.limit)
        if gap is not None:
            self.gap.ascend(gap, self.c_w, _MULTIPLIER_RATE * factor**0.5)

        self._advance(k + 1, norm, len(run.final))
        return {
            "loss/total": loss,
            "loss/running": running,
            "loss/terminal_penalty": penalty,
            "anneal/alpha": self.alpha,
            "anneal/c_w": self.c_w,
        }

    def simulate(
        self, policy: ControlNetwork, batch: ParticleBatch, among: Rollout | None = None
    ) -> Rollout:
        bandwidths, weight = self.measured.bandwidths, self.easing.weight
        return self.simulator(policy, batch, self.ranks, bandwidths, weight, among)

    def terminal_penalty(
        self, final: Tensor, target: Tensor, masses: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The terminal terms of the loss, and the gap that moves the multiplier."""
        dtype = self.policy.last.dtype
        squared = self.gap.squared_distance(final, target, self.alpha, dtype, self.ranks, masses)
        G = squared if self.penalty == "quadratic" else squared.clamp_min(1e-12).sqrt()
        if not self.use_multiplier:
            return self.c_w * G, None
        one, other = self.gap.features(final, 2, masses)  # their product has no bias
        gap = (one + other) / 2
        penalty = self.c_w * (G + one @ other) + self.gap.multiplier @ gap
        return penalty, self.ranks.mean(gap.detach())

    def _regress(self, batch: ParticleBatch, share_left: float) -> Scalars:
        optimiser = self.optimiser_at(self.learning_rate * regression_factor(share_left))
        self.flow = self.flow or self.first_flow()
        n = POINTS_EACH * len(batch.start) * self.ranks.size
        if self.iteration == 0:
            self._frame(self.flow, self.policy, self.average)
        loss = self._learn(self.flow, self.policy, optimiser, n, self.iteration)
        if self.iteration + 1 == self.warm_start:
            self._keep_warm_start(self.flow)
            if self.earlier:
                self._try_start(flow_of_earlier(self.earlier, self.problem, self.seed), n)
        return {"loss/warm_start": loss}

    def _learn(self, flow: Flow, policy: ControlNetwork, optimiser: Any, n: int, k: int) -> Tensor:
        """Step k of regression on n points of a flow."""
        rng = sampling.generator(hash((self.seed, k)), 3)
        loss = flow.matching_loss(self.problem, policy, self.scales, n, rng, self.ranks)
        self.descend(optimiser, loss, "the warm start's loss")
        return loss

    def _frame(self, flow: Flow, *networks: ControlNetwork) -> None:
        if self.policy.frame:
            t, x, _ = flow.draw(_FRAME_POINTS, sampling.generator(self.seed, 6), ALONE)
            points = t.expand(x.shape[:-1]).flatten(), x.flatten(0, -2)
            for network in networks:
                network.follow(*(constant(each, network.length) for each in points))

    def _try_start(self, flow: Flow, n: int) -> None:
        """Let a copy of the network learn an earlier solution's flow, and go on from the better."""
        rival, steps = copy.deepcopy(self.policy), self.options["warm_start"]
        optimiser = self.optimiser(rival.parameters(), lr=0.0)
        self._frame(flow, rival)
        for k in range(steps):
            optimiser.param_groups[0]["lr"] = self.learning_rate * regression_factor(1 - k / steps)
            self._learn(flow, rival, optimiser, n, k)
        with torch.no_grad():
            found, run = self._judge(rival)
        self.facts["used_start"] = found.score < self.best_score
        if self.facts["used_start"]:
            for network in (self.policy, self.average):
                network.load_state_dict(rival.state_dict())
            self._keep(rival, found)
            self._balance(run)

    def _balance(self, run: Rollout) -> None:
        if self.use_multiplier:
            late = self.ranks.gather(run.late)
            self.gap.balance(self.problem, run.final, late, run.masses, run.rates)

    @torch.no_grad()
    def _keep_warm_start(self, flow: Flow) -> None:
        """Its control is the solution until simulation finds a better one."""
        if self.polishes:
            self.grid.time_steps = max(self.grid.time_steps, self.grid.most_steps // 2)
        found, run = self._judge(self.policy)
        self._keep(self.policy, found)
        self.measured.bandwidths = None
        if self.polishes:
            self.finished = bool(self.tolerance) and polishing.is_needless(
                self.problem, flow, found, run, self.measured.distance, self.seed, self.ranks
            )
            self.schedule.stage = polishing.FIRST_STAGE
            self.measured.scores = [self.best_score]
            self.facts["polishing"] = polishing.share_needed(self.problem, flow)
            if not flow.is_optimal and (self.problem.coupling or self.problem.domain):
                self.facts["doubt"] = polishing.STAND_IN
            self.grid.refine(found.grid_error, self.measured.distance, self.schedule)
        self._balance(run)

    @torch.no_grad()
    def _begin(self, batch: ParticleBatch) -> None:
        """Forget the warm start's gradients, and see whether the state cost needs easing in."""
        self.optimizers(use_pl_optimizer=False).state.clear()  # type: ignore[union-attr]
        run = self.simulate(self.policy, batch)
        self.measured.bandwidths = run.bandwidths.cpu()
        if self.ease_in and not self.facts.get("routes"):
            (size,) = self.mean_over_ranks(
                run.state_spread * self.problem.horizon / self.scales.cost
            )
            self.easing.begin(size, moving_cost=self.problem.dim)

    def _advance(self, done: int, gradient_norm: float, particles: int) -> None:
        self.clipping.observe(gradient_norm)
        self.easing.advance()
        follow_average(
            self.average, self.policy, max(_AVERAGING, 1 / done) if self.tolerance else 1
        )
        if done % CHECK_EVERY == 0 or self.schedule.finished(done):
            self._check(particles)
            self.finished = self.schedule.finished(done)

    def _judge(self, policy: ControlNetwork) -> tuple[validation.Findings, Rollout]:
        """Follow a control with one fixed population, on this grid and on a finer one."""
        measured, self.facts["time_steps"] = self.measured, self.grid.time_steps
        steps = self.grid.time_steps
        finer = polishing.FINER * self.grid.most_steps // steps if self.polishes else 2
        batch = validation.population(self.problem, finer * steps, self.seed, self.ranks)
        batch = self.transfer_batch_to_device(batch, self.device, 0)
        measured.bandwidths = None
        coarse = self.simulate(policy, fewer := validation.coarsened(batch, steps))
        measured.bandwidths = coarse.bandwidths.cpu()
        fine = self.simulate(policy, batch)
        values = validation.compare(fine, coarse, self.gap, self.scales.cost, self.ranks)
        found = validation.Findings(*self.mean_over_ranks(*values))
        measured.distance = found.miss / self.gap.spread
        if self.problem.is_game and math.isfinite(self.best_score):
            old, new = (self.simulate(each, fewer, coarse).terms for each in (self.best, policy))
            (saved,) = self.mean_over_ranks((old - new).sum() / self.scales.cost)
            found = replace(found, cost=measured.level - saved)
        return found, fine

    def _keep(self, policy: ControlNetwork, found: validation.Findings, slack: float = 0) -> None:
        if self.keep_if_best(policy, found.score, slack):
            self.measured.level = found.cost

    @torch.no_grad()
    def _check(self, particles: int) -> None:
        measured, (found, _) = self.measured, self._judge(self.average)
        unit = particles**0.5 * self.gap.spread
        measured.batch_noise, measured.worst_noise = found.noise / unit, found.worst_noise / unit
        if self.easing.eased == 1:  # until then, it is another problem that is being solved
            is_exact = self.polishes or self.problem.target is None
            if found.score < self.best_score:
                self.facts.pop("doubt", None)
            self._keep(self.average, found, 0 if is_exact else found.slack)
            if self.tolerance:
                merit = found.cost + found.gap_price + self.c_w * found.miss**2
                least = self.tolerance * found.size * self.grid.dearness
                self.schedule.observe(merit, least, measured.distance, measured.worst_noise)
        self.facts["settled"] = measured.has_settled(self.best_score, found.size)
        if self.tolerance and not self.polishes:
            self.grid.refine(found.grid_error, measured.distance, self.schedule)
            if self.problem.target is None and self.grid.time_steps > self.facts["time_steps"]:
                self.best_score = self._judge(self.best)[0].score  # on the grid of its challengers
