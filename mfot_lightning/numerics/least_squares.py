"""Damped Gauss-Newton steps for residuals whose rows depend on one point each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from mfot_lightning.numerics.ranks import Ranks


@contextmanager
def _one_copy_per_point(
    network: nn.Module, parameters: Sequence[Tensor], n: int
) -> Iterator[list[Tensor]]:
    slots = [(part, name, p) for part in network.modules() for name, p in part._parameters.items()]
    copies = {id(p): p.detach().expand(n, *p.shape).requires_grad_() for p in parameters}
    try:
        for part, name, parameter in slots:
            part._parameters[name] = copies.get(id(parameter), parameter)  # type: ignore[assignment]
        yield list(copies.values())
    finally:
        for part, name, parameter in slots:
            part._parameters[name] = parameter


def jacobian(
    network: nn.Module,
    parameters: Sequence[Tensor],
    residuals: Callable[[], Sequence[Tensor]],
    n: int,
) -> tuple[Tensor, Tensor]:
    """Residuals (kinds, n) and their Jacobian (kinds, n, parameters), by one reverse pass a kind.

    Each point gets its own copy of the parameters, so the gradient of a sum keeps the rows apart.
    """
    with _one_copy_per_point(network, parameters, n) as copies:
        kinds = residuals()
    J = copies[0].new_empty((len(kinds), n, sum(copy[0].numel() for copy in copies)))
    for rows, kind in zip(J, kinds, strict=True):
        pieces = torch.autograd.grad(kind.sum(), copies, retain_graph=True, materialize_grads=True)
        torch.cat([piece.reshape(n, -1) for piece in pieces], 1, out=rows)
    return torch.stack(list(kinds)).detach(), J


@contextmanager
def moved(parameters: Sequence[Tensor], moves: Sequence[Tensor]) -> Iterator[None]:
    """Try a step, without gradients, and then take it back exactly."""
    before = [parameter.data for parameter in parameters]
    try:
        for parameter, move in zip(parameters, moves, strict=True):
            parameter.data = parameter.data + move
        with torch.no_grad():
            yield
    finally:
        for parameter, data in zip(parameters, before, strict=True):
            parameter.data = data


def gram(J: Tensor) -> Tensor:
    if J.device.type != "cpu":
        return J.T @ J
    array = J.numpy()  # NumPy uses the symmetry, which halves the work
    return torch.from_numpy(array.T @ array)


class NormalEquations:
    """Minimises |r + J step|^2 + damping |step|^2, with the rows of all ranks.

    Rows are added in chunks. With fewer rows than parameters it works in the space of the rows, so
    that the cost is linear in the number of parameters.
    """

    def __init__(self, rows: int, parameters: int, ranks: Ranks) -> None:
        self.by_rows, self.ranks = rows < parameters, ranks
        self.chunks: list[tuple[Tensor, Tensor]] = []
        self.system: tuple[Tensor, Tensor, Tensor | None] | None = None

    def add(self, r: Tensor, J: Tensor) -> None:
        r, J = r.flatten().double(), J.flatten(0, -2).double()
        if not self.by_rows:
            r, J = J.T @ r, gram(J)
            if self.chunks:
                earlier = self.chunks.pop()
                r, J = r + earlier[0], J.add_(earlier[1])
        self.chunks.append((r, J))

    def step(self, damping: float) -> Tensor | None:
        """The step, or None if the damping is too small for the arithmetic."""
        if self.system is None:
            r, J = (torch.cat(parts) for parts in zip(*self.chunks, strict=True))
            self.chunks.clear()
            if self.by_rows:
                r, J = self.ranks.gather(r), self.ranks.gather(J)
                self.system = (gram(J.T), r, J)
            else:
                self.system = (self.ranks.sum(J), self.ranks.sum(r), None)
        matrix, right, rows = self.system
        matrix = matrix.clone()
        matrix.diagonal().add_(damping)
        factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        solved = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
        solved = torch.linalg.solve_triangular(factor.mT, solved, upper=True)[:, 0]
        # The mean keeps the ranks identical even if their linear algebra rounds differently.
        step = -(solved if rows is None else rows.T @ solved)
        step = self.ranks.mean(step.where(failed == 0, torch.nan))
        return step if step.isfinite().all() else None
