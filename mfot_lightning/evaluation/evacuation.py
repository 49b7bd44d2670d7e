"""Who has left, when, and by which exit."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.problem.exits import Exits

#: The report's keys for the times by which these shares have left.
_MARKS = {"half_left_by": 0.5, "most_left_by": 0.95}


def shares(exits: Exits, taken: Tensor) -> Tensor:
    """The share (..., exits) of agents that have taken each, from their numbers (..., n)."""
    return torch.stack([(taken == k).double().mean(-1) for k in range(len(exits))], -1)


@dataclass
class Departures:
    """Follows a simulation step by step."""

    exits: Exits
    times: list[float] = field(default_factory=list)
    gone: list[Tensor] = field(default_factory=list)

    def note(self, t: float, x: Tensor) -> None:
        self.times.append(t)
        self.gone.append(shares(self.exits, self.exits.taken(x)))

    def figures(self) -> dict[str, Any]:
        """A time is infinite if so many have not left by the horizon."""
        left = torch.stack(self.gone).sum(1).numpy()
        found: dict[str, Any] = {"still_inside": max(1 - left[-1].item(), 0.0)}
        for name, share in _MARKS.items():
            k = left.searchsorted(share)
            found[name] = math.inf
            if k < len(left):
                found[name] = np.interp(
                    share, left[k - 1 : k + 1], self.times[k - 1 : k + 1]
                ).item()
        return found | {"exit_shares": self.gone[-1].tolist()}
