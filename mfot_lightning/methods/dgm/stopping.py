"""When more iterations of DGM would not help."""

import math
import statistics
from dataclasses import dataclass, field

#: A rescaled loss above this does not solve the equations in any useful sense.
DOUBTFUL_LOSS = 0.2
#: Each loss is on fresh points, so progress is judged by the median of so many.
_WINDOW = 10
#: Progress is a fall to this share, within so many iterations.
_PROGRESS, _PATIENCE = 0.7, 30
#: With more weights than this a step takes seconds, and must earn them within fewer iterations.
_MANY_WEIGHTS, _SHORT_PATIENCE = 2500, 8
#: A loss above this is noisy, and gets twice the patience. A run that ends there has not settled.
NOISY_LOSS = DOUBTFUL_LOSS / 4


@dataclass
class Stall:
    recent: list[float] = field(default_factory=list)
    reference: float = math.inf
    waited: int = 0
    weights: int = field(kw_only=True)

    @property
    def typical(self) -> float:
        return statistics.median(self.recent)

    def observe(self, loss: float) -> bool:
        """Note a loss, and say whether the losses have stopped falling."""
        self.recent, self.waited = [*self.recent[1 - _WINDOW :], loss], self.waited + 1
        if self.typical < _PROGRESS * self.reference:
            self.reference, self.waited = self.typical, 0
        patience = _SHORT_PATIENCE if self.weights > _MANY_WEIGHTS else _PATIENCE
        return self.waited > patience * (2 if self.typical > NOISY_LOSS else 1)
