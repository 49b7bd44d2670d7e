"""DeepADMM (the paper's section 3.3)."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.methods.lagrangian import Lagrangian
from mfot_lightning.methods.residuals import Points, end_errors, place_points, residuals
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.networks.layers import follow_average, parameters_of
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.soap import OPTIMISERS
from mfot_lightning.problem import Problem, checks, proximal
from mfot_lightning.problem.hamiltonian import Hamiltonian

CHECK_EVERY = 50
_HALVINGS = 6
#: The lowest, first and highest r. A q network's own error enters lambda multiplied by r.
_R_POINTWISE, _R_WITH_NETWORK = (0.5, 5.0, 20.0), (1.0, 2.0, 3.0)


@dataclass
class ADMMState:
    r: float
    #: How much of the schedule is used, in iterations. It runs faster on an easy problem.
    clock: float = 0.0
    pace: float = 1.0
    #: The running mean of the squared primal residual.
    primal: float = math.inf


def _require_support(problem: Problem) -> Hamiltonian:
    if not problem.is_local:
        other = '"direct"' + ' or "dgm"' * (
            problem.initial.has_density and problem.target.has_density
        )
        through = " and ".join(sorted(problem.coupling - {"density"}))
        raise UnsupportedProblemError(
            f"DeepADMM needs local interactions, but this problem depends on the crowd through a "
            f"{through}. Use the {other} method."
        )
    hamiltonian = Hamiltonian(problem)
    if not proximal.is_convex(hamiltonian):
        raise UnsupportedProblemError(
            "DeepADMM needs a cost that is convex in the density and the flux, and this one is "
            "not (a negative Aversion or Entropy weight, or Congestion with gamma above 1, does "
            'that). Use the "direct" or the "dgm" method.'
        )
    return hamiltonian


class DeepADMMModule(MethodModule):
    """Seek a saddle point of the augmented Lagrangian, by turns in u, q and lambda = (m, m drift).

    Args:
        problem: the problem to solve. It must be local and convex.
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
    """

    method = "admm"
    resumable = ("state",)
    needs_ends, default_points = True, 1024
    policy: FieldNetworks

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
    ) -> None:
        super().__init__(problem, locals())
        self.finite_G = proximal.has_finite_conjugate(_require_support(self.problem))
        if base and density_cap is not None:
            raise ProblemError("density_cap applies only with base=False; leave one of them out.")
        self.steps = [
            checks.count(self.options[name], name)
            for name in ("u_steps", "q_steps", "lambda_steps")
        ]
        self.optimiser = OPTIMISERS[checks.choice(optimiser, "optimiser", OPTIMISERS)]
        self.learning_rate = checks.number(learning_rate, "learning_rate", 0, strict=True)
        self.tolerance = checks.number(tolerance, "tolerance", 0)
        self.iterations = checks.count(iterations, "iterations")
        self.adapts = r is None
        self.lowest_r, first_r, self.highest_r = _R_WITH_NETWORK if q_network else _R_POINTWISE
        self.state = ADMMState(first_r if r is None else checks.number(r, "r", 0, strict=True))

        ends, d = (self.problem.initial, self.problem.target), self.problem.dim
        exact = all(law.components() is not None for law in ends)
        self.policy = FieldNetworks(
            self.problem, network, width, depth, time_terms, base, density_cap, exact, seed
        )
        self.average = copy.deepcopy(self.policy).requires_grad_(False)
        rng = sampling.generator(seed, 1)
        self.flux = self.policy.vector_field(d, rng) if flux_network else None
        self.q = self.policy.vector_field(1 + d, rng) if q_network else None
        # Part of q is Lambda of a second potential: a plain network cannot keep up with du/dt.
        self.q_potential = self.policy.twin() if q_network and base else None
        self.prepare(torch.float32)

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

    def iterate(self, batch: CollocationBatch) -> dict[str, Tensor | float]:
        u_optimiser, lambda_optimiser, *q_optimiser = self._scheduled_optimisers()
        points = place_points(self.policy, self.policy.hamiltonian, batch)
        L = Lagrangian(self.policy, self.flux, batch, points, self.scales, self.state.r)
        u_steps, q_steps, lambda_steps = self.steps

        # Step 1: u. Only one step goes through Lightning's wrapper, which counts iterations.
        Lu = L.Lu
        q = first_q = self._network_q(L).detach() if self.q else L.best_q(Lu)
        for k in range(u_steps):
            u_loss = L.u_loss(L.operator() if k else Lu, q)
            self.descend(u_optimiser.optimizer if k else u_optimiser, u_loss, "the u loss")

        # Step 2: q. Without a network, one minimiser serves steps 1 and 3, which saves a pass.
        q_loss = L.distance(Lu, q)
        if self.q:
            with torch.no_grad():
                Lu = L.operator()
            best = None if self.finite_G else L.best_q(Lu)
            for _ in range(q_steps):
                q = self._network_q(L)
                q_loss = L.q_loss(Lu, q) if best is None else L.distance(q, best)
                self.descend(q_optimiser[0].optimizer, q_loss, "the q loss")
            with torch.no_grad():
                q = self._network_q(L)

        # Step 3: lambda, towards its frozen previous value minus r (Lambda u - q).
        wanted, last_q = L.next_multiplier(Lu, q), q
        checking = (self.iteration + 1) % CHECK_EVERY == 0 or self.iteration == 0
        if checking and not self.q:
            with torch.no_grad():
                last_q = L.best_q(L.operator())
        for k in range(lambda_steps):
            lambda_loss = L.lambda_loss(*(L.flow(True) if k else (L.log_m, L.drift)), wanted)
            self.descend(lambda_optimiser.optimizer, lambda_loss, "the lambda loss")

        self._advance(*self.agreed(L.mean_square(Lu - q)))
        figures: dict[str, Tensor | float] = {
            "loss/total": u_loss + q_loss + lambda_loss,
            "loss/u": u_loss,
            "loss/q": q_loss,
            "loss/lambda": lambda_loss,
            "admm/r": self.state.r,
            "admm/primal_residual": self.state.primal**0.5,
        }
        if checking or self.q:
            figures["admm/dual_residual"] = (
                self.state.r * self.ranks.mean(L.mean_square(last_q - first_q)).sqrt()
            )
        if checking or self.finished:
            figures |= self._check(points, batch)
        return figures

    def _network_q(self, L: Lagrangian) -> Tensor:
        assert self.q
        q = self.q(L.place.inputs) * L.q_unit
        return q + L.operator(self.q_potential) if self.q_potential else q

    def _scheduled_optimisers(self) -> list[Any]:
        """The rate falls steadily, since the networks circle the saddle at a radius set by it."""
        optimisers: Any = self.optimizers()
        factor = 1.0
        if self.tolerance:
            halvings = (_HALVINGS + 1) * self.state.clock / self.iterations - 1
            factor = 0.5 ** max(0.0, halvings) * min(1, (self.iteration + 1) / 50)
        for optimiser, share in zip(optimisers, (1, 0.5, 1), strict=False):
            optimiser.param_groups[0]["lr"] = self.learning_rate * factor * share
        return optimisers

    def _advance(self, primal: float) -> None:
        state = self.state
        state.primal = primal if self.iteration == 0 else 0.95 * state.primal + 0.05 * primal
        state.clock += state.pace
        self.finished = state.clock >= self.iterations
        rate = max(0.01 * state.pace, 2 / (self.iteration + 2)) if self.tolerance else 1.0
        follow_average(self.average, self.policy, rate)

    @torch.no_grad()
    def _check(self, points: Points, batch: CollocationBatch) -> dict[str, Tensor | float]:
        """Measure the averaged networks' PDE residuals, and adapt r and the pace."""
        fields, state, horizon = self.average, self.state, self.problem.horizon
        r = residuals(fields, fields.hamiltonian, points, self.problem.diffusion.to(points.x))
        weights = points.spacing.flatten() * (r.log_m - points.log_proposal.flatten()).exp()
        hjb, kfp, mass = self.agreed(
            (weights * (r.hjb * horizon / fields.unit) ** 2).mean(),
            (weights * (r.kfp * horizon) ** 2).mean(),
            weights.mean(),
        )
        figures: dict[str, Tensor | float] = {"loss/hjb": hjb, "loss/kfp": kfp, "mass": mass}
        if self.problem.initial.has_density and self.problem.target.has_density:
            figures["loss/initial_bc"], figures["loss/terminal_bc"] = end_errors(
                fields, points, batch
            )
        if self.iteration == 0:
            return figures

        self.facts["residual"] = hjb + kfp
        self.keep(fields, math.log(state.primal + 1e-300), slack=math.log(100))
        if self.adapts:
            change = state.r * state.primal**0.5
            state.r *= 1.2 if change < 0.15 else 1 / 1.2 if change > 0.6 else 1
            state.r = min(max(state.r, self.lowest_r), self.highest_r)
        if self.tolerance and fields.pinned:
            # The Fokker-Planck residual counts little: it is mostly fine detail in m.
            easy = hjb + kfp / 500 < 200 * self.tolerance * self.problem.dim
            state.pace = 4.0 if easy else 1.0
            self.finished = self.finished or hjb + kfp < self.tolerance
        return figures
