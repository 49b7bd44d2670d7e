"""Steer a mean and a covariance between given ends, with a regulator's sweep.

The mean's terminal adjoint solves a linear system. The covariance's is y = Y x(1) for a symmetric
Y, which maximises a concave dual function whose gradient is the miss in the final covariance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg

from mfot_lightning.reference import panels
from mfot_lightning.reference.riccati import Array, Regulator, Sweep, symmetrised, transposed

#: Directions whose Gramian is this small, relative to the largest, count as out of reach.
_UNREACHABLE = 1e-14


def steer_mean(
    regulator: Regulator, sweep: Sweep, edges: Array, start: Array
) -> tuple[Array, Array]:
    """States and controls at the nodes, from `start` to 0. The last coordinate is a constant 1."""
    n, G = regulator.dim, sweep.G[0, 0, :-1, :-1]
    size = np.sqrt(np.maximum(G.diagonal(), 1e-24 * G.max()) + 1e-300)
    inverse = np.linalg.pinv(G / size / size[:, None], _UNREACHABLE, hermitian=True)
    y = np.append(inverse @ ((sweep.F[0, 0] @ start)[:-1] / size) / size, 0.0)
    path, x = np.empty((len(edges) - 1, panels.ORDER, 2 * n)), start
    for k, width in enumerate(np.diff(edges)):
        back, H, push = regulator.steps_back(width), sweep.H[k, -1], y @ sweep.F[k, -1]
        x = np.linalg.solve(back[0, :n, :n] + back[0, :n, n:] @ H, x - back[0, :n, n:] @ push)
        path[k] = back @ np.concatenate([x, H @ x + push])
    states, adjoints = path[..., :n], path[..., n:]
    return states, -states @ regulator.direct.T - adjoints @ regulator.gain.T


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0) ** exponent) @ vectors.T


@dataclass(frozen=True)
class _Trial:
    """The dual at Y. Source j ends with the covariance C[j], and dC = -(K dY C + C dY K)."""

    Y: Array
    value: float
    miss: Array
    error: float
    K: Array
    C: Array


class _Dual:
    """The final covariance is a sum over sources: the initial law, and the noise at each node."""

    def __init__(self, sweep: Sweep, edges: Array, ends: Array, noise: Array) -> None:
        F, G, d = sweep.F, sweep.G, len(noise)
        self.sources, self.G = (F[0, 0] @ ends[0] @ F[0, 0].T)[None], G[0, :1]
        if noise.any():
            added = panels.weights(edges)[..., None, None] * (F @ noise @ transposed(F))
            added[0, 0] += self.sources[0]
            self.sources, self.G = added.reshape(-1, d, d), G.reshape(-1, d, d)
        self.target, self.whiten = ends[1], _power(ends[1], -0.5)
        self.root, self.eye = _power(self.G[0], 0.5), np.eye(d)

    def guess(self) -> Array:
        """The closed form if all the noise came at the start, which is exact without noise."""
        if np.linalg.cond(self.root) > _UNREACHABLE**-0.5:
            return 0 * self.eye
        inverse = np.linalg.inv(self.root)
        left = inverse @ np.linalg.cholesky(self.target)
        vectors, values, _ = np.linalg.svd(left.T @ inverse @ _power(self.sources.sum(0), 0.5))
        half = np.linalg.solve(left.T, vectors * np.sqrt(values))
        return symmetrised(inverse @ (half @ half.T - self.eye) @ inverse)

    def at(self, Y: Array) -> _Trial | None:
        """None where the Riccati matrix would pass through infinity."""
        if not np.linalg.eigvalsh(self.eye + self.root @ Y @ self.root)[0] > 1e-14:
            return None
        L = np.linalg.inv(self.eye + self.G @ Y)
        carried = L @ self.sources
        C = carried @ transposed(L)
        miss = symmetrised(C.sum(0)) - self.target
        error = float(np.linalg.norm(self.whiten @ miss @ self.whiten))
        return _Trial(
            Y, float((Y * (carried.sum(0) - self.target)).sum()), miss, error, L @ self.G, C
        )

    def newton_step(self, trial: _Trial) -> Array:
        """Conjugate gradients, preconditioned by the Lyapunov equation of the averaged sources."""
        d, total = len(self.eye), trial.miss + self.target
        share = np.einsum("jab,ab->j", trial.C, np.linalg.inv(total)) / d
        values, basis = eigh(symmetrised(np.tensordot(share, trial.K, 1)), total)
        sums = values[:, None] + values
        scale = np.where(sums > _UNREACHABLE * sums.max(), sums, np.inf) ** -0.5

        def change(z: Array) -> Array:
            return basis @ (scale * z.reshape(d, d)) @ basis.T

        def reduced(matrix: Array) -> Array:
            return (scale * (basis.T @ matrix @ basis)).ravel()

        def hessian(z: Array) -> Array:
            return reduced(2 * symmetrised((trial.K @ change(z) @ trial.C).sum(0)))

        operator = LinearOperator((d * d, d * d), hessian, dtype=np.float64)
        accuracy = min(0.03, max(trial.error, 1e-5))
        return symmetrised(change(cg(operator, reduced(trial.miss), rtol=accuracy, maxiter=200)[0]))


def terminal_weight(
    sweep: Sweep, edges: Array, ends: Array, noise: Array, start: Array | None
) -> Array:
    """The Y that takes the covariance ends[0] closest to ends[1], by damped Newton steps."""
    dual = _Dual(sweep, edges, ends, noise)
    best = (None if start is None else dual.at(start)) or dual.at(dual.guess())
    best = best or dual.at(0 * dual.eye)
    for _ in range(100):
        if best is None or best.error < 1e-10:
            break
        step = dual.newton_step(best)
        for length in 0.5 ** np.arange(30):
            trial = dual.at(best.Y + length * step)
            slack = 1e-13 * np.abs(best.Y * dual.target).sum()
            if trial and (trial.value > best.value + slack or trial.error < 0.9 * best.error):
                best = trial
                break
        else:
            break
    return 0 * dual.eye if best is None else best.Y


def steer_covariance(
    regulator: Regulator, sweep: Sweep, edges: Array, Y: Array, start: Array, noise: Array
) -> tuple[Array, Array]:
    """Covariances (.., d, d) at the nodes, and the feedback matrices (.., k, d) that give them."""
    d = regulator.dim
    P = sweep.H + transposed(sweep.F) @ Y @ np.linalg.solve(np.eye(d) + sweep.G @ Y, sweep.F)
    covariances = np.empty_like(P)
    for k, width in enumerate(np.diff(edges)):
        back = regulator.steps_back(width)
        from_end = back[:, :d, :d] + back[:, :d, d:] @ P[k, -1]
        to_end = np.linalg.inv(from_end)
        added = width * np.tensordot(panels.INTEGRAL, to_end @ noise @ transposed(to_end), 1)
        at_end = to_end[0] @ start @ to_end[0].T + added
        covariances[k] = symmetrised(from_end @ at_end @ transposed(from_end))
        start = covariances[k, -1]
    return covariances, -regulator.direct - regulator.gain @ P
