"""The iteration's work in each cell, compiled. Arrays are (cells or sides, times), in float32."""

import numba
import numpy as np

from mfot_lightning.solvers.grid.costs import (
    EASE,
    EASE_1,
    EMPTY,
    F_1,
    F_2,
    FIRST_ROW,
    LAST_ROW,
    MU,
    MU_1,
    MU_2,
    SHIFT,
    TOLL,
    TOLL_1,
    F,
    M,
)

_compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")
_inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
_ZERO, _HALF, _ONE, _TWO, _ANY = map(np.float32, (0, 0.5, 1, 2, -1e38))
#: Newton's iteration ends with a step under this share of m, which leaves its square as the error.
_SETTLED, _MOST_STEPS = np.float32(0.03), 40


@_inlined
def _row(m: np.float32) -> int:
    """It is within the table even for a density that has overflowed."""
    return min(np.uint32((np.float32(m).view(np.int32) >> SHIFT) - FIRST_ROW), LAST_ROW)  # type: ignore[return-value]


@_inlined
def _mobility(table: np.ndarray, m: np.float32) -> np.float32:
    row = _row(m)
    return table[row, MU] + (m - table[row, M]) * table[row, MU_1]


@_inlined
def _crowding(table: np.ndarray, m: np.float32) -> np.float32:
    row = _row(m)
    beyond = m - table[row, M]
    return table[row, F] + beyond * (table[row, F_1] + _HALF * beyond * table[row, F_2])


@_inlined
def _proximal(
    table: np.ndarray, m: np.float32, wanted: np.float32, energy: np.float32,
    step: np.float32, step_w: np.float32, cap: np.float32, top: np.float32,
) -> np.float32:  # fmt: skip
    """The least of (m - wanted)^2 / 2 step + F(m) + energy / (mu(m) + step_w), sought from m.

    In a game it is the root of the same equation, with the game's toll and ease for F' and mu'.
    Where a `top` speed holds the momentum at top m, more room is worth that limit's multiplier.
    """
    for _ in range(_MOST_STEPS):
        row = _row(m)
        beyond = m - table[row, M]
        slope = table[row, MU_1] + beyond * table[row, MU_2]
        mu = table[row, MU] + beyond * slope
        inverse = _ONE / (mu + step_w)
        pull = energy * inverse * inverse
        ease = table[row, EASE] + beyond * table[row, EASE_1]
        first = m - wanted + step * (table[row, TOLL] + beyond * table[row, TOLL_1] - pull * ease)
        bend = table[row, TOLL_1] + pull * (_TWO * ease * slope * inverse - table[row, EASE_1])
        if top > _ZERO and _TWO * pull > (top * m / mu) ** 2:
            held = top * m / mu
            multiplier = (np.sqrt(_TWO * energy) - top * m) / step_w - held
            first += step * ((pull - _HALF * held * held) * ease - top * multiplier)
            bend = table[row, TOLL_1] + top * top * (
                _ONE / step_w + (_ONE - m * ease / mu) ** 2 / mu
            )
        last, m = m, min(max(m - first / (_ONE + step * max(bend, _ZERO)), EMPTY), cap)
        if abs(m - last) <= _SETTLED * last:
            break
    return m


