"""Anderson's acceleration of a fixed-point iteration on long vectors."""

import torch
from torch import Tensor

from mfot_lightning.numerics.linalg import identity

#: Added to the Gram matrix's diagonal, as a share of it. The history is kept in float32.
_RIDGE = 1e-5


class Anderson:
    """Mixes the last `depth` steps so as to make the weighted residual least."""

    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.forget()

    def forget(self) -> None:
        self._last: tuple[Tensor, Tensor] | None = None
        self._moves: list[Tensor] = []
        self._changes: list[Tensor] = []
        self._gram = torch.zeros(0, 0, dtype=torch.float64, device="cpu")

    @property
    def is_mixing(self) -> bool:
        return bool(self._moves)

    def next(self, image: Tensor, residual: Tensor) -> Tensor:
        """Where to go, given the map's latest value and its weighted residual."""
        last, self._last = self._last, (image, residual)
        if last is None:
            return image
        kept = min(len(self._moves), self.depth - 1)
        first = len(self._moves) - kept
        self._moves = [*self._moves[first:], (image - last[0]).float()]
        self._changes = [*self._changes[first:], (residual - last[1]).float()]
        gram = torch.nn.functional.pad(self._gram[first:, first:], (0, 1, 0, 1))
        gram[-1] = gram[:, -1] = self._products(self._changes[-1])
        self._gram = gram
        ridge = (_RIDGE * gram.diagonal() + 1e-300) * identity(len(gram), gram)
        mix = torch.linalg.solve(gram + ridge, self._products(residual.float()))
        result = image.clone()
        for share, move in zip(mix.tolist(), self._moves, strict=True):
            result.sub_(move, alpha=share)
        return result

    def _products(self, vector: Tensor) -> Tensor:
        return torch.stack([change @ vector for change in self._changes]).double()
