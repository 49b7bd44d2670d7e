"""The Deep Galerkin Method's iteration (the paper's section 3.2)."""

import math
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.data.collocation import POINTS, CollocationBatch
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers import Initializer
from mfot_lightning.methods import collocation
from mfot_lightning.methods.base import Scalars
from mfot_lightning.methods.collocation import (
    CollocationModule,
    end_misses,
    place_points,
    suits_fields,
)
from mfot_lightning.methods.dgm import mixture_ends
from mfot_lightning.networks.bodies import FULL_MATRIX_LIMIT
from mfot_lightning.numerics.jets import as_operator
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.soap import OPTIMISERS
from mfot_lightning.problem import Problem
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.solvers.base import Offer
from mfot_lightning.solvers.galerkin.levenberg_marquardt import Chunk, LevenbergMarquardt
from mfot_lightning.solvers.galerkin.loss import Loss, point_weights
from mfot_lightning.solvers.galerkin.schedule import (
    DOUBTFUL_LOSS,
    NOISY_LOSS,
    Continuation,
    GaussianStage,
    Stall,
)
from mfot_lightning.solvers.lq import LinearQuadratic

#: Points whose derivatives are found at once.
_CHUNK = 512
#: Above this dimension a crowd's density spans so many orders that the residuals fall slowly.
_CROWDED_DIM = 6
#: Losses on fresh points scatter by about this share, within which later weights are preferred.
_SLACK = 1 / 3
#: The parts of the loss, by their tags. The last two count unless m has them built in.
_PARTS = {
    "loss/hjb": "The HJB loss",
    "loss/kfp": "The Fokker-Planck loss",
    "loss/initial_bc": "The loss at the initial law",
    "loss/terminal_bc": "The loss at the horizon",
}


