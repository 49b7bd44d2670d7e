"""The Deep Galerkin Method's iteration (the paper's section 3.2)."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.data.collocation import POINTS, CollocationBatch
from mfot_lightning.errors import ProblemError
from mfot_lightning.methods.base import MethodModule, Scalars
from mfot_lightning.methods.dgm import METHOD
from mfot_lightning.methods.dgm.continuation import Continuation, GaussianStage
from mfot_lightning.methods.dgm.levenberg_marquardt import Chunk, LevenbergMarquardt
from mfot_lightning.methods.dgm.stopping import DOUBTFUL_LOSS, NOISY_LOSS, Stall
from mfot_lightning.methods.residuals import (
    Points,
    end_errors,
    place_points,
    refusal_of_hamiltonian,
    residuals,
)
from mfot_lightning.networks.bodies import FULL_MATRIX_LIMIT
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics.jets import as_operator
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import Problem
from mfot_lightning.problem.hamiltonian import Hamiltonian

#: Points whose Jacobian is held at once, and points whose density alone is.
_CHUNK, _DENSITY_CHUNK = 512, 8192
#: The most that a point's weight, m over the density that it was drawn with, may be.
_MOST_RATIO = 20
#: Losses on fresh points scatter by about this share, within which later weights are preferred.
_SLACK = 1 / 3
_NAMES = ("The HJB loss", "The Fokker-Planck loss")


class DGMModule(MethodModule):
    """Fit networks for m and u to the HJB and Fokker-Planck equations, by least squares.

    By default both ends are built into m, the Fokker-Planck residual is taken for log m, both
    residuals are rescaled and weighted by m, and each iteration is a damped Gauss-Newton step.
    With `exact_ends=False` the loss is the paper's, in the user's units.

    Args:
        problem: the problem to solve.
        network: "mlp", "dgm" (the paper's gated network) or "residual".
        width: neurons per layer.
        depth: hidden layers.
        time_terms: terms in time of the quadratic part of u and the Gaussian part of m.
        exact_ends: build both ends into m. If not, they are penalised.
        optimiser: "gauss_newton" or "adam".
        learning_rate: for "adam".
        hjb_weight: the weight of the HJB loss.
        kfp_weight: the weight of the Fokker-Planck loss.
        initial_weight: the weight of the initial condition, without exact ends.
        terminal_weight: the weight of the terminal condition, without exact ends.
        continuation: start from a noisier problem with no crowd, with "gauss_newton".
        tolerance: stop at this loss. "gauss_newton" also stops when the loss no longer falls,
            unless this is 0.
        iterations: the most iterations.
        seed: the seed of the weights.
    """

    declared, method = METHOD, METHOD.name
    tags = (
        "loss/total", "loss/hjb", "loss/kfp", "loss/initial_bc", "loss/terminal_bc", "mass",
        "anneal/continuation",
    )  # fmt: skip
    resumable = ("state", "continuation")
    needs_ends = False
    policy: FieldNetworks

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
    ) -> None:
        super().__init__(problem, locals())
        self.uses_adam = checks.choice(optimiser, "optimiser", ("gauss_newton", "adam")) == "adam"
        if not (self.uses_adam or exact_ends):
            raise ProblemError('Penalised ends (exact_ends=False) need optimiser="adam".')
        self.learning_rate = checks.number(learning_rate, "learning_rate", 0, strict=True)
        names = ("hjb_weight", "kfp_weight", "initial_weight", "terminal_weight")
        self.loss_weights = [checks.number(self.options[name], name, 0) for name in names]
        self.tolerance = checks.number(tolerance, "tolerance", 0)
        self.iterations = checks.count(iterations, "iterations")
        self.exact_ends, self.hamiltonian = exact_ends, Hamiltonian(self.problem)
        self.policy = FieldNetworks(
            self.problem, network, width, depth, time_terms, exact_ends, None, True, seed
        )
        # Full matrices have more weights, which take more points to determine.
        self.default_points = POINTS * (2 if 1 < self.problem.dim <= FULL_MATRIX_LIMIT else 1)
        self.continuation = Continuation(0.0 if continuation and not self.uses_adam else 1.0)
        one_path = self.policy.head is not None and self.policy.options["paths"] == 1
        self.stage, self.solver = GaussianStage(applies=one_path), LevenbergMarquardt()
        self.stall = Stall()
        self.state = (self.solver, self.stall, self.stage)
        self.prepare(torch.float32 if self.uses_adam else torch.float64)

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        for role, law in (("initial", problem.initial), ("target", problem.target)):
            if not law.has_density:
                return f"DGM needs a density at both ends, but {role} is {type(law).__name__}."
        return refusal_of_hamiltonian(problem)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.uses_adam:
            return torch.optim.Adam(self.policy.parameters(), lr=self.learning_rate)
        return torch.optim.SGD(self.policy.parameters(), lr=1.0)  # applies the Gauss-Newton step

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        points, count = data.size(self), sum(p.numel() for p in self.policy.parameters())
        size = self.policy.bytes_per_point() * (points if self.uses_adam else _CHUNK) + 500 * points
        if not self.uses_adam:
            side = min(2 * points, count)
            size += 40 * side**2 + 16 * count * (2 * points if side < count else 2 * _CHUNK)
        job = f"{points} points and {count} weights in {self.problem.dim}-D"
        return size, job, "fewer points or a smaller width"

    def work(self, data: Any) -> float:
        return (data.size(self) if self.uses_adam else _CHUNK) * self.policy.numbers_per_point()

    def iterate(self, batch: CollocationBatch) -> Scalars:
        self.hamiltonian.strength = self.continuation.progress
        nu = self.continuation.diffusion(self.problem.diffusion, self.hamiltonian.B, self.scales)
        nu = constant(as_operator(nu), batch.t)

        # Draw points, and descend the squared residuals of both equations and both ends at them.
        points = place_points(self.policy, self.hamiltonian, batch)
        weights, mass = self._weights(points)
        with torch.set_grad_enabled(not self.exact_ends):
            ends = end_errors(self.policy, points, batch)
        if self.uses_adam:
            loss, hjb, kfp = self._adam_step(nu, points, weights, ends)
        else:
            loss, hjb, kfp = self._gauss_newton_step(nu, points, weights)

        scalars: Scalars = {
            "loss/total": loss,
            "loss/hjb": hjb / (self.loss_weights[0] or 1),
            "loss/kfp": kfp / (self.loss_weights[1] or 1),
            "loss/initial_bc": ends[0],
            "loss/terminal_bc": ends[1],
            "mass": mass,
            "anneal/continuation": self.continuation.progress,
        }
        self._advance(loss)
        return scalars

    @torch.no_grad()
    def _weights(self, points: Points) -> tuple[Tensor, Tensor]:
        """Weights that sum to one over all ranks, and the total mass of m."""
        log_m = torch.cat([self.policy.log_density(*p.flat) for p in points.split(_DENSITY_CHUNK)])
        ratio, spacing = (log_m - points.log_proposal.flatten()).exp(), points.spacing.flatten()
        weights = (spacing > 0).to(ratio)
        if not self.ranks.sum(weights.sum()):
            raise ProblemError("The population never enters the domain; give a larger one.")
        if self.exact_ends:
            weights = weights * ratio.clamp_max(_MOST_RATIO)
        return weights / self.ranks.sum(weights.sum()), (ratio * spacing).mean()

    def _rows(self, nu: Tensor, points: Points, weights: Tensor) -> list[Tensor]:
        """Weighted HJB and Fokker-Planck residuals, whose squares add up to the loss."""
        r, horizon = residuals(self.policy, self.hamiltonian, points, nu), self.problem.horizon
        if self.exact_ends:
            rows = [r.hjb * horizon / self.policy.unit, r.kfp * horizon]
        else:
            rows = [r.hjb, r.kfp * r.log_m.exp()]
        return [(c * weights).sqrt() * row for c, row in zip(self.loss_weights, rows, strict=False)]

    def _adam_step(
        self, nu: Tensor, points: Points, weights: Tensor, ends: list[Tensor]
    ) -> list[float]:
        """Returns the loss before the step, and its parts from the two equations."""
        hjb, kfp = (r.square().sum() * self.ranks.size for r in self._rows(nu, points, weights))
        loss = hjb + kfp
        if not self.exact_ends:
            loss = loss + self.loss_weights[2] * ends[0] + self.loss_weights[3] * ends[1]
        self.descend(
            self.optimizers(), loss, "the loss", dict(zip(_NAMES, (hjb, kfp), strict=True))
        )
        return self.mean_over_ranks(loss, hjb, kfp)

    def _gauss_newton_step(self, nu: Tensor, points: Points, weights: Tensor) -> list[float]:
        """Returns the same as `_adam_step`."""
        policy, solver = self.policy, self.solver
        parameters = policy.gaussian_parameters() if self.stage.active else [*policy.parameters()]
        pairs = zip(points.split(_CHUNK), weights.split(_CHUNK), strict=True)
        chunks: list[Chunk] = [(partial(self._rows, nu, part, w), w) for part, w in pairs]
        system, losses = solver.linearise(policy, parameters, chunks, self.ranks)
        hjb, kfp = self.finite_means(dict(zip(_NAMES, losses, strict=True)))
        loss = hjb + kfp
        if self.continuation.progress == 1:
            self.keep_if_best(policy, loss, slack=_SLACK * loss)

        solver.search(system, parameters, chunks, loss)
        optimiser: Any = self.optimizers()
        optimiser.step()
        optimiser.zero_grad()
        self.stage.observe(loss)
        if not self.stage.active:  # far from a solution, a soft loss would let the mass jump
            solver.soften(loss)
        return [loss, hjb, kfp]

    def _advance(self, loss: float) -> None:
        """Move the continuation on, or decide whether to stop."""
        done = self.iteration + 1
        self.finished = done >= self.iterations
        if self.continuation.progress < 1:
            late = 2 * done >= self.iterations  # keep half for the true problem
            if self.continuation.advance(self.solver.fitted, self.stage.active, late):
                self.solver.fitted = self.stage.gaussian_loss = math.inf
            self.facts["settled"] = False
            self.facts["doubt"] = "training ended before the continuation reached the true problem"
            return
        stalled = self.stall.observe(loss) and self.tolerance > 0 and not self.uses_adam
        self.finished = self.finished or loss < self.tolerance or stalled
        residual = min(self.stall.typical, self.best_score)
        self.facts = {"residual": residual, "settled": stalled or residual < NOISY_LOSS}
        if self.exact_ends and residual > DOUBTFUL_LOSS:
            self.facts["doubt"] = f"the equations' residual is still {residual:.2g}"
