"""Whether two problems are the same, in one process or across a checkpoint.

Built-in parts are compared by their arguments. Users' code cannot be, so it is compared by a
fingerprint: its values at fixed points, which checkpoints keep. Changing how those values are
found from the points would turn released checkpoints away.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Distribution, Dynamics, Problem, scales
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.dynamics import has_own_diffusion
from mfot_lightning.problem.growth import StatedGrowth
from mfot_lightning.problem.probe import unless_declined
from mfot_lightning.problem.restricted import uncut
from mfot_lightning.storage.saving import has_own_code, to_plain

#: The most points, and the most coordinates of all points, which keep a checkpoint small.
_POINTS, _COORDINATES = 1024, 2**15
#: Two machines round the same float32 code differently, by less than this share.
_ROUNDING = 1e-5
_COSTS = ("cost", "terminal_cost")


def _points(problem: Problem) -> dict[str, Tensor]:
    """Irregular times, and points from the line between the ends out to twice their box."""
    units, rng = scales.measure(problem), sampling.generator(0)
    n = max(8, min(_POINTS, _COORDINATES // problem.dim))
    cube = sampling.sobol(n, 3 + problem.dim, rng)
    line = torch.lerp(units.means[0], units.means[1], cube[:, 1:2])
    x = line + cube[:, 2:3] * (2 * cube[:, 3:] - 1) * units.box.diff(dim=0)
    v = units.control * sampling.normal((n, problem.control_dim), rng)
    log_m = sampling.normal((n,), rng) - (4 * units.length).log().sum()
    return {"t": cube[:, 0] * problem.horizon, "x": x, "v": v, "log_m": log_m.clamp(-50, 50)}


def _values(part: Any, t: Tensor, x: Tensor, v: Tensor, log_m: Tensor) -> Tensor | None:
    crowd = FieldCrowd(x, log_m, x[:8], torch.full_like(t[:8], 1 / 8))
    with unless_declined():
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)  # for a function that draws random numbers
            if isinstance(part, Distribution):
                values = part.sample(len(x), sampling.generator(0))
            elif isinstance(part, StatedGrowth):
                values = part.prior_at(t, x)
            elif isinstance(part, Dynamics):
                sigma = part.diffusion(t, x) if has_own_diffusion(part) else part.sigma
                values = torch.cat([part.drift(t, x, v, crowd).flatten(), sigma.flatten()])
            else:
                values = (
                    t.new_tensor(part) if isinstance(part, float) else part.cost(t, x, v, crowd)
                )
        return values.detach().to(t, copy=True)
    return None


def _numbered(lists: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{key}[{i}]": term for key in _COSTS for i, term in enumerate(lists.get(key, ()))}


def _parts(problem: Problem) -> dict[str, Any]:
    named = {name: getattr(problem, name) for name in ("initial", "dynamics", "horizon")}
    named |= {"target": problem.target} if problem.target else {}
    named |= {f"snapshots[{i}]": law for i, law in enumerate(problem.snapshots.values())}
    named |= {"growth": problem.growth} if problem.growth else {}
    named = {name: uncut(part) for name, part in named.items()}
    return named | _numbered({name: getattr(problem, name) for name in _COSTS})


@computing(gradients=True)
def describe(problem: Problem) -> dict[str, Any]:
    """The "problem" as plain data, and a "fingerprint" if it has code of the user's."""
    plain, parts = to_plain(problem), _parts(problem)
    if type(problem) is Problem:
        data = plain | _numbered(plain)
        pairs = plain["snapshots"]["value"] if problem.snapshots else []
        data |= {f"snapshots[{i}]": law for i, (_, law) in enumerate(pairs)}
        parts = {name: part for name, part in parts.items() if has_own_code(data[name])}
    if not parts:
        return {"problem": plain}
    points = _points(problem)
    values = {name: _values(part, **points) for name, part in parts.items()}
    return {"problem": plain, "fingerprint": {"points": points, "values": values}}


def _same_data(one: Any, other: Any) -> bool:
    """Whether plain data agree, wherever their code lives now, and if it has a name or not."""
    if any(isinstance(each, dict) and set(each) == {"unsaved"} for each in (one, other)):
        return True
    if isinstance(one, dict) and isinstance(other, dict):
        keys = (one.keys() | other.keys()) - {"index"}  # the names of rows change no answer
        return all(k in one and k in other and _same_data(one[k], other[k]) for k in keys)
    if isinstance(one, str) and isinstance(other, str):
        return one.partition("@")[0] == other.partition("@")[0]
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same_data, one, other))
    one, other = (each.numpy() if torch.is_tensor(each) else each for each in (one, other))
    return np.array_equal(one, other)


def _same_values(one: Tensor | None, other: Tensor | None) -> bool:
    if one is None or other is None or one.shape != other.shape:
        return one is other
    typical = other.nan_to_num(0, 0, 0).abs().median().item()
    return torch.allclose(one, other, _ROUNDING, _ROUNDING * typical, equal_nan=True)


@computing(gradients=True)
def is_described_by(problem: Problem, description: Mapping[str, Any]) -> bool:
    """Whether this is the problem that `describe` was given."""
    if not _same_data(description["problem"], to_plain(problem)):
        return False
    parts, known = _parts(problem), description.get("fingerprint", {"values": {}})
    return all(
        name in parts and _same_values(_values(parts[name], **known["points"]), values)
        for name, values in known["values"].items()
    )
