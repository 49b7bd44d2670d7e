"""`leave_one_out`: how well a method predicts snapshots that it has not seen."""

from pathlib import Path
from typing import Any

from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.api.entry import require_problem, solve
from mfot_lightning.errors import ProblemError
from mfot_lightning.evaluation.report import Report
from mfot_lightning.numerics import transport
from mfot_lightning.problem import Problem, scales
from mfot_lightning.solvers.transport import atoms, straight_lines


def _w1(x: Tensor, a: Tensor, y: Tensor, b: Tensor) -> float:
    return transport.distance(x, y, a, b, power=1)


def leave_one_out(
    problem: Problem, method: str | Path = "auto", *, points: int = 2048, **options: Any
) -> Report:
    """Leave each inner snapshot out in turn, and predict it from the one before.

    Only the leg that spans the gap is solved, since the other legs do not change it.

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
    require_problem(problem)
    if len(problem.laws) < 3:
        raise ProblemError(
            "The problem has no snapshot between two other laws to leave out; give one."
        )
    if given := options.keys() & {"folder", "resume"}:
        raise ProblemError(f"leave_one_out makes several runs, so leave out {given.pop()}.")
    times, most, scores = list(problem.laws), checks.count(points, "points", 16), Report()
    for before, t, after in zip(times, times[1:], times[2:], strict=False):
        gap = problem.between(before, after)
        (x, weights), unseen = (atoms(problem.laws[when], most) for when in (before, t))
        predicted = solve(gap, method, **options).transport(
            x, 0, t - before, seed=options.get("seed") or 0
        )
        metric = (1 / scales.measure(gap).reach).diag()
        starts, moves, shares = straight_lines(gap, metric, [most, most])
        scores[t] = {  # type: ignore[index]
            "prediction": _w1(predicted, weights, *unseen),
            "no_change": _w1(x, weights, *unseen),
            "straight_lines": _w1(
                starts + (t - before) / gap.horizon * moves, shares / shares.sum(), *unseen
            ),
        }
    return scores
