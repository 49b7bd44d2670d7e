"""The direct method's iteration (the paper's section 3.1)."""

import copy
import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.data.particles import FIRST_TIME_STEPS, ParticleBatch
from mfot_lightning.evaluation.terminal import arrival
from mfot_lightning.methods.base import MethodModule, Scalars
from mfot_lightning.methods.declaration import Offer
from mfot_lightning.methods.direct import METHOD, bridge_guide, lessons, mixture_guide, sizes, trial
from mfot_lightning.methods.direct import routes as routing
from mfot_lightning.methods.direct.particles import MANY_PARTNERS, Run, Simulator
from mfot_lightning.methods.direct.schedule import USELESS_ERROR, Clipping, Easing, Grid, Plateau
from mfot_lightning.methods.direct.terminal import gap_to
from mfot_lightning.methods.direct.warm_start import BRIDGE_TIMES, bridge_matching_loss, bridge_rate
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.networks.layers import follow_average
from mfot_lightning.numerics import sde
from mfot_lightning.numerics.soap import OPTIMISERS
from mfot_lightning.problem import Problem

#: Iterations between two checks, each of which takes about as long as four.
CHECK_EVERY = 40
#: At 1, the grid's first and last steps would have no length.
_MOST_GRADING = 0.99
#: The multiplier's step. It is small, so that the control keeps up and sampling error averages out.
_MULTIPLIER_RATE = 0.12
#: The averaged weights follow the last 20 iterations, or half the time between two checks.
_AVERAGING = 0.05


