"""Chambolle and Pock's iteration for the saddle point, on one mesh.

The adjoint u lives in the cells at each time. The density m lives there between two times, and so
does a momentum w on each side of each cell. With the mean of u over a step, the Lagrangian is

    E u(0) - E u(1) + the integral of  |w|^2 / 2 mu(m) + V m + F(m)
                                       + m (du/dt + nu Lap u) + w . grad u.

A step in (m, w) is one scalar equation in each cell. A step in u is a Poisson problem.

A game has no such Lagrangian, but the same steps solve its equations if they are monotone.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mfot_lightning.solvers.grid import kernels
from mfot_lightning.solvers.grid.costs import EMPTY, MU, POWER, Costs, M
from mfot_lightning.solvers.grid.flow import MeshFlow
from mfot_lightning.solvers.grid.poisson import Pattern, Poisson

#: Each step is taken this many times over. Anything under 2 converges.
_RELAXATION = 1.8
#: The dual bound holds among flows that are nowhere over so many times as dense as this one.
_DENSER = 2.0
#: It lets this share of the usual density more be anywhere, so that it covers the other routes.
_ELSEWHERE = 0.1
#: A problem may cost nothing at all, so its scale is at least this.
_LEAST_SCALE = 1e-3
#: Steps stay within this factor of their first length.
_RANGE = 32
#: At a top speed, u is steeper than the momentum shows, and the first steps are shorter by this.
_HELD = 0.25


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


@dataclass(frozen=True)
class Convergence:
    """In the units of `Costs`.

    Attributes:
        cost: the Lagrangian's value, without the artificial pressure.
        gap: how far the Lagrangian is above the dual bound.
        defect: the speed that would mend the Fokker-Planck equation, over the usual speed.
        moving: the part of the cost that is paid for moving.
        scale: the sum of the parts' sizes.
    """

    cost: float
    gap: float
    defect: float
    moving: float
    scale: float


@dataclass(frozen=True)
class _Prices:
    """What is paid: V and a factor of the price (cells, steps), V at the end, and both tables."""

    V: np.ndarray
    V_end: np.ndarray
    price: np.ndarray
    running: np.ndarray
    final: np.ndarray

    def frozen(self, costs: Costs, m: np.ndarray, last: np.ndarray) -> "_Prices":
        """Those of one agent in a crowd of this density, on the way and at the end."""
        price, f = costs.own(self.running, m)
        V_end = self.V_end + costs.own(self.final, last)[1]
        V, V_end, price = map(_single, (self.V + f, V_end, price))
        return _Prices(V, V_end, price, costs.alone, costs.alone)

    def mobility(self, m: np.ndarray) -> np.ndarray:
        return np.interp(m, self.running[:, M], self.running[:, MU]) / self.price


class Iteration:
    """From a `start` whose m is right at the first time, and at the last unless that is free.

    `moving` is what the start pays for moving, if that is known. It sets the lengths of the steps.
    `among` is the density of another crowd, like `start.m`. It then sets the prices, and the flow
    is the best reply to it.
    """

    def __init__(
        self, start: MeshFlow, moving: float | None, among: np.ndarray | None = None
    ) -> None:
        mesh, pattern = start.mesh, Pattern(start.mesh)
        order, self.pressure = pattern.order, 0.0
        self.mesh, self.costs, self.times, self.order = mesh, mesh.costs, start.times, order
        self.is_free, self.is_reply = self.costs.problem.target is None, among is not None
        self.volumes, self.dt = _single(pattern.volumes), _single(start.durations)
        V = mesh.potentials([*start.moments[1:-1], None])
        self.prices = _Prices(
            _single(V[order, :-1]), _single(V[order, -1]), np.ones_like(V[:, :-1], np.float32),
            self.costs.running, self.costs.final,
        )  # fmt: skip
        if among is not None:
            self.prices = self.prices.frozen(self.costs, among[order, 1:-1], among[order, -1])
        self._arrange_sides()

        m = _single(start.m[order])
        self.first, self.last = m[:, 0].copy(), m[:, -1].copy()
        self.density = _single(m[:, 1:-1].clip(EMPTY, self.costs.cap))
        self.final = _single(self.last.clip(EMPTY, self.costs.cap))
        self.m, self.u = self.density.copy(), _single(start.u[order])
        self.w = _single(-self.prices.mobility(self.m)[self.owners] * (self.rise @ self._middle()))
        #: The square of the crowd's usual speed, which weighs momentum against density.
        self.alpha = 1.0 if moving is None else start.usual_speed(moving) ** 2
        self.step = self.costs.mobility(start.usual_density) / self.alpha
        self.step *= _HELD if self.costs.top else 1
        self._first_step, self._doublings = self.step, 0.0
        self.poisson = self._poisson(pattern)

    def _arrange_sides(self) -> None:
        """Each face is a side of both its cells, which share it as their depths are."""
        mesh, cells = self.mesh, len(self.mesh)
        pairs = np.r_[self.order.argsort(), cells][mesh.neighbours]
        by_cell = pairs.ravel().argsort(kind="stable")[: np.count_nonzero(mesh.depths)]
        self.owners, others = pairs.ravel()[by_cell], pairs[:, ::-1].ravel()[by_cell]
        shares = mesh.conductances[:, None] * mesh.depths / mesh.depths.sum(1, keepdims=True)
        diffusion = (mesh.conductances[:, None] * mesh.nu).ravel()
        starts = self.owners.searchsorted(np.arange(cells + 1))
        self.shares, self.diffusion = _single(shares.ravel()[by_cell]), _single(diffusion[by_cell])
        self.sides = starts.astype(np.uint32), others.astype(np.uint32), self.shares, self.diffusion
        sides, shape = np.arange(len(others)), (len(others), cells + 1)
        own, other = (
            sparse.csr_array((np.ones_like(self.shares), (sides, each)), shape)[:, :cells]
            for each in (self.owners, others)
        )
        self.rise, self.gather, self.is_exit = other - own, own.T.tocsr(), others == cells

    def _poisson(self, pattern: Pattern) -> Poisson:
        """An operator no less than A A', for the constraint A in the metric of the steps."""
        eye, nu, dt = np.eye(len(self.times)), self.costs.nu.max(), np.diff(self.times)[:, None]
        change, mean = eye[1:] - eye[:-1], (eye[1:] + eye[:-1]) / 2
        G, W = change.T @ (change / dt), mean.T @ (mean * dt)
        G[-1, -1] += self.is_free
        if self.costs.problem.noise_varies:
            return Poisson(pattern, G, W, self.alpha, None)
        W[0, 0] += nu / self.alpha  # for the product of du/dt and nu Lap u
        return Poisson(pattern, G, W, self.alpha, nu)

    def _middle(self) -> np.ndarray:
        return (self.u[:, 1:] + self.u[:, :-1]) / 2

    @property
    def peclet(self) -> float:
        """How far flow outweighs the least noise, over one of the narrower cells."""
        width = np.quantile(self.mesh.depths.sum(1), 0.25)
        return float(self.alpha**0.5 * width / (self.costs.nu.min() + 1e-300))

    def _packing(self) -> float:
        return float(self.volumes @ self.density.astype(float) ** POWER @ self.dt)

    def press(self, factor: float, first: float) -> None:
        """Multiply an artificial pressure by this factor. If there is none, let it cost `first`."""
        self.pressure = self.pressure * factor or first / self._packing()
        self.prices = replace(self.prices, running=self.costs.pressed(self.pressure))

    def scale_step(self, direction: int) -> None:
        """Longer steps in m and w (1) close the gap sooner, and longer ones in u (-1) the defect.

        Each change unsettles the iteration, so after each turn the changes are half as large.
        """
        self._doublings *= -1 / 2 if direction * self._doublings < 0 else 1
        self._doublings = self._doublings or direction
        step = self.step * 2**self._doublings
        self.step = min(max(step, self._first_step / _RANGE), self._first_step * _RANGE)

    def advance(self) -> None:
        step, step_w = np.float32(self.step), np.float32(self.step * self.alpha)
        cap, top, relaxation = map(np.float32, (self.costs.cap, self.costs.top, _RELAXATION))
        residual, last, prices = np.zeros_like(self.u), self.last, self.prices
        kernels.descend(
            self.sides, self.volumes, self.dt, prices.V, prices.price, prices.running, self.u,
            self.m, self.w, self.density, residual, step, step_w, cap, top, relaxation,
        )  # fmt: skip
        if self.is_free:
            wanted = last + step * (self.u[:, -1] - prices.V_end)
            kernels.descend_at_end(prices.final, wanted, self.final, step, cap)
            last, self.last = 2 * self.final - last, last + relaxation * (self.final - last)
        residual[:, 0] += self.volumes * self.first
        residual[:, -1] -= self.volumes * last
        change = self.poisson.solve(residual)
        self._unmet = residual, change
        self.u += change * (relaxation / step)

    def _hjb(self, prices: _Prices) -> tuple[np.ndarray, np.ndarray]:
        """du/dt + nu Lap u + V, and |grad u|^2 / 2 over the price's factor."""
        volumes, rise = self.volumes[:, None], self.rise @ self._middle()
        rate = np.diff(self.u) / self.dt + self.gather @ (self.diffusion[:, None] * rise) / volumes
        rise[self.is_exit] = rise[self.is_exit].clip(max=0)
        energy = self.gather @ (self.shares[:, None] * rise**2) / (2 * volumes)
        return rate + prices.V, energy / prices.price

    def _tops(self, prices: _Prices) -> np.ndarray:
        """The top speed as `_hjb` counts speeds, in which the price's factor is 1."""
        return self.costs.top * np.sqrt(prices.price)

    def surplus(self) -> np.ndarray:
        """Of a best reply: what u has not counted, for each unit of m. It is like `flow().m`."""
        rate, energy = self._hjb(self.prices)
        if self.costs.top:
            energy -= (np.sqrt(2 * energy) - self._tops(self.prices)).clip(0) ** 2 / 2
        at_end = (self.prices.V_end - self.u[:, -1]) * self.is_free
        return np.c_[0 * at_end, (rate - energy) * self.dt, at_end][self.order.argsort()]

    def progress(self) -> Convergence:
        """A game's gap is what agents could save if the crowd stayed as it is."""
        volumes, m, prices = self.volumes[:, None], self.density, self.prices
        if self.costs.problem.is_game and not self.is_reply:
            prices = prices.frozen(self.costs, m, self.final)
        rate, energy = self._hjb(prices)
        weights = volumes.astype(float) * self.dt

        def totals(
            table: np.ndarray,
            rate: np.ndarray,
            energy: np.ndarray,
            top: np.ndarray,
            m: np.ndarray,
            weights: np.ndarray,
        ) -> np.ndarray:
            most = np.minimum(_DENSER * (m + np.vdot(weights * m, m) * _ELSEWHERE), self.costs.cap)
            both = kernels.values(
                table, *(_single(each).ravel() for each in (rate, energy, top, m, most))
            )
            return np.stack(both) @ weights.ravel()

        own, least = totals(prices.running, rate, energy, self._tops(prices), m, weights)
        exact, end = self.volumes.astype(float), self.u[:, -1]
        if self.is_free:
            at_end = totals(prices.final, prices.V_end - end, 0 * end, 0 * end, self.final, exact)
        else:
            at_end = np.full(2, -exact @ (end * self.last))
        value, bound = exact @ (self.u[:, 0] * self.first) + at_end + [own, least]
        cost = value - self.pressure * self._packing()
        mobility = prices.mobility(m)
        paid = energy * prices.price * mobility
        if self.costs.top:
            paid = np.minimum(paid, (self.costs.top * m) ** 2 / (2 * mobility))
        moving = np.vdot(weights, paid)
        standing = np.vdot(weights, self.prices.V * m)
        scale = moving + abs(standing) + abs(cost - moving - standing) + _LEAST_SCALE
        defect = np.vdot(*self._unmet) * self.alpha / np.vdot(weights * m, mobility)
        return Convergence(*map(float, (cost, value - bound, abs(defect) ** 0.5, moving, scale)))

    def flow(self) -> MeshFlow:
        m = np.c_[self.first, self.density, self.final if self.is_free else self.last]
        back = self.order.argsort()
        return MeshFlow(self.mesh, self.times, self.u[back], m[back])
