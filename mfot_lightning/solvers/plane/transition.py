"""One time step on a lattice: what it costs to be in each cell, and the move between cells."""

from functools import reduce

import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import max_pool2d

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import sampling, watch
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.plane.ends import Marginal
from mfot_lightning.solvers.plane.lattice import NOTHING, REACH, Window, move
from mfot_lightning.solvers.plane.rates import Rates

#: The most nats that a step in a wall costs. More would change nothing, and lose digits.
MOST_KILLING = 200.0
#: The nats for crossing a solid wall. They are finite, so that an agent who is shut in has a cost.
_TOLL = 600.0
#: A solid wall gains this much on each side, in units of the noise. A control that is followed in
#: steps, or learnt by a network, then keeps clear of it.
_BERTH = 0.15
#: A ridge is a wall if a step on it would cost so many nats more than one beside it.
_RIDGE = 5.0
#: So is the face of a thicker one, if that cost rises by so many nats from a cell to the next.
_CLIFF = 50.0
#: Each cell is searched for ridges at so many points along an axis, and so many rows at once.
_LOOKS, _ROWS = 7, 32


def _usable(rate: Tensor) -> Tensor:
    if not (rate > -torch.inf).all():
        raise UnsupportedProblemError("a state cost is NaN or minus infinity within reach")
    return rate


def _solid_cells(rates: Rates, window: Window) -> Tensor:
    """The cells by a steady ridge that is narrow enough for a step to clear, or by a cliff."""
    strips = window.split(_LOOKS).points().split(_LOOKS * _ROWS)
    peaks = torch.cat(
        [max_pool2d(rates.fixed(0.0, z, rates.steady)[None], _LOOKS)[0] for z in strips]
    )
    nats = (peaks * window.cell**2).nan_to_num(0, 1e9).clamp_max(1e9)
    ridges = ndimage.white_tophat(nats.numpy(), REACH - 1) > _RIDGE
    ridges |= nats.numpy() - ndimage.grey_erosion(nats.numpy(), 3) > _CLIFF
    distance = ndimage.distance_transform_edt(~ridges) * window.cell
    return torch.from_numpy(distance <= _BERTH if ridges.any() else ridges)


class Transition:
    """The fixed rates on some windows. With `solid`, no step may cross a wall, however thin."""

    def __init__(self, rates: Rates, windows: list[Window], solid: bool) -> None:
        self.rates, self.outer = rates, reduce(Window.hull, windows)
        self.steady = _usable(rates.fixed(0.0, self.outer.points(), rates.steady))
        walls = _solid_cells(rates, self.outer) if solid else torch.zeros_like(self.steady).bool()
        #: 1 in a solid wall; and for each axis, 1 after an odd number of them.
        self.walls, self.has_walls = walls.double(), bool(walls.any())
        self.depth = torch.from_numpy(ndimage.distance_transform_edt(walls.numpy()))
        self.sides = [((walls > walls.roll(1, a)).cumsum(a) % 2).double() for a in (0, 1)]

    def masses(self, end: Marginal, window: Window) -> Tensor:
        """An end, with next to nothing of it in solid walls."""
        masses = end.masses(window) * (-grids.EMPTY * self.walls[window.within(self.outer)]).exp()
        return masses / masses.sum()

    def last(self, end: Marginal, window: Window) -> Tensor:
        """log of the weight of ending in each cell, before any potential."""
        if self.rates.problem.target is None:
            return -_usable(self.rates.fixed_at_end(window.points())).clamp_max(-NOTHING)
        return self.masses(end, window).log().clamp_min(NOTHING)

    def rate(self, s: float, window: Window) -> Tensor:
        rate, rates = self.steady[window.within(self.outer)], self.rates
        if rates.changing:
            rate = rate + _usable(rates.fixed(s, window.points(), rates.changing))
        return rate

    def step(self, log_values: Tensor, source: Window, destination: Window, back: bool) -> Tensor:
        """Move along one axis and then the other, in the opposite order when going back."""
        watch.tick()
        for axis in (0, 1) if back else (1, 0):
            there = source.moved(axis, destination)
            log_values, source = self._move(log_values, axis, source, there), there
        return log_values

    def _move(self, log_values: Tensor, axis: int, source: Window, there: Window) -> Tensor:
        """Among solid walls, a move pays if it changes side, and if it starts or ends in one."""
        if not self.has_walls:
            return move(log_values, axis, source, there)
        start, end = source.within(self.outer), there.within(self.outer)
        log_values, side = log_values.sub(self.walls[start], alpha=_TOLL / 2), self.sides[axis]
        odd, even = (
            move(log_values.sub(wrong, alpha=_TOLL), axis, source, there)
            for wrong in (1 - side[start], side[start])
        )
        return torch.lerp(even, odd, side[end]).sub_(self.walls[end], alpha=_TOLL / 2)

    def draw_step(
        self,
        cells: Tensor,
        log_weights: Tensor,
        source: Window,
        there: Window,
        rng: torch.Generator,
    ) -> Tensor:
        """Where steps from `cells` (n, 2) go, in proportion to their chance times the weights."""
        midway, moves = there.moved(0, source), torch.arange(-REACH, REACH + 1, device="cpu")
        first = self._move(log_weights, 0, there, midway)
        for axis, weights, window in ((1, first, midway), (0, log_weights, there)):
            options = cells[:, None].repeat(1, len(moves), 1)
            options[..., axis] += moves
            low, high = cells.new_tensor(window.low), cells.new_tensor(window.high)
            inside = options.clamp(low, high - 1)
            i, j = (inside - cells.new_tensor(self.outer.low)).unbind(-1)
            own = self.sides[axis][(cells - cells.new_tensor(self.outer.low)).unbind(-1)]
            tolls = self.walls[i, j] / 2 + (self.sides[axis][i, j] != own[:, None])
            score = weights[(inside - low).unbind(-1)] - moves**2 / 2 - _TOLL * tolls
            score += NOTHING * (inside != options).any(-1)
            gumbel = -(-sampling.uniform(score.shape, rng).log()).log()
            cells = inside[torch.arange(len(cells), device="cpu"), (score + gumbel).argmax(1)]
        return cells
