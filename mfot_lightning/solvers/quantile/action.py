"""The cost of a one-dimensional flow, written in its quantile function X(t, level).

Particles carry fixed shares of the mass. The density between two of them is their share over
their gap, and the Fokker-Planck equation says that the drift is dX/dt + nu dm/dlevel. So every
increasing X is a feasible flow. X is linear in time on each step, integrated at two Gauss points.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mfot_lightning.numerics import derivatives
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian

Array = np.ndarray
GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


@dataclass(frozen=True)
class Fields:
    """Values (times, particles) along the flow."""

    rate: Tensor
    log_m: Tensor
    control: Tensor


class Action:
    """The cost as a function of positions (steps + 1, particles), measured from `origin`.

    It is a weighted sum of a function of four local numbers, each linear in the positions: a
    particle's position, its velocity, and its gaps to the left and to the right. A terminal cost
    adds a last row of them, at the horizon. `free` are the times whose positions may change.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        origin: float,
        times: Array,
        levels: Array,
        places: tuple[float, ...] = GAUSS,
    ) -> None:
        self.hamiltonian, self.origin = hamiltonian, origin
        n, dt = len(levels), np.diff(times)
        self.shares = np.diff(np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]]))
        self.weights = torch.from_numpy(np.outer(np.tile(dt, len(places)), self.shares))
        self.weights /= len(places)
        self.end = hamiltonian.problem.end
        self.free = slice(1, -1 if self.end.law else len(times))

        nodes = sparse.identity(len(times), format="csr")
        value = sparse.vstack([(1 - s) * nodes[:-1] + s * nodes[1:] for s in places])
        slope = sparse.vstack([sparse.diags(1 / dt) @ (nodes[1:] - nodes[:-1])] * len(places))
        if self.end.law is None:
            value = sparse.vstack([value, nodes[-1:]])
            slope = sparse.vstack([slope, 0 * nodes[-1:]])
            self.weights = torch.cat([self.weights, torch.from_numpy(self.shares)[None]])
        same = sparse.identity(n, format="csr")
        gaps = same[1:] - same[:-1]
        # The outermost particles take their only gap for both, and see no density beyond them.
        left, right = np.arange(-1, n - 1).clip(0), np.arange(n).clip(0, n - 2)
        maps = [(value, same), (slope, same), (value, gaps[left]), (value, gaps[right])]
        self.maps = sparse.vstack([sparse.kron(*pair, "csr") for pair in maps], "csr")
        self.t = torch.from_numpy(value @ times)[:, None]
        self.log_masses = torch.from_numpy(np.log(np.diff(levels))[np.stack([left, right])])
        sides = np.stack([-1.0 * (np.arange(n) > 0), 1.0 * (np.arange(n) < n - 1)])
        nu = hamiltonian.problem.diffusion.item()
        self.osmosis = torch.from_numpy(nu * sides / self.shares)

    def local(self, X: Array) -> Tensor:
        return torch.from_numpy(self.maps @ X.ravel()).view(4, *self.weights.shape)

    def fields(self, local: Tensor) -> Fields:
        sides = self.log_masses[:, None] - local[2:].log()
        drift = local[1] + (self.osmosis[:, None] * sides.exp()).sum(0)
        x, log_m = local[0, ..., None] + self.origin, sides.mean(0)
        H = self.hamiltonian.in_field(self.t, x, log_m)
        p = (H.drift(torch.zeros_like(x)) - drift[..., None]) / H.curvature()[..., 0]
        rate = -H.value(p) - drift * p[..., 0]
        if self.end.law is None:
            rate = torch.cat(
                [rate[:-1], self.end.costs(x[-1:], FieldCrowd(x[-1:], log_m[-1:])).sum(0)]
            )
        return Fields(rate, log_m, H.control(p))

    def cost(self, X: Array) -> tuple[float, float]:
        """The cost, and the integral of its rate's absolute value."""
        terms = self.weights * self.fields(self.local(X)).rate
        return terms.sum().item(), terms.abs().sum().item()

    @torch.enable_grad()
    def expand(self, X: Array) -> tuple[Array, Array]:
        """The gradient in the positions, and the Hessians (points, 4, 4) in the local numbers."""
        local = self.local(X).requires_grad_()
        slopes = derivatives.gradient(self.weights * self.fields(local).rate, local)
        rows = [torch.autograd.grad(row.sum(), local, retain_graph=True)[0] for row in slopes]
        gradient = self.maps.T @ slopes.detach().numpy().ravel()
        return gradient.reshape(X.shape), torch.stack(rows).flatten(2).permute(2, 0, 1).numpy()

    def concavity(self, X: Array, blocks: Array) -> Array:
        """What must be added to each local Hessian to make it positive semidefinite."""
        length = (X[:, -1] - X[:, 0]).mean() / 10
        units = self.local(X).flatten(1).T.numpy().copy()
        units[:, :2] = length, length / self.hamiltonian.problem.horizon
        values, vectors = np.linalg.eigh(blocks * units[:, None] * units[..., None])
        vectors /= units[..., None]
        return (vectors * (-values).clip(0)[:, None]) @ vectors.swapaxes(1, 2)

    def assemble(self, blocks: Array) -> Array:
        """The Hessian in the positions at the free times, as its lower bands."""
        n, count = len(self.shares), len(blocks)
        columns = np.tile(np.arange(count)[:, None] + count * np.arange(4), (4, 1)).ravel()
        entries = (blocks.swapaxes(0, 1).ravel(), columns, 4 * np.arange(4 * count + 1))
        inner = self.maps[:, n : n * self.free.stop]
        hessian = (inner.T.tocsr() @ (sparse.csr_matrix(entries) @ inner)).tocoo()
        lower = hessian.row >= hessian.col
        bands = np.zeros((n + 3, inner.shape[1]), order="F")
        bands[(hessian.row - hessian.col)[lower], hessian.col[lower]] = hessian.data[lower]
        return bands
