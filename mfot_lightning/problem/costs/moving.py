"""Costs that change with time."""

from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.problem.costs.obstacles import Obstacle
from mfot_lightning.problem.costs.terms import StateCost
from mfot_lightning.problem.crowd import Crowd
from mfot_lightning.problem.part import Part


class _Timetable(Part):
    """Rows (k, w) at k times: linear between the times, and constant before and after them."""

    def __init__(self, times: Any, rows: Tensor, owner: str, name: str) -> None:
        self.times = checks.vector(times, f"{owner} times")
        if len(self.times) < 2 or (self.times.diff() <= 0).any():
            raise ProblemError(
                f"{owner} times must be two or more increasing numbers; got {self.times.tolist()}."
            )
        if rows.ndim != 2 or len(rows) != len(self.times):
            raise ProblemError(
                f"{owner} {name} must have one entry for each of the {len(self.times)} times; "
                f"got shape {tuple(rows.shape)}."
            )
        self.rows, self._spans, self._changes = rows, self.times.diff(), rows.diff(dim=0)

    def __call__(self, t: Tensor) -> Tensor:
        done = ((t.unsqueeze(-1) - self.times[:-1].to(t)) / self._spans.to(t)).clamp(0, 1)
        return self.rows[0].to(t) + done @ self._changes.to(t)


def _held(rows: Tensor, times: Tensor) -> Tensor:
    """A single row stands for every time."""
    return torch.cat([rows] * len(times)) if len(rows) == 1 else rows


class MovingObstacle(Obstacle):
    """An obstacle that moves in straight lines, and rests before the first time and after the last.

        f(t, x) = the obstacle's cost at x − offset(t)

    Args:
        obstacle: any other obstacle.
        times: two or more increasing times.
        offsets: how far it is shifted at each of them, (times, d).

    This trolley passes the origin at half time:

    >>> from mfot_lightning import Disc
    >>> trolley = MovingObstacle(Disc([0, 0], 0.5), times=[0, 1], offsets=[[0, -2], [0, 2]])
    >>> [trolley.contains(torch.zeros(2), t).item() for t in (0.0, 0.5, 1.0)]
    [False, True, False]
    """

    def __init__(self, obstacle: Obstacle, times: Any, offsets: Any) -> None:
        if not isinstance(obstacle, Obstacle):
            raise ProblemError(
                f"MovingObstacle obstacle must be an Obstacle, such as Disc; got {obstacle!r:.80}."
            )
        rows = checks.array(offsets, "MovingObstacle offsets")
        dim = obstacle.bounds().shape[-1]
        rows = rows[:, None] if rows.ndim == dim == 1 else rows
        self._offset = _Timetable(times, rows, "MovingObstacle", "offsets")
        if rows.shape[1] != dim:
            raise ProblemError(
                f"Each of MovingObstacle offsets needs {dim} coordinates, like the obstacle; "
                f"got {rows.shape[1]}."
            )
        self.obstacle = obstacle
        super().__init__(obstacle.weight, obstacle.sharpness)

    def _at_rest(self, t: Tensor | float, x: Tensor) -> Tensor:
        return x - self._offset(torch.as_tensor(t, dtype=x.dtype, device=x.device))

    def depth(self, x: Tensor) -> Tensor:
        """The depth at time 0."""
        return self.obstacle.depth(self._at_rest(0.0, x))

    def _depth_at(self, t: Tensor | float, x: Tensor) -> Tensor:
        return self.obstacle._depth_at(t, self._at_rest(t, x))

    def contains(self, x: Tensor, t: Tensor | float = 0.0) -> Tensor:
        return self.obstacle.contains(self._at_rest(t, x), t)

    def bounds(self) -> Tensor:
        """A box that holds the obstacle at all times."""
        return self.obstacle.bounds() + torch.stack(self._offset.rows.aminmax(dim=0))

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.obstacle.state_cost(t, self._at_rest(t, x), crowd)


class Attraction(StateCost):
    """A pull towards a point, which may move.

        f = weight(t) |x − center(t)|²

    Args:
        center: a point (d,), or one for each of the times.
        weight: a number, or one for each of the times.
        times: increasing times. Both change linearly between them, and are constant outside them.

    At half time this guide is at (1, 2), so an agent at the origin pays 3 · (1² + 2²):

    >>> guide = Attraction(center=[[0, 0], [2, 4]], weight=3.0, times=[0, 1])
    >>> guide.state_cost(t=torch.tensor([0.5]), x=torch.zeros(1, 2), crowd=None).item()
    15.0
    """

    def __init__(self, center: Any, weight: Any = 1.0, times: Any = None) -> None:
        centers = torch.atleast_2d(checks.array(center, "Attraction center"))
        weights = checks.vector(weight, "Attraction weight")[:, None]
        if times is None and max(len(centers), len(weights)) > 1:
            raise ProblemError("Attraction has several centers or weights; give their times too.")
        times = checks.vector([0.0, 1.0] if times is None else times, "Attraction times")
        self._center = _Timetable(times, _held(centers, times), "Attraction", "center")
        self._weight = _Timetable(times, _held(weights, times), "Attraction", "weight")

    def check(self, dim: int, control_dim: int) -> None:
        if (own := self._center.rows.shape[1]) != dim:
            raise ProblemError(
                f"Attraction center has {own} coordinates, but the state has dimension {dim}; "
                "give one point, or a list of points with their times."
            )

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        t = t.to(x)
        return self._weight(t)[..., 0] * (x - self._center(t)).square().sum(-1)
