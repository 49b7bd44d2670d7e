"""The linear Hamiltonian system of a regulator on [0, 1], swept backwards so that it is stable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from mfot_lightning.errors import NoOptimumError
from mfot_lightning.solvers.lq import panels

Array = np.ndarray
NO_MINIMUM = (
    "The cost has no minimum: a state cost is so negative that going further always pays. "
    "Make Q and Q + Q_bar less negative, or shorten the horizon."
)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def symmetrised(matrices: Array) -> Array:
    return (matrices + transposed(matrices)) / 2


class Regulator:
    """dx = (A x + B v) dt at the cost rate (x, v)' weight (x, v).

    With the adjoint p, the best control is v = -direct x - gain p, and (x, p)' = system (x, p).

    In a game x is the crowd's mean, which one agent cannot move. Its adjoint then follows only the
    parts of A and of the weight that are `seen` as its own doing, and nothing is symmetric.
    """

    def __init__(
        self, A: Array, B: Array, weight: Array, seen: tuple[Array, Array] | None = None
    ) -> None:
        d = self.dim = len(A)
        self.weight, self.is_symmetric = weight, seen is None
        own_A, own = seen or (A, weight)
        Q, S, R = own[:d, :d], own[:d, d:], own[d:, d:]
        self.direct, self.gain = np.linalg.solve(R, own[d:, :d]), np.linalg.solve(R, B.T) / 2
        A, Q, own_A = A - B @ self.direct, Q - S @ self.direct, own_A - B @ np.linalg.solve(R, S.T)
        self.system = np.block([[A, -B @ self.gain], [-2 * Q, -own_A.T]])
        self._steps: dict[float, Array] = {}

    @cached_property
    def rate(self) -> float:
        """How fast the system's solutions grow or turn."""
        return float(np.abs(np.linalg.eigvals(self.system)).max())

    def steps_back(self, width: float) -> Array:
        """Maps (ORDER, 2d, 2d) of (x, p) from a panel's end to each of its nodes."""
        if width not in self._steps:
            self._steps[width] = expm(self.system * (width * (panels.PLACES - 1))[:, None, None])
        return self._steps[width]


@dataclass(frozen=True)
class Sweep:
    """Every solution with p(1) = base x(1) + y obeys, at each node (panels, ORDER),

    x(1) = F x - G y   and   p = H x + E y.

    Unless it is a game, G and H are symmetric, and E = F'.
    """

    F: Array
    G: Array
    H: Array
    E: Array
    base: float


def _sweep(regulator: Regulator, edges: Array, base: float) -> Sweep:
    d = regulator.dim
    F, G, H = (np.empty((len(edges) - 1, panels.ORDER, d, d)) for _ in range(3))
    E = transposed(F) if regulator.is_symmetric else np.empty_like(F)
    f, g, h, e = np.eye(d), np.zeros((d, d)), base * np.eye(d), np.eye(d)
    for k, width in reversed(list(enumerate(np.diff(edges)))):
        back = regulator.steps_back(width)
        both = back[..., :d] + back[..., d:] @ h
        inverse = np.linalg.inv(both[:, :d])
        F[k], H[k] = f @ inverse, both[:, d:] @ inverse
        G[k] = g + F[k] @ back[:, :d, d:] @ e
        if regulator.is_symmetric:
            G[k], H[k] = symmetrised(G[k]), symmetrised(H[k])
        else:
            E[k] = (back[:, d:, d:] - H[k] @ back[:, :d, d:]) @ e
        f, g, h, e = F[k, 0], G[k, 0], H[k, 0], E[k, 0]
    return Sweep(F, G, H, E, base)


def _is_regular(G: Array) -> bool:
    """G grows with the time left, unless the Riccati matrix H has passed through infinity."""
    try:
        np.linalg.cholesky(G[:, :-1] - G[:, 1:] + 1e-9 * np.abs(G).max() * np.eye(G.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return True


def sweep(regulator: Regulator, edges: Array) -> Sweep:
    """Sweep from the smallest terminal weight that keeps the Riccati matrix finite."""
    for base in (1.0, 30.0, 1000.0):
        result = _sweep(regulator, edges, base)
        if not regulator.is_symmetric or _is_regular(result.G):
            return result
    raise NoOptimumError(NO_MINIMUM)
