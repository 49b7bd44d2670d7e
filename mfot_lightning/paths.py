"""Simulated agents, as tensors and as a data frame."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from mfot_lightning.io import results

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Paths:
    """Simulated agents.

    Attributes:
        times: (steps + 1,), evenly spaced from 0 to the horizon.
        positions: (steps + 1, n, d).
        controls: (steps + 1, n, k).
        columns: the names of the coordinates, if the problem or the starting points have them.
        labels: the other columns and the index of the table of starting points, if there was one.

    Examples:
        >>> from mfot_lightning import Gaussian, Problem, solve
        >>> shift = solve(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)), "reference")
        >>> shift.simulate(start=[[0.5]], steps=2).to_frame().round(3)
           agent  time  x_0  control_0
        0      0   0.0  0.5        2.0
        1      0   0.5  1.5        2.0
        2      0   1.0  2.5        2.0
    """

    times: Tensor
    positions: Tensor
    controls: Tensor
    columns: tuple[str, ...] | None = field(default=None, repr=False)
    labels: "DataFrame | None" = field(default=None, repr=False)

    def to_frame(self, ends: bool = False) -> "DataFrame":
        """A row for each agent and time: agent, time, the coordinates, the controls, the labels.

        Args:
            ends: give one row for each agent instead, with its labels and its last position, and
                with the index of the table that it started from.
        """
        if ends:
            return results.of_points(self.positions[-1], self.columns, self.labels)
        count, n, dim = self.positions.shape
        names = results.names_or_numbers(self.columns, dim)
        agent, labels = np.arange(n).repeat(count), results.with_index(self.labels)
        x, v = (each.permute(2, 1, 0).flatten(1) for each in (self.positions, self.controls))
        columns = [("agent", agent), ("time", self.times.repeat(n)), *zip(names, x, strict=True)]
        columns += [(f"control_{k}", each) for k, each in enumerate(v)]
        labels = None if labels is None else labels.iloc[agent].reset_index(drop=True)
        return results.frame(columns, labels, labels_first=False)


def tensors(paths: Paths) -> dict[str, Tensor]:
    return {"times": paths.times, "positions": paths.positions, "controls": paths.controls}