class DGMModule(CollocationModule):
    """Fit networks for m and u to the HJB and Fokker-Planck equations, by least squares.

    By default both ends are built into m, the Fokker-Planck residual is taken for log m, both
    residuals are rescaled and weighted by m, and each iteration is a damped Gauss-Newton step.
    With `exact_ends=False` the loss is the paper's, in the user's units. A terminal cost leaves m
    free at the horizon, and adds the miss of u there to the loss.

    With ν = σσᵀ / 2 and the Hamiltonian H(t, x, m, p) = maxᵥ (−f − b·p) at p = ∇u, it solves

        HJB:            −∂ₜu − tr(ν ∇²u) + H + ∫ ∂H(y)/∂m(x) m(y) dy = 0
        Fokker-Planck:   ∂ₜm − tr(ν ∇²m) − div(m ∂ₚH) = 0

    A game has no integral there, since a selfish agent does not count what it does to the others.

    Args:
        problem: the problem to solve.
        network: "mlp", "dgm" (the paper's gated network) or "residual".
        width: neurons per layer.
        depth: hidden layers.
        time_terms: terms in time of the quadratic part of u and the Gaussian part of m.
        exact_ends: build both ends into m. If not, they are penalised.
        optimiser: "gauss_newton", "soap" or "adam".
        learning_rate: for "soap" and "adam", at first.
        hjb_weight: the weight of the HJB loss.
        kfp_weight: the weight of the Fokker-Planck loss.
        initial_weight: the weight of the initial condition, without exact ends.
        terminal_weight: the weight of the terminal condition, without exact ends or a target.
        continuation: start from a noisier problem with no crowd, with "gauss_newton". A terminal
            cost has the warm start in its place.
        tolerance: stop at this loss. Unless it is 0, "gauss_newton" also stops when the loss no
            longer falls, and the learning rate of the others falls.
        iterations: the most iterations.
        seed: the seed of the weights.
        warm_start: steps that first fit the Gaussian parts to the cost, where there are several
            paths, over 12 dimensions or a terminal cost. If the network of u is needed, it gets
            as many, or four times as many for several paths.
        initializer: what the warm start learns: one of `mfot_lightning.initializers`, or its name.
            By default the Gaussian parts descend the cost itself.

    `solve` builds this module, and passes its options on. From N(0, 1) to N(2, 4) the best map is
    x → 2 + 2 x, so an agent at 1 sets out at the speed 3:

    >>> from mfot_lightning import Gaussian, solve
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 4.0))
    >>> solution = solve(problem, "dgm", width=8, progress=False)
    >>> round(solution.control(0.0, [[1.0]]).item(), 1)
    3.0
    """

    method = "dgm"
    keeps = ("controls", "diffusion", "equilibrium")
    tags = (
        "loss/total", "loss/hjb", "loss/kfp", "loss/initial_bc", "loss/terminal_bc", "mass",
        "anneal/continuation",
    )  # fmt: skip
    resumable = ("state", "continuation")

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        network: str = "mlp",
        width: int = 20,
        depth: int = 2,
        time_terms: int = 12,
        exact_ends: bool = True,
        optimiser: str = "gauss_newton",
        learning_rate: float = 1e-3,
        hjb_weight: float = 1.0,
        kfp_weight: float = 1.0,
        initial_weight: float = 20.0,
        terminal_weight: float = 50.0,
        continuation: bool = True,
        tolerance: float = 1e-5,
        iterations: int = 300,
        seed: int = 0,
        warm_start: int = 150,
        initializer: Initializer | str | None = None,
    ) -> None:
        super().__init__(problem, locals())
        choice = checks.choice(optimiser, "optimiser", ("gauss_newton", *OPTIMISERS))
        self.first_order = choice in OPTIMISERS
        names = ("hjb_weight", "kfp_weight", "initial_weight", "terminal_weight")
        self._given_weights = [checks.number(self.options[name], name, 0) for name in names]
        self.exact_ends, self.needs_ends = exact_ends, not exact_ends
        self.build()

    def build(self) -> None:
        problem, options, exact = self.problem, self.options, self.exact_ends
        counted = (True, True, not exact, not (exact and problem.target))
        #: The weight of each part of the loss that counts, by its tag.
        self.loss_weights = dict(compress(zip(_PARTS, self._given_weights, strict=True), counted))
        self.hamiltonian, self._kinds = Hamiltonian(problem, soft=True), len(self.loss_weights)
        self._set_policy(crowded="density" in problem.coupling)
        # Full matrices have more weights, which take more points to determine.
        self.default_points = POINTS * (2 if 1 < problem.dim <= FULL_MATRIX_LIMIT else 1)
        one_path = self.policy.head is not None and self.policy.options["paths"] == 1
        self.stage, self.solver = GaussianStage(applies=one_path), LevenbergMarquardt()
        # Between two Gaussians in few dimensions, the Gaussian stage gets there sooner.
        is_easy = one_path and problem.dim <= FULL_MATRIX_LIMIT and not self.policy.is_free
        self._needs_start = self.can_start() and bool(self.initializer or not is_easy)
        # Added noise would carry a free end away from where the warm start has put it.
        is_eased = options["continuation"] and not (self.policy.is_free and self._needs_start)
        self.continuation = Continuation(0.0 if is_eased and not self.first_order else 1.0)
        count = sum(p.numel() for p in self.policy.parameters())
        self.stall = Stall(weights=count, is_rescaled=exact)
        self.state = (self.solver, self.stall, self.stage)

    def _set_policy(self, crowded: bool) -> None:
        self.policy = self.fields(base=self.exact_ends, cap=None, pinned=True, crowded=crowded)
        if not self.exact_ends:
            self.policy.flatten()
        self.prepare(torch.float32 if self.first_order else torch.float64)

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        for role, law in (("initial", problem.initial), ("target", problem.target)):
            if law is not None and not law.has_density:
                return f"DGM needs a density at both ends, but {role} is {type(law).__name__}."
        return super().refusal(problem)

    @classmethod
    def offer(cls, problem: Problem) -> Offer | None:
        if not suits_fields(problem):
            return None
        why = "the given ends are Gaussians or mixtures of them, and the cost is smooth"
        if "density" in problem.cost_coupling and problem.structure.between_gaussians:
            return Offer(30 * max(1, problem.dim / _CROWDED_DIM) ** 2, why)
        # A free end is quick if the warm start applies and is exact, as it is for a closed form.
        is_exact = problem.structure.is_fully_actuated and not LinearQuadratic.refusal(problem)
        return Offer(30 if problem.target or is_exact else 120, why)

    def check_data(self, data: Any) -> None:
        """Also refuse to begin where the mixtures that are built into m would spoil the answer."""
        super().check_data(data)
        if self.iteration or not self.exact_ends or not mixture_ends.replaced(self.problem):
            return
        missed = mixture_ends.share_missed(self._copy_of(self.policy).cpu(), self.scales)
        if missed > mixture_ends.MOST_MISSED:
            raise UnsupportedProblemError(
                "DGM replaces each end by a mixture of a few Gaussians. Here they miss so much "
                f"detail that about {missed:.0%} of the control's energy would be wrong. Use the "
                '"direct" method, or give the ends as a GaussianMixture of your own.'
            )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.first_order:
            return OPTIMISERS[self.options["optimiser"]](
                self.policy.parameters(), self.learning_rate
            )
        return torch.optim.SGD(self.policy.parameters(), lr=1.0)  # applies the Gauss-Newton step

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        points, count = data.size(self), self.stall.weights
        size = (
            self.policy.bytes_per_point() * (points if self.first_order else _CHUNK) + 500 * points
        )
        if not self.first_order:
            side = min(self._kinds * points, count)
            size += 40 * side**2 + 8 * count * self._kinds * (points + _CHUNK)
        job = f"{points} points and {count} weights in {self.problem.dim}-D"
        return size, job, "fewer points or a smaller width"

    def work(self, data: Any) -> float:
        return (data.size(self) if self.first_order else _CHUNK) * self.policy.numbers_per_point()

    def iterate(self, batch: CollocationBatch) -> Scalars:
        if self.iteration == 0 and self.earlier:  # which has come that way already
            self.continuation.progress = 1.0
            self.stage.skip()
        self.hamiltonian.strength = self.continuation.progress
        nu = self.continuation.diffusion(self.problem, self.scales)
        nu = constant(as_operator(nu), batch.t)

        if self.iteration == 0 and (self._needs_start or self.earlier):
            self.start(self.hamiltonian, nu, self.earlier)

        # Draw points, and descend the squared residuals of both equations and both ends at them.
        points = place_points(self.policy, self.hamiltonian, batch)
        weights, mass = point_weights(self.policy, points, self.ranks)
        size = len(weights) if self.first_order else _CHUNK
        misses = end_misses(self.policy, points, batch)
        ends = [misses.pop(tag) for tag in self.loss_weights if tag in misses]
        loss = Loss(self.policy, self.hamiltonian, nu, [*self.loss_weights.values()])
        chunks = loss.chunks(points, weights, ends, size)
        scalars: Scalars = {"mass": mass, "anneal/continuation": self.continuation.progress}
        with torch.no_grad():
            scalars |= {tag: miss(self.policy).square().mean() for tag, miss in misses.items()}
        parts = self._gradient_step(chunks) if self.first_order else self._gauss_newton_step(chunks)

        for (tag, weight), part in zip(self.loss_weights.items(), parts, strict=True):
            scalars[tag] = part / (weight or 1)
        self._advance(sum(parts))
        return {"loss/total": sum(parts), **scalars}

    def _named(self, parts: Iterable[Tensor]) -> dict[str, Tensor]:
        return {_PARTS[tag]: part for tag, part in zip(self.loss_weights, parts, strict=True)}

    def _gradient_step(self, chunks: list[Chunk]) -> list[float]:
        """Returns the parts of the loss before the step."""
        ((rows, _),) = chunks
        parts = [row.square().sum() * self.ranks.size for row in rows()]
        factor = collocation.falling_rate(self.iteration, self.iteration / self.iterations)
        optimiser = self.optimiser_at(self.learning_rate * (factor if self.tolerance else 1))
        named = self._named(parts)
        self.descend(optimiser, torch.stack(parts).sum(), "the loss", named)
        return self.mean_over_ranks(*parts)

    def _gauss_newton_step(self, chunks: list[Chunk]) -> list[float]:
        """Returns the same as `_gradient_step`."""
        policy, solver = self.policy, self.solver
        if self.trainer.precision == "64-true":
            solver.rounding = math.inf
        parameters = self.stage.parameters(policy)
        at = solver.linearise(policy, parameters, chunks, self._kinds, self.ranks)
        parts = self.finite_means(self._named(at.losses))
        loss = sum(parts)
        if self.continuation.progress == 1:
            self.keep_if_best(policy, loss, slack=_SLACK * loss)

        solver.search(at, loss)
        optimiser: Any = self.optimizers()
        optimiser.step()
        optimiser.zero_grad()
        self.stage.observe(loss, solver)
        return parts

    def _advance(self, loss: float) -> None:
        """Move the continuation on, or decide whether to stop."""
        done = self.iteration + 1
        self.finished = done >= self.iterations
        if self.continuation.progress < 1:
            late = 2 * done >= self.iterations  # keep half for the true problem
            self.continuation.advance(self.solver.fitted, self.stage, late)
            self.facts["settled"] = False
            self.facts["doubt"] = "training ended before the continuation reached the true problem"
            return
        stalled = self.stall.observe(loss) or (bool(self.earlier) and self.stall.has_paused)
        stalled = stalled and self.tolerance > 0 and not self.first_order
        self.finished = self.finished or loss < self.tolerance or stalled
        residual = min(self.stall.typical, self.best_score)
        self.facts = {"residual": residual, "settled": stalled or residual < NOISY_LOSS}
        if self.exact_ends and residual > DOUBTFUL_LOSS:
            self.facts["doubt"] = f"the equations' residual is still {residual:.2g}"
