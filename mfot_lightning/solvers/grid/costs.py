"""A problem in the grid method's units, with its dependence on the density in tables.

With x = origin + length z and t = horizon s, and costs counted in `unit`, each agent pays

    price(m) |dz/ds|^2 / 2 + V(s, z) + f(m),

and at a free end V(z) + f(m). The crowd then pays |w|^2 / 2 mu(m) + V m + F(m) for the momentum w,
with the mobility mu = m / price and F = m f. That is convex if mu is concave and F is convex.
So is a top speed, with which |w| is at most `top` m.

In the HJB equation, one more agent adds the toll F' and gains the ease mu' times |grad u|^2 / 2.
A selfish one counts only its own part of each: F / m and mu / m.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.linalg import identity, is_diagonal
from mfot_lightning.problem import Disc, Problem, probe, scales
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.solvers import grids

#: A table has a row for each float32 density whose last so many bits are 0: 32 to each doubling.
SHIFT = 18
#: Its least and greatest densities. In these units, the crowd's own are near 1.
EMPTY, PACKED = np.float32(2.0**-40), np.float32(2.0**30)
FIRST_ROW = int(EMPTY.view(np.int32)) >> SHIFT
#: No entry is larger, so that products stay within single precision.
_LARGEST = 1e30
#: Its columns. A number stands for so many derivatives.
M, MU, MU_1, MU_2, F, F_1, F_2, EASE, EASE_1, TOLL, TOLL_1 = range(11)
_DENSITIES = (
    np.arange(FIRST_ROW, (int(PACKED.view(np.int32)) >> SHIFT) + 1, dtype=np.int32) << SHIFT
)
LAST_ROW = np.uint32(len(_DENSITIES) - 1)
#: Slopes that differ by under this share are equal but for rounding.
_ROUNDING = 1e-12
#: The artificial pressure is this power of the density, so that it acts only where that peaks.
POWER = 4
#: A cost of place above this, in these units, keeps everyone out. More would only be rounded.
_SOLID = 1e5
#: The greatest gamma of a monotone game, and a little for rounding.
_LIONS = 2.001

Rate = Callable[[Tensor, Tensor, Tensor], Tensor]


@torch.enable_grad()
def _with_derivatives(function: Callable[[Tensor], Tensor], m: Tensor, size: float) -> list[Tensor]:
    """Values, slopes, and how much each slope rises to the next for a unit of m.

    The slopes are computed from numbers of about this size, whose rounding is no rise.
    """
    value = function(m := derivatives.tracked(m))
    slope = derivatives.gradient(value, m).detach()
    rise = slope.diff().where(slope.diff().abs() > _ROUNDING * (slope[1:].abs() + size), 0.0)
    return [value.detach(), slope, torch.nn.functional.pad(rise / m.detach().diff(), (0, 1))]


class Costs:
    """Raises `UnsupportedProblemError` unless the problem has the form above.

    Attributes:
        nu: sigma^2 / 2 along each axis; or if that varies, a typical one.
        top: the greatest |dz/ds|, or 0 if there is none.
        gain: the control is `gain` dz/ds.
        cap: the greatest density.
        is_timed: whether V changes with the time.
        running, final: the tables on the way and at a free end.
        alone: the table of an agent to whom its density is nothing, with the price 1.
    """

    def __init__(self, problem: Problem) -> None:
        grids.require_local(problem)
        self.problem, units, structure = problem, scales.measure(problem), problem.structure
        self._at = at = probe.wide(problem, units.control)
        is_plain = structure.is_affine and problem.control_dim == problem.dim
        if not (is_plain and is_diagonal(structure.B) and structure.is_fully_actuated):
            raise UnsupportedProblemError("the drift is not B v with a diagonal B")
        if problem.drift(at.t, at.x, 0 * at.v, at.crowd).any():
            raise UnsupportedProblemError("agents drift when there is no control")
        if (problem.diffusion_at(at.t, at.x) * (1 - identity(problem.dim, at.x))).any():
            raise UnsupportedProblemError("the noise along one axis depends on that along another")
        if not probe.agree(*(problem.diffusion_at(t, at.x) for t in (at.t, 0 * at.t))):
            raise UnsupportedProblemError("the noise changes with the time")

        self._place, self._speed, T = units.means[0], units.control, problem.horizon
        self._usual = 1 / (4 * units.length).prod()
        axes = range(problem.dim)
        self._R = torch.stack([self._price(self._usual[None], axis)[0] for axis in axes])
        reach = structure.B.diagonal().abs() * (T / self._R).sqrt()
        way = units.means.diff(dim=0)[0].hypot(2 * units.length)
        self.unit = 2 * (way / reach).square().sum().item()
        self.length, self.origin = reach * (self.unit / 2) ** 0.5, units.means.mean(0)
        self.volume = self.length.prod().item()
        self.nu = (T * problem.diffusion.diagonal() / self.length**2).numpy()
        self.gain = self.length / (T * structure.B.diagonal())
        self.cap = min((problem.max_density or np.inf) * self.volume, float(PACKED))
        self.top = self._top_speed()
        self._require_separable()
        self.is_timed = probe.uses_time(
            lambda t: [term.cost(t, at.x, at.v, at.crowd) for term in problem.cost], at.t
        )
        self.running, self.final = self._table(self._rate), self._table(self._end_rate)
        self.alone = np.zeros_like(self.running)
        self.alone[:, [M, MU]], self.alone[:, [MU_1, EASE]] = self.running[:, [M]], 1

    def _top_speed(self) -> float:
        if (controls := self.problem.control_set) is None:
            return 0.0
        speeds = controls.half_widths / self.gain.abs()
        is_round = len(speeds) == 1 or isinstance(self.problem.controls, Disc)
        if controls.centre.any() or not (is_round and probe.agree(speeds, speeds[:1])):
            raise UnsupportedProblemError(
                "controls is no top speed: a Disc round 0, with an R that is a number"
            )
        return speeds[0].item()

    def nu_at(self, z: np.ndarray) -> np.ndarray:
        """sigma^2 / 2 (n, d) along each axis, at points (n, d)."""
        x = self.position(z)
        nu = self.problem.diffusion_at(x.new_zeros(()), x).diagonal(0, -2, -1)
        return (self.problem.horizon * nu / self.length**2).expand_as(x).numpy()

    def _cost(self, t: Tensor, x: Tensor, v: Tensor, m: Tensor, *kinds: str) -> Tensor:
        t, crowd = t.expand(m.shape), FieldCrowd(x := x.expand(*m.shape, -1), m.log())
        terms = self.problem.structure.terms(*kinds).values()  # type: ignore[arg-type]
        return sum((term.cost(t, x, v.expand_as(x), crowd) for term in terms), 0 * m)

    def _price(self, m: Tensor, axis: int = 0) -> Tensor:
        """What multiplies the square of one component of the control."""
        v, t = self._speed.diag()[axis], m.new_zeros(())
        moving, resting = (self._cost(t, self._place, k * v, m, "moving") for k in (1, 0))
        return (moving - resting) / v[axis] ** 2

    def _rate(self, t: Tensor, x: Tensor, m: Tensor) -> Tensor:
        """What an agent at rest would pay over the horizon."""
        return self.problem.horizon * self._cost(t, x, 0 * x, m, "moving", "place", "local")

    def _end_rate(self, t: Tensor, x: Tensor, m: Tensor) -> Tensor:
        x = x.expand(*m.shape, -1)
        return self.problem.end.costs(x, FieldCrowd(x, m.log())).sum(0)

    def _of_density(self, rate: Rate, m: Tensor) -> Tensor:
        t = m.new_zeros(())
        return rate(t, self._place, m) - rate(t, self._place, self._usual[None])

    def _require_separable(self) -> None:
        t, x, v, m = self._at.t, self._at.x, self._at.v, self._at.crowd.density
        moving = self._price(m) / self._R[0] * (self._R * v.square()).sum(-1)
        resting = self._cost(t, x, 0 * v, m, "moving")
        if not probe.agree(self._cost(t, x, v, m, "moving"), resting + moving):
            raise UnsupportedProblemError(
                "the cost of moving is not v' R v, with a diagonal R, times a function of m"
            )
        for rate in (self._rate, self._end_rate):
            parts = rate(t, x, self._usual.expand(m.shape)) + self._of_density(rate, m)
            if not probe.agree(rate(t, x, m), parts):
                raise UnsupportedProblemError(
                    "a cost is not one of time and place plus one of the density"
                )

    def _table(self, rate: Rate) -> np.ndarray:
        m = torch.from_numpy(_DENSITIES.view(np.float32)).double()
        size = self.unit + rate(m.new_zeros(()), self._place, self._usual[None]).abs().item()

        def ease(m: Tensor) -> Tensor:
            return self._R[0] / self._price(m / self.volume)

        def toll(m: Tensor) -> Tensor:
            return self._of_density(rate, m / self.volume)

        mu = _with_derivatives(lambda m: m * ease(m), m, 1.0)
        crowding = [each / self.unit for each in _with_derivatives(lambda m: m * toll(m), m, size)]
        felt = [*mu[1:], *crowding[1:]]
        if self.problem.is_game:
            felt = _with_derivatives(ease, m, 1.0)[:2]
            felt += [each / self.unit for each in _with_derivatives(toll, m, size)[:2]]
        table = torch.stack([m, *mu, *crowding, *felt], 1)
        if not table.isfinite().all() or (table[:, MU] <= 0).any():
            raise UnsupportedProblemError(
                "a cost is not finite, or moving is free, at some density"
            )
        if not self.problem.is_game and ((table[:, MU_2] > 0).any() or (table[:, F_2] < 0).any()):
            raise UnsupportedProblemError(
                "the cost is not convex in the flow, as with a gamma above 1 or a negative weight"
            )
        return table.clamp(-_LARGEST, _LARGEST).float().numpy()

    def in_units(self, x: Tensor) -> np.ndarray:
        return ((x - self.origin) / self.length).numpy()

    def position(self, z: np.ndarray) -> Tensor:
        return self.origin + self.length * torch.from_numpy(z)

    def potential(self, s: float | None, z: np.ndarray) -> np.ndarray:
        """V (n,) at points (n, d) at a time, or for None that of the terminal cost."""
        x, rate = self.position(z), self._end_rate if s is None else self._rate
        t = x.new_tensor((s or 0) * self.problem.horizon)
        V = rate(t, x, self._usual.expand(len(x))) / self.unit
        return V.nan_to_num(_SOLID).clamp_max(_SOLID).numpy()

    def pressed(self, pressure: float) -> np.ndarray:
        """The table on the way, with so many times m to the `POWER` added to F."""
        table, m = self.running.astype(float), self.running[:, M].astype(float)
        slopes = [m**POWER, POWER * m ** (POWER - 1), POWER * (POWER - 1) * m ** (POWER - 2)]
        table[:, [F, F_1, F_2, TOLL, TOLL_1]] += pressure * np.stack([*slopes, *slopes[1:]], 1)
        return table.clip(-_LARGEST, _LARGEST).astype(np.float32)

    @property
    def is_monotone(self) -> bool:
        """Whether a denser crowd never draws agents, which is what makes a game settle.

        For the price (c + m)^gamma it takes a gamma up to 2 (Lions's condition).
        """
        m, ease, fall = self.running[:, [M, EASE, EASE_1]].astype(float).T
        is_repelling = all((each[:, TOLL_1] >= 0).all() for each in (self.running, self.final))
        return is_repelling and bool(((fall <= 0) & (-m * fall <= _LIONS * ease)).all())

    def own(self, table: np.ndarray, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The price and the f(m) of an agent in a crowd of this density."""
        rows = table[:, M].astype(float)
        return np.interp(m, rows, rows / table[:, MU]), np.interp(m, rows, table[:, F] / rows)

    def mobility(self, m: Any) -> Any:
        return np.interp(m, self.running[:, M], self.running[:, MU])
