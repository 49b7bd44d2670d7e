"""Where the crowd could go, and where it does."""

import math

import torch
from torch import Tensor

from mfot_lightning.reference.plane.chain import Chain
from mfot_lightning.reference.plane.ends import End
from mfot_lightning.reference.plane.ground import MOST_KILLING, Ground
from mfot_lightning.reference.plane.lattice import NOTHING, Window
from mfot_lightning.reference.plane.rates import Rates

#: A route that costs this many nats more than the best carries a few agents in a million.
SLACK = 12.0
#: Rewards are looked for on so many points an axis, out to so many times the ends' extent.
_PROBES, _FARTHEST = 384, 3.0
#: A cost that changes is looked at in so many times for that.
_PROBE_TIMES = 13
#: The most cells that a survey keeps. On a lattice with more, the crowd is many cells wide.
_KEPT = 2.5e7
#: A window leaves out this much mass on each side, and then gains a margin, in units of the noise.
_TAIL, _MARGIN = 1e-5, 0.4
#: The crowd presses on a window if the outermost so many cells ever hold this much of it.
_RIM, _PRESSING = 2, 3e-4


def least_moving_cost(ends: list[End]) -> float:
    """A lower bound in nats, from the ends' means and variances."""
    gap, widening = ends[1].mean - ends[0].mean, ends[1].variance ** 0.5 - ends[0].variance ** 0.5
    return (gap.square().sum() + widening**2).item() / 2


class Detours:
    """Bounds how far from the straight lines between the ends an optimal path can be.

    To be r away at the time s takes r^2 / (2 s (1 - s)) nats more than to go straight.
    """

    def __init__(self, rates: Rates, ends: list[End]) -> None:
        self.boxes, self.least = [end.box for end in ends], least_moving_cost(ends)
        low, high = torch.cat(self.boxes).aminmax(dim=0)
        far = _FARTHEST * (high - low).max().item()
        box = torch.stack([low - far, high + far])
        z = Window.around(box, (box[1] - box[0]).max().item() / _PROBES).points()
        self.price = 2 * torch.maximum(low - z, z - high).amax(-1).clamp_min(0).square()
        self.rate = rates.fixed(0.0, z)
        for k in range(1, _PROBE_TIMES if rates.changing else 0):
            self.rate = self.rate.fmin(rates.fixed(k / (_PROBE_TIMES - 1), z))

    def allowance(self, cost: float) -> float:
        """The nats that a path may spend on a detour, and still compete with this cost."""
        spare = cost - self.least + SLACK - self.rate
        return max([SLACK, *spare[spare >= self.price].sort().values[-1:].tolist()])

    def windows(self, allowance: float, steps: int) -> list[Window]:
        sides, times = self.boxes[0].new_tensor([[-1], [1]]), [k / steps for k in range(steps + 1)]
        reach = [sides * math.sqrt(2 * s * (1 - s) * allowance) for s in times]
        first, last = self.boxes
        boxes = (torch.lerp(first, last, s) + r for s, r in zip(times, reach, strict=True))
        return [Window.around(box, steps**-0.5) for box in boxes]


def _holding(log_m: Tensor, outer: Window, stride: int = 1) -> Window:
    """The window that holds the mass, given on every so many cells of `outer`."""
    m, low, high = log_m.flatten().softmax(0).view_as(log_m), [], []
    margin = stride + _RIM + math.ceil(_MARGIN / outer.cell)
    for axis in (0, 1):
        total = m.sum(1 - axis).cumsum(0)
        first, last = torch.searchsorted(total, total.new_tensor([_TAIL, 1 - _TAIL])).tolist()
        low.append(outer.low[axis] + stride * first - margin)
        high.append(outer.low[axis] + stride * last + margin + 1)
    return Window(outer.cell, tuple(low), tuple(high)).overlap(outer)


def survey(ground: Ground, ends: list[End], outer: list[Window], guess: Chain) -> list[Window]:
    """The parts of `outer` that the crowd uses, under the potentials of another chain.

    It is made with the new time step, since a longer one may have jumped a wall.
    """
    steps, stride = len(outer) - 1, math.ceil((sum(each.size for each in outer) / _KEPT) ** 0.5)

    def killing(k: int) -> Tensor:
        rate = ground.rate(k / steps, outer[k]) + guess.crowd_rate_on(k / steps, outer[k])
        return (rate / steps).clamp_max_(MOST_KILLING)

    log_a, log_b = (ground.masses(ends[i], outer[-i]).log().clamp_min(NOTHING) for i in (0, 1))
    weights, kept = log_b + guess.psi_on(outer[-1]), {}
    for k in reversed(range(steps)):
        ahead = ground.step(weights, outer[k + 1], outer[k], True)
        weights, kept[k] = ahead - killing(k), ahead[::stride, ::stride].float()
    weights, windows = log_a - ahead, []
    for k in range(1, steps):
        weights = ground.step(weights, outer[k - 1], outer[k], False) - killing(k)
        window = _holding(weights[::stride, ::stride] + kept.pop(k), outer[k], stride)
        windows.append(window.hull(_used_by(guess, k / steps, window.cell)).overlap(outer[k]))
    return [outer[0], *windows, outer[-1]]


def _used_by(chain: Chain, s: float, cell: float) -> Window:
    k = round(s * chain.steps)
    used = _holding(chain.log_masses[k].double(), chain.windows[k])
    return Window.around(used.box, cell)


def is_cramped(chain: Chain) -> bool:
    masses = (log_m.double().exp() for log_m in chain.log_masses[1:-1])
    return any(m.sum() - m[_RIM:-_RIM, _RIM:-_RIM].sum() > _PRESSING for m in masses)
