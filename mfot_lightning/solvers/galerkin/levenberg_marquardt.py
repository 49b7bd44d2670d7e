"""Damped Gauss-Newton steps on a pseudo-Huber loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mfot_lightning.numerics import least_squares
from mfot_lightning.numerics.ranks import Ranks

#: A function that gives some points' weighted residuals of each equation, and their weights.
Chunk = tuple[Callable[[], Sequence[Tensor]], Tensor]

#: The damping at first, beside rescaled residuals of order 1, and its range.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-12, 1e3
#: It also stays above this share of the loss, since a poor fit makes a poor linear model.
_DAMPING_PER_LOSS = 1e-3
#: What the damping is multiplied by before each step, and after a failed attempt.
_RELAX, _RETRY = 1 / 3, 4
#: About the rounding error of a matrix of rescaled residuals, until a factorisation shows more.
_FIRST_ROUNDING = 1e-4
#: Attempts at one step, over which the damping grows 16,000-fold.
_ATTEMPTS = 8
#: The level at which nothing is softened, and the least level, under which nothing needs to be.
_NO_SOFTENING, _LEAST_LEVEL = 1e10, 1e-3


@dataclass(frozen=True)
class Linearised:
    """The residuals `r` and their Jacobian, both softened by the factor `root`.

    `losses` has the loss of each kind of residual, over all ranks.
    """

    system: least_squares.NormalEquations
    r: Tensor
    root: Tensor
    losses: Tensor
    parameters: Sequence[Tensor]
    chunks: list[Chunk]

    def pieces(self, step: Tensor) -> list[Tensor]:
        """Each parameter's part of a step."""
        pieces = step.split([parameter.numel() for parameter in self.parameters])
        return [piece.view_as(p).to(p) for piece, p in zip(pieces, self.parameters, strict=True)]


@dataclass
class LevenbergMarquardt:
    damping: float = _FIRST_DAMPING
    #: The loss just after the last step, on that step's own points.
    fitted: float = math.inf
    #: Squared residuals far above this level count linearly, so that a few points cannot rule.
    level: float = _NO_SOFTENING
    #: A damping above this hides the rounding of single precision, which is twice as quick.
    rounding: float = _FIRST_ROUNDING

    def _softened(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The pseudo-Huber loss of each equation, and the row weights that give its gradient."""
        slope = (1 + rows.square() / (4 * self.level * weights + 1e-300)).rsqrt()
        return (2 * rows.square() * slope / (1 + slope)).sum(1), slope

    def linearise(
        self,
        network: nn.Module,
        parameters: Sequence[Tensor],
        chunks: list[Chunk],
        kinds: int,
        ranks: Ranks,
    ) -> Linearised:
        weights, count = torch.cat([w for _, w in chunks]), sum(p.numel() for p in parameters)
        is_single = self.damping * _RELAX > self.rounding
        dtype = torch.float32 if is_single else torch.float64
        J = weights.new_empty((kinds, len(weights), count), dtype=dtype)
        parts = zip(chunks, J.split([len(w) for _, w in chunks], 1), strict=True)
        rows = [least_squares.jacobian(network, parameters, f, out) for (f, _), out in parts]
        losses, slope = self._softened(r := torch.cat(rows, 1), weights)
        root = slope.sqrt().flatten()
        system = least_squares.NormalEquations(J.flatten(0, 1).mul_(root[:, None].to(J)), ranks)
        return Linearised(system, r.flatten() * root, root, ranks.sum(losses), parameters, chunks)

    def _tried(self, at: Linearised, step: Tensor) -> tuple[float, Tensor]:
        """The loss after a step, and the residuals, softened as before it."""
        with least_squares.moved(at.parameters, at.pieces(step)):
            rows = torch.cat([torch.stack([*f()]) for f, _ in at.chunks], 1)
        losses, _ = self._softened(rows, torch.cat([w for _, w in at.chunks]))
        loss = at.system.ranks.sum(losses.sum()).nan_to_num(math.inf)
        return loss.item(), rows.flatten() * at.root

    def _attempt(self, at: Linearised) -> tuple[float, Tensor]:
        """The better of two steps at the present damping, after its loss.

        The second allows for how far the residuals bent along the first. That is geodesic
        acceleration (Transtrum and Sethna, 2012), and needs no second factorisation.
        """
        solve = at.system.solver(self.damping)
        if not (step := solve(at.r)).isfinite().all():
            self.rounding = max(self.rounding, _RETRY * self.damping)
            return math.inf, step
        loss, r = self._tried(at, step)
        bent = solve(r - at.system.J @ step)
        again = self._tried(at, bent)[0] if bent.isfinite().all() else math.inf
        return (again, bent) if again < loss else (loss, step)

    def search(self, at: Linearised, loss: float) -> None:
        """Raise the damping until a step lowers the loss, and set the gradients to minus it."""
        self.damping *= _RELAX
        self.fitted = loss
        for _ in range(_ATTEMPTS):
            fitted, step = self._attempt(at)
            if fitted < loss:
                self.fitted = fitted
                for parameter, move in zip(at.parameters, at.pieces(step), strict=True):
                    parameter.grad = -move
                break
            self.damping *= _RETRY
        self.damping = min(
            max(self.damping, _DAMPING_PER_LOSS * loss, _LEAST_DAMPING), _MOST_DAMPING
        )

    def soften(self, loss: float) -> None:
        """Bring the level halfway to the loss, on a logarithmic scale."""
        level = max(loss, _LEAST_LEVEL)
        self.level = level if self.level == _NO_SOFTENING else (self.level * level) ** 0.5
