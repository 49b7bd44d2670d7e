"""Exact transport between points, where there is no noise: each moves in a straight line.

A law that is not a few points is replaced by an even sample, and solved again with half as many for
the error.
"""

import math
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import memory, sampling, transport
from mfot_lightning.numerics.linalg import mean_and_covariance
from mfot_lightning.problem import Distribution, Problem, Samples
from mfot_lightning.problem.laws.distributions import pick
from mfot_lightning.problem.laws.samples import cannot_spread
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.base import Offer, Result, Solver
from mfot_lightning.solvers.policies import ReferencePolicy

#: Sorting is quick, so it takes this many times as many points.
_SORTING = 8


class LinePolicy(ReferencePolicy):
    """The control of the nearest of some straight lines, in the metric of the cost."""

    kind = "lines"
    starts: Tensor
    moves: Tensor
    weights: Tensor
    metric: Tensor
    gain: Tensor

    def __init__(self, problem: Problem, lines: int) -> None:
        super().__init__()
        self.options, d = {"lines": lines}, problem.dim
        memory.require(16 * lines * (d + 1), f"A table of {lines} lines", "fewer")
        self._allocate(times=(2,), starts=(lines, d), moves=(lines, d), weights=(lines,))
        self._allocate(metric=(d, d), gain=(d, problem.control_dim))

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        s, origin = t / self.times[1], self.starts[0]
        y, a, b = (z @ self.metric for z in (x.detach() - origin, self.starts - origin, self.moves))
        if s.ndim == 0 and not torch.compiler.is_exporting():
            tree = KDTree((a + s * b).numpy(), balanced_tree=False)
            nearest = torch.from_numpy(tree.query(y.nan_to_num(0, 0, 0).clamp(-1e99, 1e99))[1])
        else:
            s = s.reshape(-1, 1).expand(y.shape[0], 1)
            left = torch.cat([y, s * y, torch.ones_like(s), s, s * s], 1)
            squares = torch.stack([(a * a).sum(1), 2 * (a * b).sum(1), (b * b).sum(1)], 1)
            nearest = (left @ torch.cat([-2 * a, -2 * b, squares], 1).T).argmin(1)
        return self.moves[nearest] @ self.gain

    def log_density(self, t: Tensor, x: Tensor) -> None:  # type: ignore[override]
        return None

    def sample(self, t: float, n: int, generator: torch.Generator) -> Tensor:
        chosen = pick(self.weights, sampling.normal((n,), generator))
        return self.starts[chosen] + t / self.times[1] * self.moves[chosen]


def _count(law: Distribution) -> float:
    return int(law.weights.count_nonzero()) if isinstance(law, Samples) else math.inf


def atoms(law: Distribution, most: int) -> tuple[Tensor, Tensor]:
    """At most so many points that stand for a law, and their weights."""
    if isinstance(law, Samples) and _count(law) <= most:
        return law.points[law.weights > 0], law.weights[law.weights > 0]
    x = law.even_sample(most, sampling.generator(most))
    return x, torch.full_like(x[:, 0], 1 / most)


def straight_lines(
    problem: Problem, metric: Tensor, sizes: list[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """The lines' starts and moves (lines, d), and their weights."""
    (x, a), (y, b) = map(atoms, problem.ends, sizes)
    i, j, weights = transport.plan(x @ metric, y @ metric, a, b)
    return x[i], y[j] - x[i], weights


class ExactTransport(Solver):
    """The optimal plan between points of the two ends."""

    name, rank = "reference/transport", 6

    @classmethod
    def require(cls, problem: Problem) -> None:
        grids.require_target(problem)
        if problem.structure.noise != "none":
            raise UnsupportedProblemError("there is noise")
        if cannot_spread(*problem.ends):
            raise UnsupportedProblemError("a few starting points cannot spread without noise")
        problem.structure.kinetics()

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        return Offer(10, "there is no noise, and no cost but that of moving", "proved")

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        return {"points": 2048}

    @staticmethod
    def solve(problem: Problem, points: int = 4096) -> Result:
        kinetics, d = problem.structure.kinetics(), problem.dim
        metric = torch.linalg.inv(torch.linalg.cholesky(2 * kinetics.mobility)).T
        most = checks.count(points, "points", 16)
        memory.require(50 * most**2 * (d > 1), f"Transport between {most} points", "fewer points")
        most *= _SORTING if d == 1 else 1

        def cost(moves: Tensor, weights: Tensor) -> float:
            return ((moves @ metric).square().sum(1) @ weights).item()

        starts, moves, weights = straight_lines(problem, metric, [most, most])
        least, error = cost(moves, weights), 0.0
        fewer = [most // (1 + (_count(law) > most)) for law in problem.ends]
        if min(fewer) < most:  # the bias falls as points^(-2 / d)
            error = abs(cost(*straight_lines(problem, metric, fewer)[1:]) - least) / (
                2 ** (2 / max(d, 2)) - 1
            )
            for law, kept in ((problem.initial, starts), (problem.destination, starts + moves)):
                covs = law.moments()[1], mean_and_covariance(kept, weights)[1]
                own, got = (
                    (metric.T @ cov @ metric).diagonal().clamp_min(0).sqrt() for cov in covs
                )
                error += (own - got).square().sum().item()  # both samples may lack a rare, far row
        policy = LinePolicy(problem, len(weights)).filled(
            times=[0, problem.horizon],
            starts=starts,
            moves=moves,
            weights=weights,
            metric=metric,
            gain=kinetics.gain.T,
        )
        return Result(
            policy, least + kinetics.constant, error, least, facts={"lines": len(weights)}
        )
