"""What changes over a run of the direct method: its rate, its grid, and the weight of walls."""

import math
from dataclasses import dataclass, field

#: Halvings of the learning rate that end a run: smaller steps no longer change the answer.
_STAGES = 5
#: Iterations over which the rate rises at first, while the optimiser gathers its statistics.
_RAMP = 20
#: Within this distance of the target the merit is precise; further off it needs more checks.
_NEAR, _PATIENCE_NEAR, _PATIENCE_FAR = 0.015, 2, 5
#: A check is precise within this distance, if no direction has more noise in a batch either.
#: Separate modes have more: it takes patience to average out the noise in their shares.
_CLEAR = 0.03
#: Regression is steadier than simulation, and takes a learning rate so many times higher.
_REGRESSION_SPEED = 4


def regression_factor(share_left: float) -> float:
    """The warm start's rate is steady for its first half, and then falls to zero."""
    return _REGRESSION_SPEED * min(1, 2 * share_left)


@dataclass
class Plateau:
    """Halves the rate after `patience` checks without progress.

    The rate also falls over the second half of `budget` iterations, so a run that is still
    improving at the end has settled too. Where checks are precise, one without progress is
    enough near the target, and the rate halves twice if the last halving brought none either.
    """

    budget: int = field(kw_only=True)

    patience: int = _PATIENCE_NEAR
    stage: int = 0
    waited: int = 0
    reference: float = math.inf

    #: Whether the last halving has brought any progress.
    fruitful: bool = True

    def factor(self, iteration: int) -> float:
        by_budget = _STAGES * (2 * iteration / self.budget - 1)
        return 0.5 ** min(max(self.stage, by_budget), _STAGES)

    @staticmethod
    def ramp(iteration: int) -> float:
        return min(1, (iteration + 1) / _RAMP)

    def observe(self, merit: float, tolerance: float, distance: float, noise: float) -> None:
        """Progress is a fall in `merit` by more than `tolerance`. `noise` is a batch's worst."""
        is_clear = max(distance, noise) < _CLEAR
        self.patience = 1 if is_clear else _PATIENCE_NEAR if distance < _NEAR else _PATIENCE_FAR
        self.waited += 1
        if merit < self.reference - tolerance:
            self.waited, self.fruitful = 0, self.fruitful or self.reference < math.inf
        elif self.waited >= self.patience:
            self.stage += 2 if is_clear and not self.fruitful else 1
            self.waited, self.reference, self.fruitful = 0, merit, False
        if self.waited == 0:
            self.reference = min(merit, self.reference)

    def restart(self) -> None:
        """The objective has changed, so earlier merits no longer count."""
        self.reference, self.waited = math.inf, 0

    def finished(self, iteration: int) -> bool:
        return self.stage >= _STAGES or iteration >= self.budget


#: The error that a grid of `_FIRST_STEPS` may keep. The allowance grows as the cube of the steps,
#: so that each doubling must earn the time that it takes, up to just under the report's 1%.
_FIRST_STEPS, _FIRST_ERROR, _MOST_ERROR = 12, 5e-4, 0.008
#: With an error above this, training on the grid is wasted.
USELESS_ERROR = 0.05
#: The first grid has done its work once a miss that matters is within so many of its errors.
_MISS_THAT_MATTERS, _ERRORS_IN_MISS = 0.02, 6


@dataclass
class TimeGrid:
    """The number of time steps, and the `Plateau`'s stage when it last doubled."""

    time_steps: int
    refined_at: int = 0
    most_steps: int = field(kw_only=True)

    @property
    def dearness(self) -> float:
        """How many times longer an iteration takes than at first, and so must gain."""
        return self.time_steps / _FIRST_STEPS

    def refine(self, error: float, distance: float, plateau: Plateau) -> None:
        """Double the grid at once if it is far too coarse, or else when progress on it ends."""
        steps = self.time_steps
        explained = _MISS_THAT_MATTERS < distance < _ERRORS_IN_MISS * error
        settled = (explained and steps < 2 * _FIRST_STEPS) or plateau.stage > self.refined_at
        allowed = min(_FIRST_ERROR * (steps / _FIRST_STEPS) ** 3, _MOST_ERROR)
        if steps < self.most_steps and error > (allowed if settled else USELESS_ERROR):
            self.time_steps, self.refined_at = min(2 * steps, self.most_steps), plateau.stage
            plateau.restart()


#: A state cost that varies by this many times the cost of moving would stop the crowd at a wall.
_WALL = 10
#: Iterations in which walls rise to their full weight, slowly enough for paths to bend round them.
_EASE_ITERATIONS = 400


@dataclass
class Easing:
    """The weight of the state cost, which rises geometrically from `first_weight` to 1."""

    first_weight: float = 1.0
    eased: float = 1.0

    @property
    def weight(self) -> float:
        return self.first_weight ** (1 - self.eased)

    def begin(self, state_cost: float, moving_cost: float) -> None:
        if state_cost > _WALL * moving_cost:
            self.first_weight, self.eased = moving_cost / state_cost, 0.0

    def advance(self) -> None:
        self.eased = min(1.0, self.eased + 1 / _EASE_ITERATIONS)


#: One path that enters a wall gives a huge gradient, so it is cut at a few times the usual norm.
_CLIP = 3
#: The weight of the latest gradient in that usual norm, which follows about ten iterations.
_RECENT = 0.1


@dataclass
class Clipping:
    gradient_norm: float = math.inf

    @property
    def limit(self) -> float:
        return _CLIP * self.gradient_norm

    def observe(self, norm: float) -> None:
        usual = self.gradient_norm
        self.gradient_norm = norm if usual == math.inf else (1 - _RECENT) * usual + _RECENT * norm
