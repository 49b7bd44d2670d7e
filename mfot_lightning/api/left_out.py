"""`leave_one_out` and `choose_noise`: how well snapshots are predicted that were not seen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.api.entry import require_problem, solve
from mfot_lightning.errors import ProblemError
from mfot_lightning.evaluation.report import Report
from mfot_lightning.methods.bridge import BridgeModule
from mfot_lightning.numerics import transport
from mfot_lightning.problem import LinearDynamics, Problem, Samples, scales
from mfot_lightning.problem.laws.samples import usual_noise
from mfot_lightning.simulation import coupling
from mfot_lightning.simulation import transport as moving
from mfot_lightning.solution import Solution
from mfot_lightning.solvers.transport import atoms, straight_lines

#: The outcomes whose mean is a point's prediction. They leave 6% of the noise's variance.
_DRAWS = 16
#: The noises that are tried by default, as multiples of the usual one.
_MULTIPLES = (0.25, 0.5, 1.0, 2.0, 4.0)
#: A score within this share of the best, or within chance of it, is as good.
_AS_GOOD = 0.05
#: Points and their weights.
Atoms = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class _Gap:
    """The `problem` across the snapshot at this `time`, which is so long `after` its start."""

    problem: Problem
    time: float
    after: float
    before: Atoms
    unseen: Atoms
    most: int

    def predicted(self, solution: Solution, draws: int, seed: int) -> Atoms:
        x, masses = moving.transport(solution, self.before[0], 0.0, self.after, draws, seed)
        return x, masses * self.before[1] / (masses @ self.before[1])

    def on_measured_bridges(self, solution: Solution, seed: int) -> Atoms | None:
        """The mean of the bridges through each row of both neighbours, if those are straight.

        Rows are joined to rows, so the guess has the data's own tails. The nearer side counts more.
        """
        (first, last), share = self.problem.ends, self.after / self.problem.horizon
        if not (isinstance(first, Samples) and isinstance(last, Samples)):
            return None
        if BridgeModule.refusal(self.problem) or self.problem.constraints:
            return None
        offspring, points, weights = coupling.offspring(solution, None, seed), [], []
        x, y = first.points.numpy(), last.points.numpy()
        masses = offspring * (first.weights.numpy() * offspring.sum(1) ** (share - 1))[:, None]
        rng = np.random.default_rng(seed)
        for own, other, links, way in ((x, y, masses, share), (y, x, masses.T, 1 - share)):
            total = links.sum(1)
            rows = rng.permutation(np.flatnonzero(total > 0))[: self.most // 2]
            points.append((1 - way) * own[rows] + way * (links @ other)[rows] / total[rows, None])
            weights.append((1 - way) * total[rows] / total[rows].sum())
        return torch.from_numpy(np.concatenate(points)), torch.from_numpy(np.concatenate(weights))


def _gaps(problem: Problem, points: int, name: str, options: dict[str, Any]) -> Iterator[_Gap]:
    require_problem(problem)
    if len(problem.laws) < 3:
        raise ProblemError(
            "The problem has no snapshot between two other laws to leave out; give one."
        )
    if given := options.keys() & {"folder", "resume"}:
        raise ProblemError(f"{name} makes several runs, so leave out {given.pop()}.")
    times, most = list(problem.laws), checks.count(points, "points", 16)
    for before, t, after in zip(times, times[1:], times[2:], strict=False):
        seen, unseen = (atoms(problem.laws[when], most) for when in (before, t))
        yield _Gap(
            problem.between(before, after), problem.start_time + t, t - before, seen, unseen, most
        )


def leave_one_out(
    problem: Problem, method: str | Path = "auto", *, points: int = 2048, **options: Any
) -> Report:
    """Leave each inner snapshot out in turn, and predict it from those beside it.

    Only the leg that spans the gap is solved, since the other legs do not change it. The prediction
    holds the mean of each point's paths, since noise would raise the score by itself.

    Each score is an exact distance between a guess and the snapshot:

        W1 = the least E |X − Y| over all pairings of X from the guess and Y from the snapshot

    Args:
        problem: one with snapshots.
        method: as in `solve`.
        points: the most points of a law that are moved and compared.
        options: further arguments of `solve`, such as `seed`.

    Returns:
        For each snapshot's time, the W1 distance to it from the "prediction", from "no_change"
        since the snapshot before, and from "straight_lines" under exact transport to the next.

    This crowd is at 0, 3 and 4 in turn. Without the middle snapshot it is predicted to be at 2:

    >>> from mfot_lightning import Gaussian
    >>> laws = {t: Gaussian([mean], 0.01) for t, mean in enumerate([0.0, 3.0, 4.0])}
    >>> scores = leave_one_out(Problem.from_snapshots(laws), "reference", points=256)
    >>> {name: round(w1, 2) for name, w1 in scores[1].items()}
    {'prediction': 1.0, 'no_change': 3.0, 'straight_lines': 1.0}
    """
    scores = Report()
    for gap in _gaps(problem, points, "leave_one_out", options):
        metric, (y, b) = (1 / scales.measure(gap.problem).reach).diag(), gap.unseen
        starts, moves, shares = straight_lines(gap.problem, metric, [points, points])
        solution, seed = solve(gap.problem, method, **options), options.get("seed") or 0
        guess = gap.on_measured_bridges(solution, seed) or gap.predicted(solution, _DRAWS, seed)
        guesses = {
            "prediction": guess,
            "no_change": gap.before,
            "straight_lines": (starts + gap.after / gap.problem.horizon * moves, shares),
        }
        scores[gap.time] = {  # type: ignore[index]
            name: transport.distance(x, y, a / a.sum(), b, power=1)
            for name, (x, a) in guesses.items()
        }
    return scores


def choose_noise(
    problem: Problem,
    sigmas: Sequence[float] | None = None,
    method: str | Path = "bridge",
    *,
    points: int = 2048,
    **options: Any,
) -> Report:
    """The σ under which the inner snapshots are best predicted, each left out in turn.

    The score is the mean energy distance from one random outcome of each point to the snapshot:

        E |X − Y| − E |X − X'| / 2 − E |Y − Y'| / 2

    It is least where the two laws agree, so too little noise counts as much as too much. Of the
    noises that score alike, the largest is taken, since it claims the least about each agent.

    Args:
        problem: one with snapshots and `LinearDynamics`, whose own sigma is not used.
        sigmas: those to try. By default they are from a quarter to four times the σ that
            `Problem.from_cells` would take.
        method: as in `solve`.
        points: as in `leave_one_out`.
        options: further arguments of `solve`.

    Returns:
        The chosen "sigma", and the "scores" of all.

    Between two equal Gaussians, a bridge with the noise σ has the variance (1 + √(1 + σ⁴)) / 2:

    >>> from mfot_lightning import Gaussian
    >>> laws = {t: Gaussian([0.0], variance) for t, variance in enumerate([1.0, 2.56, 1.0])}
    >>> choose_noise(Problem.from_snapshots(laws), [0.5, 2.0, 4.0], progress=False)["sigma"]
    2.0
    """
    gaps = list(_gaps(problem, points, "choose_noise", options))
    if type(problem.dynamics) is not LinearDynamics:
        raise ProblemError("choose_noise sets the sigma of LinearDynamics; give the problem those.")
    if sigmas is None:
        sigmas = [multiple * usual_noise(problem.laws) for multiple in _MULTIPLES]
    scores = dict.fromkeys(checks.vector(sigmas, "sigmas").tolist(), 0.0)
    for sigma in scores:
        noisy = LinearDynamics(**problem.dynamics.arguments() | {"sigma": sigma})
        for gap in gaps:
            solution = solve(gap.problem.replace(dynamics=noisy), method, **options)
            (x, a), (y, b) = gap.predicted(solution, 1, options.get("seed") or 0), gap.unseen
            scores[sigma] += transport.energy_distance(x, y, a, b) / len(gaps)
    # An energy distance between samples of one law is about their spread over their number.
    chance = max(
        (b @ (y - b @ y).square().sum(1)).sqrt() * (b @ b) for y, b in (g.unseen for g in gaps)
    )
    least = min(scores.values())
    enough = least + _AS_GOOD * abs(least) + chance.item()
    return Report(sigma=max(s for s, score in scores.items() if score <= enough), scores=scores)
