"""Which labelled group becomes which."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io.points import is_table
from mfot_lightning.io.rows import matched
from mfot_lightning.numerics import clusters, neighbours, sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Samples
from mfot_lightning.problem.laws.distributions import pick_cumulative
from mfot_lightning.simulation.process import ControlledProcess, given_points
from mfot_lightning.simulation.transport import transport

#: The agents that are moved in all, and the fewest for a group, whose shares then err by under 2%.
_AGENTS, _FEWEST = 2**14, 2**10
#: More groups than this are rather names of the rows, or measurements.
MOST_GROUPS = 256


@dataclass(frozen=True)
class _Labelled:
    """`points` (n, d) with `weights`, the place of each one's label among `names`."""

    points: Tensor
    weights: Tensor
    places: Tensor
    names: list[Any]


def _numbered(labels: Any, count: int, role: str) -> tuple[Tensor, list[Any]]:
    import pandas as pd  # which is slow to load

    values = np.asarray(labels.detach().cpu() if isinstance(labels, Tensor) else labels)
    if values.shape != (count,):
        raise ProblemError(
            f"{role} must give one label for each of {count:,} points; got shape {values.shape}."
        )
    rows = values.tolist()
    if (missing := pd.isna(values)).any():
        raise ProblemError(
            f'{role} has no label for row {missing.argmax()}; give it one, such as "other".'
        )
    names = sorted(set(rows), key=lambda name: (isinstance(name, str), name))
    if len(names) > MOST_GROUPS:
        raise ProblemError(
            f"{role} has {len(names):,} different labels, and the limit is {MOST_GROUPS}. Give "
            "each point the name of its group."
        )
    place = {name: k for k, name in enumerate(names)}
    return torch.tensor([place[label] for label in rows], device="cpu"), names


def _is_points(value: Any) -> bool:
    """And not the first of two labels."""
    return not isinstance(value, str) and (is_table(value) or np.ndim(value) == 2)


def _groups(solution: ControlledProcess, given: Any, t: float, role: str, seed: int) -> _Labelled:
    law, weights = solution.problem.laws.get(t), None
    if callable(given):
        known = max(when for when in solution.problem.laws if when <= t)
        points = solution.problem.laws[known].even_sample(_AGENTS, sampling.generator(seed, -14))
        points, weights = transport(solution, points, known, t, 1, seed + 1)
        labels = given(points)
    elif isinstance(given, tuple) and len(given) == 2 and _is_points(given[0]):
        table = given_points(solution.problem, given[0], role)
        points, labels = table.points, matched(given[1], table.index, role)
    elif isinstance(law, Samples):
        points, weights, labels = law.points, law.weights, matched(given, law.index, role)
    else:
        t += solution.problem.start_time
        raise ProblemError(
            f"The problem has no Samples at t = {t:g} for {role} to label. Give a pair (points, "
            "labels), or a function from points to labels."
        )
    weights = torch.ones_like(points[:, 0]) if weights is None else weights
    return _Labelled(points, weights, *_numbered(labels, len(points), role))


def _nearest(x: Tensor, groups: _Labelled) -> Tensor:
    """The place of the label of the nearest point that has weight."""
    used = groups.weights > 0
    known = groups.points[used]
    origin, unit = known.mean(0), clusters.robust_units(known.std(0, correction=0))
    x, known = (((y - origin) / unit).float() for y in (x, known))
    return groups.places[used][neighbours.nearest(x, known)]


@computing(gradients=False)
def transitions(
    solution: ControlledProcess, before: Any, after: Any, start: float, end: float, seed: int
) -> dict[Any, dict[Any, float]]:
    rng = sampling.generator(checks.count(seed, "seed", 0), -15)
    first = _groups(solution, before, start, "before", seed)
    last = None if callable(after) else _groups(solution, after, end, "after", seed)
    n, sent = max(_FEWEST, _AGENTS // len(first.names)), {}
    for k, name in enumerate(first.names):
        if (total := (first.weights * (first.places == k)).cumsum(0))[-1] > 0:
            z = torch.special.ndtri(sampling.sobol(n, 1, rng)[:, 0])
            sent[name] = first.points[pick_cumulative(total, z)]
    moved, masses = transport(solution, torch.cat([*sent.values()]), start, end, 1, seed)
    if last is None:
        places, names = _numbered(after(moved), len(moved), "after")
    else:
        places, names = _nearest(moved, last), last.names
    rows = zip(places.view(-1, n), masses.view(-1, n), strict=True)
    shares = (row.bincount(mass, len(names)) / mass.sum() for row, mass in rows)
    return {
        name: dict(zip(names, row.tolist(), strict=True))
        for name, row in zip(sent, shares, strict=True)
    }
