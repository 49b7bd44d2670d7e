"""What a planner reads: where the crowd is densest, whether it keeps a limit, and what passes."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import shapes
from mfot_lightning.problem import Problem
from mfot_lightning.simulation import enclosed
from mfot_lightning.simulation.process import ControlledProcess

#: The peak is the density that so many of the agents exceed. At a corner, m itself has no bound.
_DENSEST = 0.01
#: Within this share of max_density, the crowd is at the limit.
AT_LIMIT = 0.98
#: The neighbours by which the density round an agent is compared with the limit.
_NEIGHBOURS = 32
#: More of the crowd than this above the limit fails a check. Sampling alone gives up to half of it.
_TOO_MANY = 0.03


def _density(solution: ControlledProcess, t: float, x: Tensor) -> Tensor:
    log_m = solution.policy.log_density(x.new_tensor(t), x)
    return enclosed.density(solution.problem, x, x) if log_m is None else log_m.exp()


def _over_limit(problem: Problem, x: Tensor, limit: float) -> float:
    """The share of the mass above the limit, from the agents alone, and not inflated by noise.

    An agent's nearest neighbours say whether it is too dense there, and the next say by how much.
    """
    total, x = len(x), x[problem.exits.taken(x) < 0] if problem.exits else x
    if (mass := len(x) / total) < 1 and len(x) <= 2 * _NEIGHBOURS:
        return 0.0
    limit /= mass
    (near, inner), (far, outer) = enclosed.neighbourhoods(
        problem, x, x, (_NEIGHBOURS, 2 * _NEIGHBOURS)
    )
    excess = 1 - limit * (outer - inner) / (far - near).clamp_min(1 / len(x))
    return mass * max((excess * (near > limit * inner)).mean().item(), 0.0)


def figures(
    solution: ControlledProcess, positions: Mapping[float, Tensor]
) -> tuple[dict[str, Any], str | None]:
    """The report's figures, from the agents (n, d) at some times; and how a limit is broken."""
    problem = solution.problem
    densities = {t: _density(solution, t, x) for t, x in positions.items()}
    peaks = {t: m.quantile(1 - _DENSEST).item() for t, m in densities.items()}
    when = max(peaks, key=peaks.__getitem__)
    where = positions[when][densities[when].argmax()].tolist()
    found = {"peak_density": peaks[when], "peak_time": when, "peak_position": where}
    if (limit := problem.max_density) is None:
        return found, None
    excesses = {t: _over_limit(problem, x, limit) for t, x in positions.items()}
    when = max(excesses, key=excesses.__getitem__)
    packed = ((m > AT_LIMIT * limit).double().mean().item() for m in densities.values())
    found |= {"at_limit": max(packed), "over_limit": excesses[when]}
    fault = f"at t = {when:.3g}, {excesses[when]:.0%} of the crowd is above max_density"
    return found, fault if excesses[when] > _TOO_MANY else None


def _side(start: Tensor, end: Tensor, x: Tensor) -> Tensor:
    """Whether (...) each point is on the right of the line from start to end."""
    along, offset = end - start, x - start
    return along[..., 0] * offset[..., 1] < along[..., 1] * offset[..., 0]


def passed(problem: Problem, paths: Tensor, line: Any, masses: Tensor | None = None) -> Tensor:
    """The share (times,) of paths (times, n, d) that have crossed a line, less returns.

    With `masses` (times, n), each counts with that which it has as it crosses.
    """
    weights = 1.0 if masses is None else (masses[1:] + masses[:-1]) / 2
    net = paths.new_zeros(len(paths))
    if problem.dim == 1:
        beyond = (paths[..., 0] > checks.number(line, "line")).double()
        net[1:] = (beyond.diff(dim=0) * weights).mean(1)
        return net.cumsum(0)
    if problem.dim != 2:
        raise ProblemError(
            f"A line parts the plane, but this problem has {problem.dim} coordinates. Count the "
            "agents of simulate() on each side of your surface."
        )
    corners = shapes.line(line, "line")
    for start, end in zip(corners, corners[1:], strict=False):
        between = _side(paths[:-1], paths[1:], start) != _side(paths[:-1], paths[1:], end)
        net[1:] += (_side(start, end, paths).double().diff(dim=0) * between * weights).mean(1)
    return net.cumsum(0)
