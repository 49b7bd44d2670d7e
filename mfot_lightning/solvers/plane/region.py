"""Where the crowd could go, and where it does."""

import math

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.solvers.plane.chain import MarkovChain
from mfot_lightning.solvers.plane.ends import Marginal
from mfot_lightning.solvers.plane.lattice import NOTHING, Window
from mfot_lightning.solvers.plane.rates import Rates
from mfot_lightning.solvers.plane.transition import MOST_KILLING, Transition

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
#: So many agents show where a free end may lie. It gains this times the root of the allowance.
_AGENTS, _ROOM = 32, 0.2


def least_moving_cost(ends: list[Marginal]) -> float:
    """A lower bound in nats, from the ends' means and variances."""
    gap, widening = ends[1].mean - ends[0].mean, ends[1].variance ** 0.5 - ends[0].variance ** 0.5
    return (gap.square().sum() + widening**2).item() / 2


def _regret(rates: Rates, z: Tensor) -> Tensor:
    """The fewest nats that any lone agent loses by ending at z (..., 2), and not at its best."""
    problem, units, rng = rates.problem, rates.units, sampling.generator(0)
    start, nodes = (law.even_sample(_AGENTS, rng) for law in problem.ends)
    x, level = z.flatten(0, -2) @ units.frame.T, -(2.5 * nodes.std(0)).log().sum()
    crowd = FieldCrowd(x, level.expand(len(x)), nodes, torch.full_like(nodes[:, 0], 1 / _AGENTS))
    cost = torch.cdist(start @ units.unframe.T, z.flatten(0, -2)).square() / 2
    cost = (cost + problem.end.costs(x, crowd).sum(0) / units.epsilon).nan_to_num(math.inf)
    return (cost - cost.amin(1, keepdim=True)).amin(0).view(z.shape[:-1])


class Detours:
    """Bounds how far from the straight lines between the ends an optimal path can be.

    To be r away at the time s takes r^2 / (2 s (1 - s)) nats more than to go straight. A free
    end is looked for where it is forecast, and wherever a lone agent would lose little by ending.
    """

    def __init__(self, rates: Rates, ends: list[Marginal]) -> None:
        self.boxes, self.least = [end.box for end in ends], least_moving_cost(ends)
        low, high = torch.cat(self.boxes).aminmax(dim=0)
        far = _FARTHEST * (high - low).max().item()
        box = torch.stack([low - far, high + far])
        z = Window.around(box, (box[1] - box[0]).max().item() / _PROBES).points()
        self.price = 2 * torch.maximum(low - z, z - high).amax(-1).clamp_min(0).square()
        self.rate, self.z = rates.fixed(0.0, z), z
        self.regret = None if rates.problem.target else _regret(rates, z)
        for k in range(1, _PROBE_TIMES if rates.changing else 0):
            self.rate = self.rate.fmin(rates.fixed(k / (_PROBE_TIMES - 1), z))

    def allowance(self, cost: float) -> float:
        """The nats that a path may spend on a detour, and still compete with this cost."""
        spare = cost - self.least + SLACK - self.rate
        return max([SLACK, *spare[spare >= self.price].sort().values[-1:].tolist()])

    def windows(self, allowance: float, steps: int) -> list[Window]:
        if not math.isfinite(allowance):
            raise UnsupportedProblemError("a cost is NaN or minus infinity within reach")
        sides, times = self.boxes[0].new_tensor([[-1], [1]]), [k / steps for k in range(steps + 1)]
        reach = [sides * math.sqrt(2 * s * (1 - s) * allowance) for s in times]
        first, last = self.boxes
        if self.regret is not None:
            last = torch.stack(torch.cat([last, self.z[self.regret <= allowance]]).aminmax(dim=0))
            last = last + sides * _ROOM * math.sqrt(allowance)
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


def survey(
    transition: Transition, ends: list[Marginal], outer: list[Window], guess: MarkovChain
) -> list[Window]:
    """The parts of `outer` that the crowd uses, under the potentials of another chain.

    It is made with the new time step, since a longer one may have jumped a wall.
    """
    steps, stride = len(outer) - 1, math.ceil((sum(each.size for each in outer) / _KEPT) ** 0.5)

    def killing(k: int) -> Tensor:
        rate = transition.rate(k / steps, outer[k]) + guess.crowd_rate_on(k / steps, outer[k])
        return (rate / steps).clamp_max_(MOST_KILLING)

    log_a = transition.masses(ends[0], outer[0]).log().clamp_min(NOTHING)
    weights, kept = transition.last(ends[1], outer[-1]) + guess.psi_on(outer[-1]), {}
    for k in reversed(range(steps)):
        ahead = transition.step(weights, outer[k + 1], outer[k], True)
        weights, kept[k] = ahead - killing(k), ahead[::stride, ::stride].float()
    weights, windows = log_a - ahead, []
    for k in range(1, steps):
        weights = transition.step(weights, outer[k - 1], outer[k], False) - killing(k)
        window = _holding(weights[::stride, ::stride] + kept.pop(k), outer[k], stride)
        windows.append(window.hull(_used_by(guess, k / steps, window.cell)).overlap(outer[k]))
    return [outer[0], *windows, outer[-1]]


def _used_by(chain: MarkovChain, s: float, cell: float) -> Window:
    k = round(s * chain.steps)
    used = _holding(chain.log_masses[k].double(), chain.windows[k])
    return Window.around(used.box, cell)


def is_cramped(chain: MarkovChain) -> bool:
    masses = (log_m.double().exp() for log_m in chain.log_masses[1 : None if chain.is_free else -1])
    return any(m.sum() - m[_RIM:-_RIM, _RIM:-_RIM].sum() > _PRESSING for m in masses)
