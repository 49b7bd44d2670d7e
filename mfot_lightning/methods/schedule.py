"""A learning rate that falls when the answer stops improving, and says when to stop."""

import math
from dataclasses import dataclass

_STAGES = 5


@dataclass
class Plateau:
    """Halves the rate after `patience` checks without progress; five halvings end the run.

    The rate also falls over the second half of `budget` iterations, so a run that is still
    improving at the end has settled too.
    """

    budget: int
    patience: int = 2
    stage: int = 0
    waited: int = 0
    reference: float = math.inf
    reference_miss: float = math.inf

    def factor(self, iteration: int) -> float:
        by_budget = _STAGES * (2 * iteration / self.budget - 1)
        return 0.5 ** min(max(self.stage, by_budget), _STAGES)

    def observe(self, merit: float, tolerance: float, miss: float = math.inf) -> None:
        """Progress is a fall in `merit` by more than `tolerance`, or in `miss` by a third."""
        self.waited += 1
        if merit < self.reference - tolerance or miss < self.reference_miss * 2 / 3:
            self.waited = 0
        elif self.waited >= self.patience:
            self.stage, self.waited, self.reference = self.stage + 1, 0, merit
        if self.waited == 0:
            self.reference = min(merit, self.reference)
            self.reference_miss = min(miss, self.reference_miss)

    def restart(self) -> None:
        """The objective has changed, so earlier merits no longer count."""
        self.reference, self.waited = math.inf, 0

    def finished(self, iteration: int) -> bool:
        return self.stage >= _STAGES or iteration >= self.budget
