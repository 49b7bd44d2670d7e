"""Steer a mean and a covariance between given ends, with a regulator's sweep.

The mean's terminal adjoint solves a linear system. The covariance's is y = Y x(1) for a symmetric
Y, which maximises a concave dual function whose gradient is the miss in the final covariance.

A terminal cost x' W x + w log m makes the whole adjoint (2 W - w covariance^-1) x(1). Then the
covariance to reach is itself a function of Y, and without log m there is nothing to solve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg

from mfot_lightning.errors import NoOptimumError
from mfot_lightning.solvers.lq import panels
from mfot_lightning.solvers.lq.riccati import (
    NO_MINIMUM,
    Array,
    Regulator,
    Sweep,
    symmetrised,
    transposed,
)

#: Directions whose Gramian is this small, relative to the largest, count as out of reach.
_UNREACHABLE = 1e-14
_NO_EQUILIBRIUM = (
    "The game has no equilibrium, or many: each agent's best reply moves the mean on by as much as "
    "it has moved. Weaken the terms that draw agents after the mean, or change the horizon."
)


def _beyond_base(sweep: Sweep, weight: Array) -> Array:
    """The Y of the terminal cost x' weight x. Raises if that rewards going without end."""
    eye, root = np.eye(len(weight)), _power(sweep.G[0, 0], 0.5)
    Y = 2 * weight - sweep.base * eye
    if not np.linalg.eigvalsh(eye + root @ Y @ root)[0] > _UNREACHABLE**0.5:
        raise NoOptimumError(NO_MINIMUM)
    return Y


def _last_adjoint(sweep: Sweep, start: Array, weight: Array | None, is_symmetric: bool) -> Array:
    G, free, eye = sweep.G[0, 0], sweep.F[0, 0] @ start, np.eye(len(start))
    if weight is not None:
        Y = _beyond_base(sweep, weight) if is_symmetric else 2 * weight - sweep.base * eye
        if not is_symmetric and np.linalg.cond((eye + G @ Y)[:-1, :-1]) > 1 / _UNREACHABLE:
            raise NoOptimumError(_NO_EQUILIBRIUM)
        return Y @ np.linalg.solve(eye + G @ Y, free)
    G = G[:-1, :-1]
    size = np.sqrt(np.maximum(np.abs(G.diagonal()), 1e-24 * np.abs(G).max()) + 1e-300)
    inverse = np.linalg.pinv(G / size / size[:, None], _UNREACHABLE, hermitian=is_symmetric)
    return np.append(inverse @ (free[:-1] / size) / size, 0.0)


def steer_mean(
    regulator: Regulator, sweep: Sweep, edges: Array, start: Array, weight: Array | None = None
) -> tuple[Array, Array]:
    """States and controls at the nodes, from `start` to 0, or else at the cost x' weight x.

    The last coordinate is a constant 1. In a game, `weight` is the part that an agent sees.
    """
    n, y = regulator.dim, _last_adjoint(sweep, start, weight, regulator.is_symmetric)
    path, x = np.empty((len(edges) - 1, panels.ORDER, 2 * n)), start
    for k, width in enumerate(np.diff(edges)):
        back, H, push = regulator.steps_back(width), sweep.H[k, -1], sweep.E[k, -1] @ y
        x = np.linalg.solve(back[0, :n, :n] + back[0, :n, n:] @ H, x - back[0, :n, n:] @ push)
        path[k] = back @ np.concatenate([x, H @ x + push])
    states, adjoints = path[..., :n], path[..., n:]
    return states, -states @ regulator.direct.T - adjoints @ regulator.gain.T


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0) ** exponent) @ vectors.T


@dataclass(frozen=True)
class _Iterate:
    """The dual at Y. Source j ends with the covariance C[j], and dC = -(K dY C + C dY K)."""

    Y: Array
    value: float
    miss: Array
    error: float
    K: Array
    C: Array
    total: Array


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

    def at(self, Y: Array) -> _Iterate | None:
        """None where the Riccati matrix would pass through infinity."""
        if not np.linalg.eigvalsh(self.eye + self.root @ Y @ self.root)[0] > 1e-14:
            return None
        L = np.linalg.inv(self.eye + self.G @ Y)
        carried = L @ self.sources
        C = carried @ transposed(L)
        total = symmetrised(C.sum(0))
        miss = total - self.target
        error = float(np.linalg.norm(self.whiten @ miss @ self.whiten))
        value = float((Y * (carried.sum(0) - self.target)).sum())
        return _Iterate(Y, value, miss, error, L @ self.G, C, total)

    def newton_step(self, trial: _Iterate) -> Array:
        """Conjugate gradients, preconditioned by the Lyapunov equation of the averaged sources."""
        d, total = len(self.eye), trial.total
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


class _SoftDual(_Dual):
    """With the cost `entropy` log m, the covariance to reach is entropy (`most` - Y)^-1."""

    def __init__(
        self, sweep: Sweep, edges: Array, ends: Array, noise: Array, most: Array, entropy: float
    ) -> None:
        super().__init__(sweep, edges, ends, noise)
        self.most, self.entropy = most, entropy

    def guess(self) -> Array:
        """The Y that asks for the forecast covariance, or else for a wider one."""
        slope = self.entropy * self.whiten @ self.whiten
        tries = (self.most - slope * 0.5**k for k in range(100))
        return next((Y for Y in tries if self.at(Y)), self.most)

    def at(self, Y: Array) -> _Iterate | None:
        values, axes = np.linalg.eigh(self.most - Y)
        if not values[0] > 0 or (trial := super().at(Y)) is None:
            return None
        wanted = axes * (self.entropy / values) @ axes.T
        whiten = axes * (values / self.entropy) ** 0.5
        miss = trial.total - wanted
        return replace(
            trial,
            value=trial.value + (Y * self.target).sum() + self.entropy * np.log(values).sum(),
            miss=miss,
            error=float(np.linalg.norm(whiten.T @ miss @ whiten)),
            K=np.concatenate([trial.K, wanted[None] / (2 * self.entropy)]),
            C=np.concatenate([trial.C, wanted[None]]),
        )


def terminal_weight(
    sweep: Sweep,
    edges: Array,
    ends: Array,
    noise: Array,
    start: Array | None,
    cost: tuple[Array, float] | None = None,
) -> tuple[Array, float]:
    """The Y that takes the covariance ends[0] closest to ends[1], by damped Newton steps.

    With the `cost` (W, w), ends[1] is only a guess. Also returns the relative miss that is left.
    """
    if cost is None:
        dual = _Dual(sweep, edges, ends, noise)
    elif cost[1]:
        dual = _SoftDual(sweep, edges, ends, noise, _beyond_base(sweep, cost[0]), cost[1])
    else:
        return _beyond_base(sweep, cost[0]), 0.0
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
    return (0 * dual.eye, np.inf) if best is None else (best.Y, best.error)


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
