"""The elliptic problem in time and space that each iteration solves.

Its operator is G (x) M + W (x) (alpha K + nu^2 K M^-1 K), with the volumes M and the stiffness K of
the mesh, and small matrices G and W in time. In the basis that makes those two diagonal, it falls
apart into one sparse problem for each mode. All have the same pattern, so they are solved together.

Where nu varies, the last part is B, which is that product for the noise's own generator.
"""

from collections.abc import Sequence

import numba
import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import splu

from mfot_lightning.numerics import watch
from mfot_lightning.solvers.grid.mesh import Mesh

#: The operator is singular on constants. This, in the units of `Costs`, is added to G to mend that.
_SHIFT = 1e-3
#: Smaller entries of a factor are dropped, since their products would be denormal, and slow.
_TINY = 1e-15


@numba.njit(cache=True, fastmath=True)
def _substitute(
    starts: np.ndarray, rows: np.ndarray, lower: np.ndarray, pivots: np.ndarray, x: np.ndarray
) -> None:
    """Overwrite x (cells, modes) with (L D L')^-1 x. L is given by columns, less its diagonal."""
    cells, modes = x.shape
    own = np.empty(modes, np.float32)
    for j in range(cells):
        for k in range(modes):
            own[k] = x[j, k]
        for entry in range(starts[j], starts[j + 1]):
            i = rows[entry]
            for k in range(modes):
                x[i, k] -= lower[entry, k] * own[k]
    for j in range(cells - 1, -1, -1):
        for k in range(modes):
            own[k] = x[j, k] / pivots[j, k]
        for entry in range(starts[j], starts[j + 1]):
            i = rows[entry]
            for k in range(modes):
                own[k] -= lower[entry, k] * x[i, k]
        for k in range(modes):
            x[j, k] = own[k]


def _factored(matrix: sparse.sparray, ordering: str = "NATURAL") -> "sparse.linalg.SuperLU":
    return splu(matrix.tocsc(), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


class Pattern:
    """An order of a mesh's cells that keeps factors sparse, and where their entries then are."""

    def __init__(self, mesh: Mesh) -> None:
        self.parts = [sparse.diags_array(mesh.volumes).tocsc(), mesh.stiffness]
        if mesh.costs.problem.noise_varies:
            spreading = mesh.difference.T @ mesh.spreading
            self.parts.append(spreading @ (spreading / mesh.volumes).T)
        weights = (_SHIFT, 1, 1)[: len(self.parts)]
        self.order = _factored(self._sum(weights), "MMD_AT_PLUS_A").perm_c.argsort()
        self.parts = [part.tocsc()[self.order][:, self.order] for part in self.parts]
        self.volumes = mesh.volumes[self.order]
        self.lower = self.factor(*weights)[0]

    def _sum(self, weights: Sequence[float]) -> sparse.sparray:
        return sum(weight * part for weight, part in zip(weights, self.parts, strict=True))

    def factor(self, *weights: float) -> tuple[sparse.csc_array, np.ndarray]:
        """L less its diagonal, and D, where L D L' is that sum of M, K and any B, in this order."""
        found = _factored(self._sum(weights))
        lower = sparse.csc_array(sparse.tril(found.L, -1, "csc"))
        lower.sort_indices()
        return lower, found.U.diagonal()


def _keys(matrix: sparse.csc_array) -> np.ndarray:
    size = matrix.shape[0]
    return np.arange(size).repeat(np.diff(matrix.indptr)) * size + matrix.indices


class _Factors:
    """For each mode, of the sum of the pattern's parts with that mode's weights."""

    def __init__(self, pattern: Pattern, *weights: np.ndarray) -> None:
        self.starts = pattern.lower.indptr
        self.rows = pattern.lower.indices
        keys = _keys(pattern.lower)
        sizes, modes = (len(keys), len(pattern.order)), len(weights[0])
        lower, pivots = (np.zeros((n, modes), np.float32) for n in sizes)
        for k, own in enumerate(zip(*weights, strict=True)):
            watch.tick()
            found, pivots[:, k] = pattern.factor(*own)
            found.data[np.abs(found.data) < _TINY] = 0
            is_whole = found.nnz == len(keys)
            lower[slice(None) if is_whole else keys.searchsorted(_keys(found)), k] = found.data
        self.lower, self.pivots = lower, pivots

    def solve(self, x: np.ndarray) -> None:
        _substitute(self.starts, self.rows, self.lower, self.pivots, x)


class Poisson:
    """Solves with that operator, or where it has no real factors, with one under twice as large."""

    def __init__(
        self, pattern: Pattern, G: np.ndarray, W: np.ndarray, alpha: float, nu: float | None
    ) -> None:
        g, basis = scipy.linalg.eigh(G, G + W)
        g, w = g.clip(0) + _SHIFT, (1 - g).clip(1e-9)
        self.basis = basis.astype(np.float32)
        self.volumes = pattern.volumes[:, None].astype(np.float32)
        if (
            nu is None
        ):  # the product of du/dt and the noise's term is under the sum of their squares
            self.factors = [_Factors(pattern, 2 * g, alpha * w, 2 * w)]
            return
        # g + b L + c L^2 = (g + first L) (1 + second L)
        b, c = alpha * w, nu**2 * w
        if nu == 0:
            self.factors = [_Factors(pattern, g, b)]
            return
        b = np.maximum(b, 2 * np.sqrt(g * c))
        first = (b + np.sqrt((b**2 - 4 * g * c).clip(0))) / 2
        self.factors = [_Factors(pattern, g, first), _Factors(pattern, np.ones_like(g), c / first)]

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """For (cells, times), in the pattern's order."""
        x = residual @ self.basis
        self.factors[0].solve(x)
        for each in self.factors[1:]:
            x *= self.volumes
            each.solve(x)
        return x @ self.basis.T
