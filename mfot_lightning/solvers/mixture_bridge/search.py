"""The search for a bridge's size: double it until held-out points stop gaining."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.solvers.mixture_bridge import fitting
from mfot_lightning.solvers.mixture_bridge.clouds import Split
from mfot_lightning.solvers.mixture_bridge.potential import Cloud, MixturePotential, loss
from mfot_lightning.solvers.mixture_bridge.unbalanced import Unbalance, UnbalancedDescent

#: The most components by default, and the fewest points of the end that each needs.
MOST, _POINTS_EACH = 512, 8
#: The size after 1. Two components have nothing that four lack.
_SECOND = 4
#: A few components may show no gain on a shape that more would fit, so up to so many are tried.
_ALWAYS = 16
#: A doubling gains g + o on fitted points and g - o on held-out ones, where o is what it learns by
#: heart. The next doubles o, and so gains nothing unless the held-out gain was over this share.
_GENUINE = 1 / 3
#: Steps of L-BFGS in a round, and the most rounds at one size and on all points at the end.
_STEPS, _ROUNDS, _LAST_ROUNDS = 20, 4, 6
#: The heat falls so many times in a round.
_COOLING = 4
#: A larger size must gain this share of the widest variance, or of so many nats if that is more.
TOLERANCE, _FEWEST_NATS = 1e-4, 20
#: A size is judged once a round gains under so many times that. The rest changes no choice.
_ROUGHLY = 10


@dataclass
class Search:
    """Each call of `advance` is one round. The fields are plain data, for a checkpoint.

    Attributes:
        current, size: the fields of the `Potential` in hand, and the components that it began with.
        best, chosen: the same for the best one on held-out points.
        rounds: those done at this size, since the heat fell to 1.
        is_last: whether the size has been chosen, and is being fitted to all points.
        losses: the fitted and the held-out loss of each size that has been tried.
        noise: the share of the standard noise that is real.
        components: the size to end at, whatever held-out points say.
        unbalance: how the ends may be reweighted, if there is growth.
    """

    current: tuple[Tensor, ...] = ()
    size: int = 1
    best: tuple[Tensor, ...] = ()
    chosen: int = 1
    heat: float = 1.0
    rounds: int = 0
    is_last: bool = False
    is_done: bool = False
    losses: dict[int, tuple[float, float]] = field(default_factory=dict)
    noise: float = field(kw_only=True)
    seed: int = field(kw_only=True)
    components: int | None = field(default=None, kw_only=True)
    most: int = field(default=MOST, kw_only=True)
    tolerance: float = field(default=TOLERANCE, kw_only=True)
    unbalance: Unbalance | None = field(default=None, kw_only=True)

    @property
    def answer(self) -> MixturePotential:
        return MixturePotential(*(self.best if self.best and not self.is_last else self.current))

    def _fit(self, start: Cloud, end: Cloud) -> float:
        """One round at the present size. Returns its gain."""
        if self.size == 1 and not self.unbalance:
            self.current = tuple(fitting.gaussian(start, end, self.noise))
            return 0.0
        parts = self.current or fitting.gaussian(start, end, self.noise)
        at = MixturePotential(*(each.to(start.cov) for each in parts)), start, end
        descent = (
            UnbalancedDescent(*at, self.noise, self.heat, self.unbalance)
            if self.unbalance
            else fitting.Descent(*at, self.noise, self.heat)
        )
        potential, gain = fitting.improved(descent, _STEPS)
        self.current = tuple(potential)
        return gain

    def _loss(self, start: Cloud, end: Cloud) -> float:
        measure = self.unbalance.loss if self.unbalance else loss
        return measure(MixturePotential(*self.current), start, end, self.noise)

    def _may_gain(self, end: Cloud) -> bool:
        """Whether a larger size is worth a try. With a density, the gains may only pause."""
        if self.size < _ALWAYS or self.components:
            return True
        if end.count == math.inf:
            return self.size <= 2 * self.chosen
        *_, before, now = self.losses.values()
        return self.size == self.chosen and before[1] - now[1] > _GENUINE * (before[0] - now[0])

    def _move_on(
        self, fitted: float, held_out: float, least: float, start: Cloud, end: Cloud
    ) -> None:
        if self.components or not self.best or held_out < self.losses[self.chosen][1] - least:
            self.best, self.chosen = self.current, self.size
        self.losses[self.size], self.rounds = (fitted, held_out), 0
        n = len(end.points)
        most = min(self.components, n) if self.components else min(self.most, n // _POINTS_EACH)
        if self.size < most and self._may_gain(end):
            size = min(max(2 * self.size, _SECOND), most)
            rng = sampling.generator(self.seed, size)
            if self.unbalance:
                now = MixturePotential(*self.current)
                start, end = self.unbalance.reweighted(now, start, end, self.noise)
            potential, self.heat = fitting.seeded(self.current[0], size, start, end, rng)
            self.current, self.size = tuple(potential), size
        else:
            self.current, self.size, self.is_last = self.best, self.chosen, True

    def advance(self, start: Split, end: Split) -> dict[str, float]:
        """Returns the "size", the "fitted" loss and, when a size is judged, the "held_out" one."""
        first, last = (each.whole if self.is_last else each.fit for each in (start, end))
        widest = max(cloud.cov.diagonal().max().item() for cloud in (first, last))
        least = self.tolerance * max(widest, _FEWEST_NATS)
        gain, self.rounds = self._fit(first, last), self.rounds + 1
        found = {"size": self.size, "fitted": self._loss(first, last)}
        if self.is_last:
            self.is_done = not gain > least or self.rounds >= _LAST_ROUNDS
        elif self.heat > 1:
            self.heat, self.rounds = max(1.0, self.heat / _COOLING), 0
        elif not gain > _ROUGHLY * least or self.rounds >= _ROUNDS:
            found["held_out"] = self._loss(start.held, end.held)
            self._move_on(found["fitted"], found["held_out"], least, first, last)
        return found

    def finish(self, start: Split, end: Split) -> MixturePotential:
        while not self.is_done:
            self.advance(start, end)
        return self.answer