@_compiled
def descend(
    sides: tuple, volumes: np.ndarray, dt: np.ndarray, V: np.ndarray, price: np.ndarray,
    table: np.ndarray, u: np.ndarray, m: np.ndarray, w: np.ndarray, density: np.ndarray,
    residual: np.ndarray, step: np.float32, step_w: np.float32, cap: np.float32,
    top: np.float32, relaxation: np.float32,
) -> None:  # fmt: skip
    """One proximal step in m and w against u. Adds to `residual` that of twice the step.

    The step ends at `density`, and m and w go `relaxation` times as far. The table's mobility
    is divided by the `price`. The neighbour after the last cell is an exit, and nothing flows back.
    """
    starts, neighbours, shares, diffusion = sides
    steps, per_time = len(dt), _ONE / dt
    middle, outflow = np.zeros((2, len(m) + 1, steps), np.float32)
    middle[:-1] = _HALF * (u[:, 1:] + u[:, :-1])
    rate, energy, kept, ahead = np.empty((4, steps), np.float32)
    for i in range(len(m)):
        per_volume = _ONE / volumes[i]
        for k in range(steps):
            rate[k], energy[k] = (u[i, k + 1] - u[i, k]) * per_time[k] + V[i, k], _ZERO
        for side in range(starts[i], starts[i + 1]):
            j = neighbours[side]
            least = _ZERO if j == len(m) else _ANY
            share = _HALF * shares[side] * per_volume
            nu = diffusion[side] * per_volume
            for k in range(steps):
                rise = middle[j, k] - middle[i, k]
                pushed = max(w[side, k] - step_w * rise, least)
                rate[k] += nu * rise
                energy[k] += share * pushed * pushed
        for k in range(steps):
            wanted, dear = m[i, k] - step * rate[k], price[i, k]
            own = top * np.sqrt(dear)
            new = _proximal(
                table, density[i, k], wanted, dear * energy[k], step, dear * step_w, cap, own
            )
            density[i, k], kept[k] = new, _mobility(table, new)
        for k in range(steps):
            kept[k] = kept[k] / (kept[k] + price[i, k] * step_w)
            ahead[k] = _TWO * density[i, k] - m[i, k]
            m[i, k] += relaxation * (density[i, k] - m[i, k])
        for k in range(steps if top > _ZERO else 0):
            kept[k] = min(kept[k], top * density[i, k] / np.sqrt(_TWO * energy[k] + EMPTY * EMPTY))
        for k in range(steps):
            residual[i, k] -= volumes[i] * ahead[k]
        for k in range(steps):
            residual[i, k + 1] += volumes[i] * ahead[k]
        for side in range(starts[i], starts[i + 1]):
            j, share, nu = neighbours[side], shares[side], diffusion[side]
            least = _ZERO if j == len(m) else _ANY
            for k in range(steps):
                new = kept[k] * max(w[side, k] - step_w * (middle[j, k] - middle[i, k]), least)
                energy[k] = _HALF * dt[k] * (share * (_TWO * new - w[side, k]) + nu * ahead[k])
                w[side, k] += relaxation * (new - w[side, k])
            for k in range(steps):
                outflow[i, k] += energy[k]
            for k in range(steps):
                outflow[j, k] -= energy[k]
    for i in range(len(m)):
        for k in range(steps):
            residual[i, k] -= outflow[i, k]
        for k in range(steps):
            residual[i, k + 1] -= outflow[i, k]


@_compiled
def descend_at_end(
    table: np.ndarray, wanted: np.ndarray, density: np.ndarray, step: np.float32, cap: np.float32
) -> None:
    """The same step for the density (cells,) at a free end."""
    for i in range(len(density)):
        density[i] = _proximal(table, density[i], wanted[i], _ZERO, step, _ONE, cap, _ZERO)


@_inlined
def _gain(table: np.ndarray, m: np.float32, energy: np.float32, top: np.float32) -> np.float32:
    """m H, which is energy mu(m) unless a top speed holds the crowd back."""
    mu = _mobility(table, m)
    over = max(np.sqrt(_TWO * energy) * mu - top * m, _ZERO) if top > _ZERO else _ZERO
    return energy * mu - _HALF * over * over / mu


@_inlined
def _gain_slope(
    table: np.ndarray, row: np.int64, energy: np.float32, top: np.float32
) -> np.float32:
    free = np.sqrt(_TWO * energy)
    held = min(top * table[row, M] / table[row, MU], free) if top > _ZERO else free
    return (energy if held == free else _HALF * held * held) * table[row, MU_1] + top * (
        free - held
    )


@_compiled
def values(
    table: np.ndarray, rate: np.ndarray, energy: np.ndarray, top: np.ndarray, density: np.ndarray,
    most: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """F(m) + rate m - m H: at the `density`, and its least up to `most`. All flat."""
    own, least = np.empty_like(rate), np.empty_like(rate)
    for i in range(len(rate)):
        low, high = np.int64(0), np.int64(_row(most[i])) + 1
        while high - low > 1:
            row = (low + high) // 2
            if table[row, F_1] + rate[i] < _gain_slope(table, row, energy[i], top[i]):
                low = row
            else:
                high = row
        slope = table[low, F_1] + rate[i] - _gain_slope(table, low, energy[i], top[i])
        bend = max(table[low, F_2] - energy[i] * table[low, MU_2], np.float32(1e-20))
        best = max(min(table[low, M] - slope / bend, most[i]), table[low, M])
        m = density[i]
        own[i] = _crowding(table, m) + rate[i] * m - _gain(table, m, energy[i], top[i])
        least[i] = min(
            own[i], _crowding(table, best) + rate[i] * best - _gain(table, best, energy[i], top[i])
        )
    return own, least