class DirectControlModule(MethodModule):
    """Simulate interacting particles under a control network, and descend

        running cost + C_W G(W2(final law, target)) + multiplier . gap + C_W |gap|^2,

    where the gap is in moments and smooth features of the final law. The last two terms are an
    augmented Lagrangian, which reaches the target without a huge C_W. A terminal cost takes the
    place of the last three.

    Args:
        problem: the problem to solve.
        width: neurons per layer; by default 64, or 128 above 16 dimensions, or 32 if the problem
            is plain: between two Gaussians, with no walls, in up to 3 dimensions.
        depth: hidden layers.
        waves: sine neurons for fine detail; by default half the default width up to 3
            dimensions, and none above.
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
        warm_start: iterations of bridge matching before the first simulation; a plain problem
            takes a quarter of them, or 75 if that is more. With a state or crowd cost, and an end
            that is no Gaussian, they learn what the "bridge" method finds without that cost.
        ease_in: start a state cost that dwarfs the cost of moving (walls) weak, and raise it.
        optimiser: "soap" or "adam".
        learning_rate: the learning rate at first.
        tolerance: the relative fall in cost that counts as progress; 0 keeps the rate constant.
        iterations: the most iterations after the warm start.
        seed: the seed of the weights.
        routes: where there are walls or other hills, warm-start on routes round them, which in the
            plane come from a coarse grid. The run then has one more hidden layer, five times
            `warm_start`, and with a target at most a sixteenth of `iterations`.

    `solve` builds this module, and passes its options on. From N(0, 1) to N(2, 4) the best map is
    x → 2 + 2 x, so an agent at 1 sets out at the speed 3:

    >>> from mfot_lightning import Gaussian, solve
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 4.0))
    >>> solution = solve(problem, "direct", width=16, iterations=100, progress=False)
    >>> round(solution.control(0.0, [[1.0]]).item(), 1)
    3.0
    """

    declared, method = METHOD, METHOD.name
    tags = (
        "loss/total", "loss/warm_start", "loss/running", "loss/terminal_penalty",
        "anneal/alpha", "anneal/c_w",
    )  # fmt: skip
    resumable = ("schedule", "state", "c_w", "alpha", "plain")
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
    ) -> None:
        super().__init__(problem, locals())
        scheme = checks.choice(scheme, "scheme", sde.SCHEMES)
        grading = min(checks.number(grading, "grading", 0), _MOST_GRADING)
        self.simulator = Simulator(self.problem, scheme, grading, jitter)
        self.penalty = checks.choice(penalty, "penalty", ("linear", "quadratic"))
        self.optimiser = OPTIMISERS[checks.choice(optimiser, "optimiser", OPTIMISERS)]
        most = max(
            checks.count(time_steps, "time_steps"), checks.count(max_time_steps, "max_time_steps")
        )
        self.grid = Grid(int(time_steps), most_steps=most)
        self.easing, self.clipping, self.measured = Easing(), Clipping(), trial.Measured()
        self.state = (self.grid, self.easing, self.clipping, self.measured)
        self.c_w = checks.number(c_w, "c_w", 0, strict=True)
        self.alpha = checks.number(alpha, "alpha", 0, strict=True)
        checks.count(warm_start, "warm_start", 0)
        checks.count(depth, "depth")
        self.learning_rate = checks.number(learning_rate, "learning_rate", 0, strict=True)
        self.tolerance = checks.number(tolerance, "tolerance", 0)
        checks.count(iterations, "iterations")
        self.use_multiplier, self.ease_in = multiplier, ease_in

        self.gap = gap_to(self.problem.end, self.scales, multiplier)
        can_learn = checks.flag(routes, "routes") and warm_start > 0
        self._build(can_learn and routing.apply_to(self.problem), sizes.is_plain(self.problem))

    def _build(self, guided: bool, plain: bool) -> None:
        """The networks and the length of the warm start, which follow the kind of problem."""
        problem, options, self.guided, self.plain = self.problem, self.options, guided, plain
        size = sizes.choose(options, problem.dim, guided, plain)
        self.warm_start, ripples = size.warm_start, size.ripples
        self.facts["routes"] = guided
        #: Routes to a target need only polishing. Those to a free end lead to a rough forecast.
        self.polishes = guided and problem.target is not None
        self.schedule = Plateau(budget=options["iterations"], precise=plain or not problem.target)
        shape = size.width, size.depth, options["activation"], options["time_terms"]
        self.policy = ControlNetwork(problem, *shape, self.seed, size.waves, ripples)
        if ripples:
            self.policy.wave_vectors = lessons.wave_vectors(
                problem, self.scales, ripples, self.seed
            )
        self.average = copy.deepcopy(self.policy).requires_grad_(False)
        self.prepare(torch.float32)

    def rebuild(self, state: Mapping[str, Any]) -> None:
        """A run keeps the network that it began with."""
        kind = bool(state["facts"].get("routes")), bool(state.get("plain"))
        if kind != (self.guided, self.plain):
            self._build(*kind)

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        if routing.apply_to(problem):
            return Offer(60, "there are walls or other hills, and it looks for routes round them")
        return Offer(60, "it takes every problem")

    @cached_property
    def guide(self) -> lessons.Lessons | None:
        """What the warm start learns. Without it, that is bridges between paired points."""
        if self.guided:
            return routing.find(self.problem, self.scales, self.seed)
        if mixture_guide.applies_to(self.problem):
            return mixture_guide.teach(self.problem, self.seed)
        applies = bridge_guide.applies_to(self.problem)
        return bridge_guide.teach(self.problem, self.scales, self.seed) if applies else None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimiser(self.policy.parameters(), lr=self.learning_rate)

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        options, problem = self.policy.options, self.problem  # the factors are measured bytes
        per_particle = 30 * (options["width"] + options["waves"]) * options["depth"]
        per_particle += 5000 * ("density" in problem.coupling)
        per_particle += 40 * MANY_PARTNERS * problem.dim * ("kernel" in problem.coupling)
        per_particle += 200 * problem.dim * self.grid.most_steps * (1 + self.polishes)
        per_particle += 30 * options["ripples"] + 16 * 256 * 4
        size = max(data.particles, trial.PARTICLES // 2) * per_particle
        size += 100 * (problem.dim * max(options["time_terms"], 4)) ** 2
        job = f"{data.particles} particles over {self.grid.most_steps} steps in {problem.dim}-D"
        return size, job, "fewer particles or a lower max_time_steps"

    def work(self, data: Any) -> float:
        return data.particles * (self.policy.options["width"] + self.policy.options["waves"])

    @property
    def noise_steps(self) -> int:
        """How many steps of noise the next batch needs."""
        return BRIDGE_TIMES if self.iteration < self.warm_start else self.grid.time_steps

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
            self.schedule.budget = routing.polishing_budget(self.options["iterations"], self.grid)
        if k == 0:
            self._begin(batch)
        factor = self.schedule.factor(k) if self.tolerance else 1.0
        optimiser = self.optimiser_at(self.learning_rate * factor * self.schedule.ramp(k))

        # Simulate the particles, descend their cost, and ascend in the multiplier.
        run, paid = self.simulate(self.policy, batch), len(self.problem.cost)
        running, last = (each.sum() / self.scales.cost for each in run.terms.tensor_split([paid]))
        penalty, gap = self.terminal_penalty(run.final, self.ranks.gather(batch.target))
        penalty = penalty + last
        names = [f"The cost term {name}" for name in self.problem.all_names]
        parts = dict(zip([*names, "The terminal penalty"], [*run.terms, penalty], strict=True))
        norm = self.descend(optimiser, running + penalty, "the loss", parts, self.clipping.limit)
        if gap is not None:
            self.gap.ascend(gap, self.c_w, _MULTIPLIER_RATE * factor**0.5)

        self._advance(k + 1, norm, len(run.final))
        return {
            "loss/total": running + penalty,
            "loss/running": running,
            "loss/terminal_penalty": penalty,
            "anneal/alpha": self.alpha,
            "anneal/c_w": self.c_w,
        }

    def simulate(self, policy: ControlNetwork, batch: ParticleBatch) -> Run:
        return self.simulator(
            policy, batch, self.ranks, self.measured.bandwidths, self.easing.weight
        )

    def terminal_penalty(self, final: Tensor, target: Tensor) -> tuple[Tensor, Tensor | None]:
        """The terminal terms of the loss, and the gap that moves the multiplier."""
        dtype = self.policy.last.dtype
        squared = self.gap.squared_distance(final, target, self.alpha, dtype, self.ranks)
        G = squared if self.penalty == "quadratic" else squared.clamp_min(1e-12).sqrt()
        if not self.use_multiplier:
            return self.c_w * G, None
        one, other = self.gap.features(final)  # their product estimates |gap|^2 without bias
        gap = (one + other) / 2
        penalty = self.c_w * (G + one @ other) + self.gap.multiplier @ gap
        return penalty, self.ranks.mean(gap.detach())

    def _regress(self, batch: ParticleBatch, share_left: float) -> Scalars:
        optimiser = self.optimiser_at(bridge_rate(self.learning_rate, share_left))
        if self.guide is not None:
            n = batch.noise.shape[:2].numel() * self.ranks.size
            key = hash((self.seed, self.iteration))
            loss = self.guide.loss(self.problem, self.policy, self.scales, n, key, self.ranks)
        else:
            loss = bridge_matching_loss(self.problem, self.policy, batch, self.gap.unit, self.ranks)
        self.descend(optimiser, loss, "the warm start's loss")
        if self.iteration + 1 == self.warm_start:
            self._keep_warm_start()
        return {"loss/warm_start": loss}

    @torch.no_grad()
    def _keep_warm_start(self) -> None:
        """Its control is the solution until simulation finds a better one."""
        if self.polishes:
            self.grid.time_steps = max(self.grid.time_steps, self.grid.most_steps // 2)
        found, run = self._judge(self.policy)
        self.keep_if_best(self.policy, found.score)
        self.measured.bandwidths = None
        if self.polishes:
            self.finished = bool(self.tolerance) and self._needs_no_polish(found, run)
            self.schedule.stage = routing.POLISHING_STAGE
            self.grid.refine(found.grid_error, self.measured.distance, self.schedule)
            self.c_w *= routing.FIRMER
        if self.use_multiplier:
            self.gap.balance(self.problem, run.final, self.ranks.gather(run.late))

    def _needs_no_polish(self, found: trial.Findings, run: Run) -> bool:
        """Whether the control arrives, and is as good as its guide or too sharp for any grid."""
        alone = [not on.crowd for on in self.problem.all_dependences]
        (cost,) = self.mean_over_ranks(sum(itertools.compress(run.terms, alone), 0.0))
        allowed = routing.AS_GOOD * found.size * self.scales.cost
        promised = self.guide.cost if self.guide else None
        is_as_good = promised is not None and cost < promised + allowed
        if not (is_as_good or found.grid_error > USELESS_ERROR):
            return False
        if self.measured.distance < routing.ARRIVED:
            return True
        # The report's tests allow for a target of few points.
        return arrival(self.problem, run.final.cpu(), self.seed).miss is None

    @torch.no_grad()
    def _begin(self, batch: ParticleBatch) -> None:
        """Forget the warm start's gradients, and see whether the state cost needs easing in."""
        self.optimizers(use_pl_optimizer=False).state.clear()  # type: ignore[union-attr]
        run = self.simulate(self.policy, batch)
        self.measured.bandwidths = run.bandwidths.cpu()
        if self.ease_in and not self.guided:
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

    def _judge(self, policy: ControlNetwork) -> tuple[trial.Findings, Run]:
        """Follow a control with one fixed population, on this grid and on a finer one."""
        measured, self.facts["time_steps"] = self.measured, self.grid.time_steps
        steps = self.grid.time_steps
        finer = routing.FINER * self.grid.most_steps // steps if self.polishes else 2
        batch = trial.population(self.problem, finer * steps, self.seed, self.ranks)
        batch = self.transfer_batch_to_device(batch, self.device, 0)
        measured.bandwidths = None
        coarse = self.simulate(policy, trial.coarsened(batch, steps))
        measured.bandwidths = coarse.bandwidths.cpu()
        fine = self.simulate(policy, batch)
        values = trial.compare(fine, coarse, self.gap, self.scales.cost, self.ranks)
        found = trial.Findings(*self.mean_over_ranks(*values))
        measured.distance = found.miss / self.gap.spread
        return found, fine

    @torch.no_grad()
    def _check(self, particles: int) -> None:
        measured, (found, _) = self.measured, self._judge(self.average)
        measured.batch_noise = found.noise / particles**0.5 / self.gap.spread
        if self.easing.eased == 1:  # until then, it is another problem that is being solved
            is_exact = self.polishes or self.problem.target is None
            self.keep_if_best(self.average, found.score, 0 if is_exact else found.slack)
            if self.tolerance:
                merit = found.cost + found.gap_price + self.c_w * found.miss**2
                self.schedule.observe(merit, self.tolerance * found.size, measured.distance)
        self.facts["settled"] = measured.has_settled(self.best_score, found.size)
        if self.tolerance and not self.polishes:
            self.grid.refine(found.grid_error, measured.distance, self.schedule)
            if self.problem.target is None and self.grid.time_steps > self.facts["time_steps"]:
                self.best_score = self._judge(self.best)[0].score  # on the grid of its challengers
