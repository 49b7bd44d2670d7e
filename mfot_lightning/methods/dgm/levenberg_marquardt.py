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
#: Attempts at one step, over which the damping grows 16,000-fold.
_ATTEMPTS = 8
#: The level at which nothing is softened, and the least level, under which nothing needs to be.
_NO_SOFTENING, _LEAST_LEVEL = 1e10, 1e-3


@dataclass
class LevenbergMarquardt:
    damping: float = _FIRST_DAMPING
    #: The loss just after the last step, on that step's own points.
    fitted: float = math.inf
    #: Squared residuals far above this level count linearly, so that a few points cannot rule.
    level: float = _NO_SOFTENING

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
    ) -> tuple[least_squares.NormalEquations, Tensor]:
        """The normal equations at the present weights, and the loss of each kind of residual."""
        count = kinds * sum(len(weights) for _, weights in chunks) * ranks.size
        system = least_squares.NormalEquations(count, sum(p.numel() for p in parameters), ranks)
        losses = chunks[0][1].new_zeros(kinds)
        for residuals, weights in chunks:
            rows, J = least_squares.jacobian(network, parameters, residuals, len(weights))
            part, slope = self._softened(rows, weights)
            system.add(rows * slope.sqrt(), J.mul_(slope.sqrt().unsqueeze(-1).to(J)))
            losses += part
        return system, ranks.sum(losses)

    def search(
        self,
        system: least_squares.NormalEquations,
        parameters: Sequence[Tensor],
        chunks: list[Chunk],
        loss: float,
    ) -> None:
        """Raise the damping until a step lowers the loss, and set the gradients to minus it."""
        self.damping *= _RELAX
        self.fitted = loss
        for _ in range(_ATTEMPTS):
            if (step := system.step(self.damping)) is not None:
                pieces = step.split([parameter.numel() for parameter in parameters])
                moves = [s.view_as(p).to(p) for s, p in zip(pieces, parameters, strict=True)]
                with least_squares.moved(parameters, moves):
                    parts = [self._softened(torch.stack([*f()]), w)[0] for f, w in chunks]
                    fitted = system.ranks.sum(torch.stack(parts).sum()).item()
                if fitted < loss:
                    self.fitted = fitted
                    for parameter, move in zip(parameters, moves, strict=True):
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
