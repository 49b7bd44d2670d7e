"""Which agents touch an obstacle, and which walk through one."""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from mfot_lightning.numerics import derivatives
from mfot_lightning.problem import Obstacle, Problem

#: At this sharpness times depth, the penalty is past its soft edge.
_DEEP = 4.0
#: An agent has crossed a wall's middle if the far side is within so many times its depth.
_BEYOND = 3.0


@dataclass
class _Contact:
    """Each agent's deepest point so far in one obstacle: `depth` and `t` (n,), and `x` (n, d)."""

    obstacle: Obstacle
    depth: Tensor
    t: Tensor
    x: Tensor
    began_inside: Tensor

    @torch.enable_grad()
    def crossed(self) -> Tensor:
        """Whether (n,) each went well inside, or over the middle of a wall however thin."""
        x = derivatives.tracked(self.x)
        slope = derivatives.gradient(self.obstacle._depth_at(self.t, x), x).detach()
        inwards = (slope / slope.square().sum(-1, keepdim=True)).nan_to_num(0, 0, 0)
        further = self.obstacle._depth_at(self.t, self.x + _BEYOND * self.depth[:, None] * inwards)
        return (self.depth > 0) & ((further < 0) | (self.obstacle.sharpness * self.depth > _DEEP))


@dataclass
class Contacts:
    """Follows a simulation step by step."""

    obstacles: dict[str, Obstacle]
    _each: dict[str, _Contact] = field(default_factory=dict)

    @classmethod
    def on(cls, problem: Problem) -> Self | None:
        terms = zip(problem.term_names, problem.cost, strict=True)
        obstacles = {name: term for name, term in terms if isinstance(term, Obstacle)}
        return cls(obstacles) if obstacles else None

    def note(self, times: Tensor, x: Tensor) -> None:
        """One step, from x[0] to x[1]."""
        self._last = times[1], x[1]
        for name, obstacle in self.obstacles.items():
            depth, along = obstacle._deepest(times, x)
            t, y = torch.lerp(times[0], times[1], along), torch.lerp(x[0], x[1], along[:, None])
            known = self._each.setdefault(name, _Contact(obstacle, depth, t, y, depth > 0))
            deeper = depth > known.depth
            known.depth, known.t = depth.where(deeper, known.depth), t.where(deeper, known.t)
            known.x = y.where(deeper[:, None], known.x)

    def entered(self) -> float:
        """The share of the agents that were ever inside an obstacle."""
        return torch.stack([c.depth > 0 for c in self._each.values()]).any(0).double().mean().item()

    def worst_crossing(self) -> tuple[float, str]:
        """The share that walks through some obstacle, and the name of the one that most do.

        Agents that begin or end inside one have no choice about it.
        """
        t, x = self._last
        each = {
            name: contact.crossed() & ~contact.began_inside & ~contact.obstacle.contains(x, t)
            for name, contact in self._each.items()
            if contact.obstacle.weight > 0
        }
        if not each:
            return 0.0, ""
        share = torch.stack([*each.values()]).any(0).double().mean().item()
        return share, max(each, key=lambda name: int(each[name].sum()))
