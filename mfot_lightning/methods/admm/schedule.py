"""What changes over a run of DeepADMM: the penalty r, and the learning rate."""

import math
from dataclasses import dataclass, field

from mfot_lightning.methods import collocation

#: The lowest, first and highest r. A q network's own error enters lambda multiplied by r.
R_POINTWISE, R_WITH_NETWORK = (0.5, 5.0, 20.0), (1.0, 2.0, 3.0)
#: r moves by this factor to keep an update's change in m in this range: less is slow, more noisy.
_R_STEP, _LEAST_CHANGE, _MOST_CHANGE = 1.2, 0.15, 0.6
#: The weight of the latest primal residual in its running mean, which follows 20 iterations.
_RECENT = 0.05


@dataclass
class Penalty:
    """r, which stays within `bounds`, and the running mean of the squared primal residual."""

    r: float
    primal: float = math.inf
    bounds: tuple[float, float] = field(kw_only=True)

    def observe(self, primal: float) -> None:
        usual = self.primal
        self.primal = primal if usual == math.inf else (1 - _RECENT) * usual + _RECENT * primal

    def adapt(self) -> None:
        change = self.r * self.primal**0.5
        self.r *= _R_STEP if change < _LEAST_CHANGE else 1 / _R_STEP if change > _MOST_CHANGE else 1
        self.r = min(max(self.r, self.bounds[0]), self.bounds[1])


#: The averaged networks follow the last 100 iterations of the schedule, which is a turn or more.
_AVERAGING = 0.01
#: A problem is easy once its residual is within so many tolerances a dimension, and runs faster.
_EASY, _EASY_PACE = 200, 10.0
#: Later on, the Fokker-Planck residual counts this little, since it is mostly fine detail in m.
#: It must count: from a cold start u is about 0, which leaves no HJB residual.
_KFP_SHARE = 1 / 500
#: A run whose start is easy leaves out this share of the schedule, whose rates would only shake it.
_SKIPPED = 0.5
#: Any other run from a warm start is near enough to bear a higher rate, and so ends sooner.
#: The factor falls as the root of the dimension, with which the noise in the residuals grows.
_HEAT, _HOT_PACE = 8.0, 5.0


@dataclass
class Clock:
    """The rate falls steadily, since the networks circle the saddle at a radius set by it.

    `clock` is how much of the `iterations` is used. With no `tolerance`, the rate is constant.
    `heat` multiplies the rate, and an iteration uses up `pace`, or at least `least_pace`.
    """

    clock: float = 0.0
    pace: float = 1.0
    heat: float = 1.0
    least_pace: float = 1.0
    iterations: int = field(kw_only=True)
    tolerance: float = field(kw_only=True)

    def factor(self, iteration: int) -> float:
        falling = collocation.falling_rate(iteration, self.clock / self.iterations)
        return falling * self.heat if self.tolerance else 1.0

    def averaging(self, iteration: int) -> float:
        return max(_AVERAGING * self.pace, 2 / (iteration + 2)) if self.tolerance else 1.0

    def tick(self) -> bool:
        """Count an iteration, and say whether the schedule has run its course."""
        self.clock += self.pace
        return self.clock >= self.iterations

    @property
    def is_rushed(self) -> bool:
        return self.iterations < collocation.LEAST_ITERATIONS * self.least_pace

    def _is_easy(self, residual: float, dim: int) -> bool:
        return residual < _EASY * self.tolerance * dim

    def begin(self, hjb: float, kfp: float, dim: int) -> None:
        """Shape the schedule by the residuals that a warm start has left."""
        if self._is_easy(hjb + kfp, dim):
            self.clock, self.pace = self.clock + _SKIPPED * self.iterations, _EASY_PACE
        elif self.tolerance:
            self.heat, self.pace, self.least_pace = _HEAT / dim**0.5, _HOT_PACE, _HOT_PACE

    def observe(self, hjb: float, kfp: float, dim: int) -> bool:
        """Set the pace by the two residuals, and say whether they are small enough to stop."""
        is_easy = self._is_easy(hjb + _KFP_SHARE * kfp, dim)
        self.pace = _EASY_PACE if is_easy else self.least_pace
        return hjb + kfp < self.tolerance
