"""The Deep Galerkin Method (the paper's section 3.2)."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.methods.continuation import Continuation
from mfot_lightning.methods.residuals import Points, end_errors, place_points, residuals
from mfot_lightning.networks.bodies import FULL_MATRIX_LIMIT
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import least_squares
from mfot_lightning.problem import Problem, checks
from mfot_lightning.problem.hamiltonian import Hamiltonian

_CHUNK, _WINDOW, _PATIENCE, _STALLS = 512, 10, 30, 4
#: A rescaled loss above this does not solve the equations in any useful sense.
_DOUBTFUL_LOSS = 0.2
_NO_SOFTENING = 1e10


@dataclass
class GaussNewtonState:
    damping: float = 1e-2
    #: The loss just after the last step, on that step's own points.
    fitted: float = math.inf
    #: Squared residuals far above this level count linearly, so that a few points cannot rule.
    level: float = _NO_SOFTENING
    recent: list[float] = field(default_factory=list)
    reference: float = math.inf
    waited: int = 0
    #: With the Gaussian part alone: this stage's best loss on fresh points, and the steps since.
    gaussian_loss: float = math.inf
    stalls: int = 0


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

    method = "dgm"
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
        for role, law in (("initial", self.problem.initial), ("target", self.problem.target)):
            if not law.has_density:
                raise UnsupportedProblemError(
                    f"DGM needs a density at both ends, but {role} is {type(law).__name__}. "
                    'Use the "direct" or the "admm" method, which need only samples.'
                )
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
        self.default_points = 2048 if 1 < self.problem.dim <= FULL_MATRIX_LIMIT else 1024
        self.continuation = Continuation(0.0 if continuation and not self.uses_adam else 1.0)
        self.state = GaussNewtonState()
        self.prepare(torch.float32 if self.uses_adam else torch.float64)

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

    def iterate(self, batch: CollocationBatch) -> dict[str, Tensor | float]:
        self.hamiltonian.strength = self.continuation.progress
        points = place_points(self.policy, self.hamiltonian, batch)
        weights, mass = self._weights(points)
        with torch.set_grad_enabled(not self.exact_ends):
            initial, terminal = end_errors(self.policy, points, batch)

        if self.uses_adam:
            hjb, kfp = (
                rows.square().sum() * self.ranks.size for rows in self._rows(points, weights)
            )
            self.require_finite({"The HJB loss": hjb, "The Fokker-Planck loss": kfp})
            loss = hjb + kfp
            if not self.exact_ends:
                loss = loss + self.loss_weights[2] * initial + self.loss_weights[3] * terminal
            self.descend(self.optimizers(), loss, "the loss")
            (total,) = self.agreed(loss)
        else:
            hjb, kfp = self._gauss_newton_step(points, weights)
            (total,) = self.agreed(hjb + kfp)

        figures: dict[str, Tensor | float] = {
            "loss/total": total,
            "loss/hjb": hjb / (self.loss_weights[0] or 1),
            "loss/kfp": kfp / (self.loss_weights[1] or 1),
            "loss/initial_bc": initial,
            "loss/terminal_bc": terminal,
            "mass": mass,
            "anneal/continuation": self.continuation.progress,
        }
        self._judge(total)
        return figures

    @torch.no_grad()
    def _weights(self, points: Points) -> tuple[Tensor, Tensor]:
        """Weights that sum to one over all ranks, and the total mass of m."""
        log_m = torch.cat(
            [self.policy.log_density(*part.flat) for part in points.split(16 * _CHUNK)]
        )
        ratio, spacing = (log_m - points.log_proposal.flatten()).exp(), points.spacing.flatten()
        weights = (spacing > 0).to(ratio)
        if not self.ranks.sum(weights.sum()):
            raise ProblemError("The population never enters the domain; give a larger one.")
        if self.exact_ends:
            weights = weights * ratio.clamp_max(20)
        return weights / self.ranks.sum(weights.sum()), (ratio * spacing).mean()

    def _rows(self, points: Points, weights: Tensor) -> list[Tensor]:
        """Weighted HJB and Fokker-Planck residuals, whose squares add up to the loss."""
        diffusion = self.continuation.diffusion(
            self.problem.diffusion, self.hamiltonian.B, self.scales
        ).to(weights)
        r, horizon = (
            residuals(self.policy, self.hamiltonian, points, diffusion),
            self.problem.horizon,
        )
        if self.exact_ends:
            rows = [r.hjb * horizon / self.policy.unit, r.kfp * horizon]
        else:
            rows = [r.hjb, r.kfp * r.log_m.exp()]
        return [(c * weights).sqrt() * row for c, row in zip(self.loss_weights, rows, strict=False)]

    def _softened(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The pseudo-Huber loss of each equation, and the row weights that give its gradient."""
        slope = (1 + rows.square() / (4 * self.state.level * weights + 1e-300)).rsqrt()
        return (2 * rows.square() * slope / (1 + slope)).sum(1), slope

    @property
    def _gaussian_only(self) -> bool:
        """The networks wait until the Gaussian part, which is quick and steady, has stalled.

        Not so with several paths: a quadratic u cannot part them, and trying tangles them.
        """
        single = self.policy.head is not None and self.policy.options["paths"] == 1
        return single and self.state.stalls < _STALLS

    def _gauss_newton_step(self, points: Points, weights: Tensor) -> Tensor:
        """One Levenberg-Marquardt step. Returns the two losses before it."""
        state, parameters = self.state, self.policy.gaussian_parameters()
        if not self._gaussian_only:
            parameters = list(self.policy.parameters())
        chunks = list(zip(points.split(_CHUNK), weights.split(_CHUNK), strict=True))
        sizes = [parameter.numel() for parameter in parameters]
        system = least_squares.NormalEquations(
            2 * len(weights) * self.ranks.size, sum(sizes), self.ranks
        )
        losses = weights.new_zeros(2)
        for chunk, w in chunks:
            rows, J = least_squares.jacobian(
                self.policy, parameters, partial(self._rows, chunk, w), len(w)
            )
            part, slope = self._softened(rows, w)
            system.add(rows * slope.sqrt(), J.mul_(slope.sqrt().unsqueeze(-1).to(J)))
            losses += part
        losses = self.ranks.sum(losses)
        self.require_finite({"The HJB loss": losses[0], "The Fokker-Planck loss": losses[1]})
        loss = losses.sum().item()
        if self.continuation.progress == 1:
            self.keep(self.policy, loss, slack=loss / 3)

        # A loss far higher on fresh points means that the last step fitted its own too closely.
        state.damping *= 2 if loss > 4 * state.fitted else 1 / 3
        for _ in range(8):
            if (step := system.step(state.damping)) is not None:
                moves = [
                    s.view_as(p).to(p) for s, p in zip(step.split(sizes), parameters, strict=True)
                ]
                with least_squares.moved(parameters, moves):
                    parts = (self._softened(torch.stack(self._rows(*c)), c[1])[0] for c in chunks)
                    fitted = self.ranks.sum(torch.stack(list(parts)).sum()).item()
                if fitted < loss:
                    for parameter, move in zip(parameters, moves, strict=True):
                        parameter.grad = -move
                    break
            state.damping *= 4
        else:
            fitted = loss
        optimiser: Any = self.optimizers()
        optimiser.step()
        optimiser.zero_grad()
        if self._gaussian_only:
            state.stalls += 1
            if loss < 0.9 * state.gaussian_loss:
                state.gaussian_loss, state.stalls = loss, 0
        state.fitted, level = fitted, max(loss, 1e-3)
        state.damping = min(max(state.damping, 1e-3 * loss, 1e-12), 1e3)
        if not self._gaussian_only:  # far from a solution, a soft loss would let the mass jump
            state.level = level if state.level == _NO_SOFTENING else (state.level * level) ** 0.5
        return losses

    def _judge(self, loss: float) -> None:
        """Advance the continuation, or decide whether to stop."""
        state, spent = self.state, self.iteration + 1 >= self.iterations
        if self.continuation.progress < 1:
            late = 2 * (self.iteration + 1) >= self.iterations  # keep half for the true problem
            if self.continuation.advance(state.fitted, self._gaussian_only) or late:
                self.continuation.progress = 1.0 if late else self.continuation.progress
                state.fitted = state.gaussian_loss = math.inf
            self.finished = spent
            self.facts["doubt"] = "training ended before the continuation reached the true problem"
            return
        state.recent, state.waited = [*state.recent[1 - _WINDOW :], loss], state.waited + 1
        typical = statistics.median(state.recent)
        if typical < 0.7 * state.reference:
            state.reference, state.waited = typical, 0
        patience = _PATIENCE * (2 if typical > _DOUBTFUL_LOSS / 4 else 1)  # a high loss is noisy
        stalled = self.tolerance > 0 and not self.uses_adam and state.waited > patience
        self.finished = loss < self.tolerance or stalled or spent
        self.facts = {"residual": min(typical, self.best_score)}
        if self.exact_ends and self.facts["residual"] > _DOUBTFUL_LOSS:
            self.facts["doubt"] = f"the equations' residual is still {self.facts['residual']:.2g}"
