"""Damped Gauss-Newton steps for residuals whose rows depend on one point each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from scipy.linalg import get_lapack_funcs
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
    out: Tensor,
) -> Tensor:
    """Residuals (kinds, n). Their Jacobian fills `out` (kinds, n, parameters), by a pass a kind.

    Each point gets its own copy of the parameters, so the gradient of a sum keeps the rows apart.
    """
    with _one_copy_per_point(network, parameters, out.shape[1]) as copies:
        kinds = residuals()
    for rows, kind in zip(out, kinds, strict=True):
        pieces = torch.autograd.grad(kind.sum(), copies, retain_graph=True, materialize_grads=True)
        for columns, piece in zip(
            rows.split([p.numel() for p in parameters], 1), pieces, strict=True
        ):
            columns.copy_(piece.flatten(1))
    return torch.stack(list(kinds)).detach()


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


def _cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a symmetric matrix, which is overwritten; NaN if there is none."""
    if matrix.device.type != "cpu":
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return factor.where(failed == 0, torch.nan)
    array = matrix.numpy().T  # SciPy's is twice as fast on some processors
    factor, failed = get_lapack_funcs("potrf", [array])(array, lower=True, overwrite_a=True)
    return torch.from_numpy(factor).fill_(torch.nan) if failed else torch.from_numpy(factor)


class NormalEquations:
    """Minimises |r + J step|^2 + damping |step|^2 for any r, with the rows J of all ranks.

    With fewer rows than parameters it works in the space of the rows, so that the cost is linear
    in the number of parameters. Its arithmetic has the precision of J.
    """

    def __init__(self, J: Tensor, ranks: Ranks) -> None:
        self.by_rows, self.ranks = len(J) * ranks.size < J.shape[1], ranks
        self.J, self.rows = J, ranks.gather(J) if self.by_rows else J
        self.matrix = gram(self.rows.T) if self.by_rows else ranks.sum(gram(J))

    def solver(self, damping: float) -> Callable[[Tensor], Tensor]:
        """From this rank's r to the step, which is NaN if the damping is too small to compute."""
        matrix = self.matrix.clone()
        matrix.diagonal().add_(damping)
        factor = _cholesky(matrix)

        def step(r: Tensor) -> Tensor:
            r = r.to(self.J)
            right = self.ranks.gather(r) if self.by_rows else self.ranks.sum(r @ self.J)
            solved = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
            solved = torch.linalg.solve_triangular(factor.mT, solved, upper=True)[:, 0]
            # The mean keeps the ranks identical even if their linear algebra rounds differently.
            return self.ranks.mean(-(solved @ self.rows if self.by_rows else solved))

        return step
