"""DeepADMM's iteration (the paper's Algorithm 2)."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.errors import ProblemError
from mfot_lightning.initializers import Initializer
from mfot_lightning.methods.admm.lagrangian import Lagrangian
from mfot_lightning.methods.admm.schedule import R_POINTWISE, R_WITH_NETWORK, Clock, Penalty
from mfot_lightning.methods.base import Scalars
from mfot_lightning.methods.collocation import (
    CollocationModule,
    end_misses,
    place_points,
    suits_fields,
)
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.networks.layers import follow_average, parameters_of
from mfot_lightning.networks.residuals import CostMiss, Points, residuals
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.soap import OPTIMISERS
from mfot_lightning.problem import Problem, proximal
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.solvers.base import Offer

#: Iterations between two measurements of the residuals, each of which takes about as long as one.
CHECK_EVERY = 50
#: The rates of u, lambda and q, as shares of `learning_rate`. lambda must not outrun u.
_RATES = (1, 0.5, 1)
#: The primal residual swings as r adapts, so later networks are kept unless it is 100 times worse.
_SLACK = math.log(100)


class DeepADMMModule(CollocationModule):
    """Seek a saddle point of the augmented Lagrangian, by turns in u, q and lambda = (m, m drift).

    With ν = σσᵀ / 2, that Lagrangian is

        L(u, q, λ) = F(u) + G(q) − ⟨λ, Λu − q⟩ + r/2 ‖Λu − q‖²,   Λu = (∂ₜu + tr(ν ∇²u), ∇u).

    F holds the two ends, and G the running cost; docs/mathematics.md has the steps.

    Args:
        problem: the problem to solve. It must be local and convex; a game must have a potential.
        network: "mlp", "residual" (the paper's sigmoid network) or "dgm".
        width: neurons per layer.
        depth: hidden layers.
        time_terms: terms in time of the quadratic part of u and the Gaussian part of m; 0 leaves
            the quadratic part out.
        base: build m on Gaussian paths between the ends, and weight the norm by the mass.
        density_cap: without a base, the most that m can be.
        q_network: train a network for q, as in Algorithm 2. If not, q is the pointwise minimiser.
        flux_network: train a network for lambda's drift. If not, it is the optimal drift for u
            and m.
        r: the penalty; by default it adapts, so that each update changes m by a moderate share.
        u_steps: gradient steps on u in each iteration, all on the iteration's points.
        q_steps: likewise for the q network.
        lambda_steps: likewise for lambda.
        optimiser: "soap" or "adam".
        learning_rate: for u and q at first; lambda's is half of it.
        tolerance: stop at this rescaled residual of the two PDEs; 0 also keeps the rate constant.
        iterations: the most iterations.
        seed: the seed of the weights.
        warm_start: steps that first fit the Gaussian parts to the cost. If the network of u is
            needed, it gets as many, or four times as many for several paths. The run then has 5 to
            20 times fewer `iterations`, and a learning rate that suits what is left to do.
        initializer: what the warm start learns: one of `mfot_lightning.initializers`, or its name.
            By default the Gaussian parts descend the cost itself.

    `solve` builds this module, and passes its options on. From N(0, 1) to N(2, 4) the best map is
    x → 2 + 2 x, so an agent at 1 sets out at the speed 3:

    >>> from mfot_lightning import Gaussian, solve
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 4.0))
    >>> solution = solve(problem, "admm", width=8, iterations=100, progress=False)
    >>> round(solution.control(0.0, [[1.0]]).item(), 1)
    3.0
    """

    method = "admm"
    keeps = ("equilibrium",)
    tags = (
        "loss/total", "loss/u", "loss/q", "loss/lambda", "loss/hjb", "loss/kfp", "mass",
        "loss/initial_bc", "loss/terminal_bc",
        "admm/r", "admm/primal_residual", "admm/dual_residual",
    )  # fmt: skip
    resumable = ("state",)

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        network: str = "mlp",
        width: int = 32,
        depth: int = 2,
        time_terms: int = 12,
        base: bool = True,
        density_cap: float | None = None,
        q_network: bool = False,
        flux_network: bool = False,
        r: float | None = None,
        u_steps: int = 1,
        q_steps: int = 2,
        lambda_steps: int = 1,
        optimiser: str = "soap",
        learning_rate: float = 0.006,
        tolerance: float = 1e-4,
        iterations: int = 5000,
        seed: int = 0,
        warm_start: int = 150,
        initializer: Initializer | str | None = None,
    ) -> None:
        super().__init__(problem, locals())
        if base and density_cap is not None:
            raise ProblemError("density_cap applies only with base=False; leave one of them out.")
        self.u_steps = checks.count(u_steps, "u_steps")
        self.q_steps = checks.count(q_steps, "q_steps")
        self.lambda_steps = checks.count(lambda_steps, "lambda_steps")
        self.optimiser = OPTIMISERS[checks.choice(optimiser, "optimiser", OPTIMISERS)]
        self.r = None if r is None else checks.number(r, "r", 0, strict=True)
        self.build()

    def build(self) -> None:
        problem, has_q = self.problem, self.options["q_network"]
        # A game's G is that of its potential, whose slope is known, but not its value.
        self.finite_G = not problem.is_game and proximal.has_finite_conjugate(Hamiltonian(problem))
        self.clock = Clock(iterations=self.iterations, tolerance=self.tolerance)
        lowest, first, highest = R_WITH_NETWORK if has_q else R_POINTWISE
        if self.r is not None:
            lowest = first = highest = self.r
        self.penalty = Penalty(first, bounds=(lowest, highest))
        self.state = (self.penalty, self.clock)

        self._set_policy(crowded="density" in problem.coupling)
        self._is_started = self.can_start()

    def _set_policy(self, crowded: bool) -> None:
        problem, options, has_q = self.problem, self.options, self.options["q_network"]
        exact = all(law.components() is not None for law in problem.laws.values())
        base, cap = options["base"], options["density_cap"]
        self.policy = self.fields(base=base, cap=cap, pinned=exact, crowded=crowded)
        self.average = copy.deepcopy(self.policy).requires_grad_(False)
        rng = sampling.generator(self.seed, 1)
        self.flux = self.policy.vector_field(problem.dim, rng) if options["flux_network"] else None
        self.q = self.policy.vector_field(1 + problem.dim, rng) if has_q else None
        # Part of q is Lambda of a second potential: a plain network cannot keep up with du/dt.
        self.q_potential = self.policy.twin() if has_q and base else None
        self.prepare(torch.float32)

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        if others := (problem.coupling | problem.end.coupling) - {"density"}:
            through = " and ".join(sorted(others))
            return (
                "DeepADMM needs local interactions, but this problem depends on the crowd through "
                f"a {through}."
            )
        if problem.is_game and not problem.structure.has_potential:
            return (
                "DeepADMM minimises one functional, so it needs a game that has a potential. This "
                "one has none, since the crowd changes the cost of moving or the drift."
            )
        if not problem.structure.ends_convexly:
            return (
                "DeepADMM needs a terminal cost that is convex in the density, and this one is not "
                "(a negative weight on Aversion, Entropy or RelativeEntropy does that)."
            )
        if (reason := super().refusal(problem)) or problem.structure.is_convex:
            return reason
        return (
            "DeepADMM needs a cost that is convex in the density and the flux, and this one is not "
            "(a negative Aversion or Entropy weight, or Congestion with gamma above 1, does that)."
        )

    @classmethod
    def offer(cls, problem: Problem) -> Offer | None:
        if not suits_fields(problem):
            return None
        seconds = 40 if "density" in problem.cost_coupling else 90
        return Offer(seconds, "the cost is local, smooth and convex")

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """For u, lambda and, if it is a network, q."""
        multiplier = self.policy.density_parameters() + parameters_of(self.flux)
        groups = (
            self.policy.adjoint_parameters(),
            multiplier,
            parameters_of(self.q, self.q_potential),
        )
        return [self.optimiser(group, lr=self.learning_rate) for group in groups if group]

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        points = data.size(self)
        size = points * self.policy.bytes_per_point()
        return size, f"{points} points in {self.problem.dim}-D", "fewer points or a smaller width"

    def work(self, data: Any) -> float:
        return data.size(self) * self.policy.numbers_per_point()

    def iterate(self, batch: CollocationBatch) -> Scalars:
        if self.iteration == 0 and (self._is_started or self.earlier):
            self._warm_start(batch)
        optimisers = self._scheduled_optimisers()
        points = place_points(self.policy, self.policy.hamiltonian, batch)
        L = Lagrangian(self.policy, self.flux, batch, points, self.scales, self.penalty.r)

        # Minimise L in u and then in q, and move lambda to lambda - r (Lambda u - q).
        first_q = self._network_q(L).detach() if self.q else L.best_q(L.Lu)
        u_loss = self._u_step(optimisers[0], L, first_q)
        if self.q:
            Lu, q, q_loss = self._q_step(optimisers[2], L)
        else:  # one pointwise minimiser serves both other steps, which saves a pass
            Lu, q, q_loss = L.Lu, first_q, L.distance(L.Lu, first_q)
        lambda_loss = self._lambda_step(optimisers[1], L, L.next_multiplier(Lu, q))

        self.penalty.observe(*self.mean_over_ranks(L.mean_square(Lu - q)))
        self.finished = self.clock.tick()
        follow_average(self.average, self.policy, self.clock.averaging(self.iteration))
        scalars: Scalars = {
            "loss/total": u_loss + q_loss + lambda_loss,
            "loss/u": u_loss,
            "loss/q": q_loss,
            "loss/lambda": lambda_loss,
            "admm/r": self.penalty.r,
            "admm/primal_residual": self.penalty.primal**0.5,
        }
        checking = (self.iteration + 1) % CHECK_EVERY == 0 or self.iteration == 0
        if checking or self.q:
            with torch.no_grad():
                change = L.mean_square((q if self.q else L.best_q(L.operator())) - first_q)
            scalars["admm/dual_residual"] = self.penalty.r * self.ranks.mean(change).sqrt()
        return scalars | self._check(points, batch) if checking or self.finished else scalars

    def _warm_start(self, batch: CollocationBatch) -> None:
        """From an earlier solution only if that leaves smaller residuals than the usual start."""
        fields, blank = self.policy, copy.deepcopy(self.policy.state_dict())
        nu, tried = constant(fields.hamiltonian.nu, batch.t), []
        for earlier in [None] * self._is_started + [self.earlier] * bool(self.earlier):
            fields.load_state_dict(blank)
            self.start(fields.hamiltonian, nu, earlier)
            if self.earlier:
                points = place_points(fields, fields.hamiltonian, batch)
                hjb, kfp = self._residuals(fields, points, batch)[0]
                tried.append((hjb + kfp, earlier, copy.deepcopy(fields.state_dict())))
        if tried:
            _, chosen, weights = min(tried, key=lambda each: each[0])
            fields.load_state_dict(weights)
            self.facts["used_start"] = chosen is not None
        if self.q_potential:
            self.q_potential.load_state_dict(fields.twin().state_dict())

    def _u_step(self, optimiser: Any, L: Lagrangian, q: Tensor) -> Tensor:
        """Only one step of an iteration goes through Lightning's wrapper, which counts them."""
        for k in range(self.u_steps):
            loss = L.u_loss(L.operator() if k else L.Lu, q)
            self.descend(optimiser.optimizer if k else optimiser, loss, "the u loss")
        return loss

    def _q_step(self, optimiser: Any, L: Lagrangian) -> tuple[Tensor, Tensor, Tensor]:
        """Train the q network. Returns the new Lambda u, the new q, and the loss."""
        with torch.no_grad():
            Lu = L.operator()
        best = None if self.finite_G else L.best_q(Lu)
        for _ in range(self.q_steps):
            q = self._network_q(L)
            loss = L.q_loss(Lu, q) if best is None else L.distance(q, best)
            self.descend(optimiser.optimizer, loss, "the q loss")
        with torch.no_grad():
            return Lu, self._network_q(L), loss

    def _lambda_step(self, optimiser: Any, L: Lagrangian, wanted: Tensor) -> Tensor:
        for k in range(self.lambda_steps):
            loss = L.lambda_loss(*(L.flow(moved=True) if k else (L.log_m, L.drift)), wanted)
            self.descend(optimiser.optimizer, loss, "the lambda loss")
        return loss

    def _network_q(self, L: Lagrangian) -> Tensor:
        assert self.q
        q = self.q(L.place.inputs) * L.q_unit
        return q + L.operator(self.q_potential) if self.q_potential else q

    def _scheduled_optimisers(self) -> list[Any]:
        rate = self.learning_rate * self.clock.factor(self.iteration)
        shares = _RATES if self.q else _RATES[:-1]
        return [self.optimiser_at(rate * share, k) for k, share in enumerate(shares)]

    @torch.no_grad()
    def _residuals(
        self, fields: FieldNetworks, points: Points, batch: CollocationBatch
    ) -> tuple[tuple[float, float], Scalars]:
        """The mean squared residuals of the two PDEs, and all that there is to log of them."""
        problem = self.problem
        r = residuals(fields, fields.hamiltonian, points, constant(fields.hamiltonian.nu, points.x))
        weights = points.spacing.flatten() * (r.log_m - points.log_proposal.flatten()).exp()
        hjb, kfp, mass = self.mean_over_ranks(
            (weights * (r.hjb * problem.horizon / fields.unit) ** 2).mean(),
            (weights * (r.kfp * problem.horizon) ** 2).mean(),
            weights.mean(),
        )
        scalars: Scalars = {"loss/hjb": hjb, "loss/kfp": kfp, "mass": mass}
        for tag, miss in end_misses(fields, points, batch).items():
            scalars[tag] = miss(fields).square().mean()
            if isinstance(miss, CostMiss):  # which is a part of the equation for u
                hjb += self.mean_over_ranks((weights * miss(fields) ** 2).mean())[0]
        return (hjb, kfp), scalars

    @torch.no_grad()
    def _check(self, points: Points, batch: CollocationBatch) -> Scalars:
        """Measure the averaged networks' PDE residuals, and adapt r and the pace."""
        fields, problem = self.average, self.problem
        (hjb, kfp), scalars = self._residuals(fields, points, batch)
        if self.iteration == 0 and (self._is_started or self.earlier):
            self.clock.begin(hjb, kfp, problem.dim)
        if self.iteration > 0:
            self.keep_if_best(fields, math.log(self.penalty.primal + 1e-300), _SLACK)
            self.penalty.adapt()
            # Unless the ends are pinned, small residuals say nothing of them.
            solved = fields.pinned and self.clock.observe(hjb, kfp, problem.dim)
            self.finished |= solved
            self.facts |= {"residual": hjb + kfp, "settled": solved or not self.clock.is_rushed}
        return scalars
