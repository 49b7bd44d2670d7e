"""How large a control network, and how long a warm start, a problem gets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mfot_lightning.methods.direct import routes
from mfot_lightning.problem import Problem, terrain

#: Sines resolve fine detail up to this dimension. Above it there are too many directions.
_LOW_DIM = 3
#: Above this dimension, the usual width would be a bottleneck.
_HIGH_DIM = 16
#: The widths for a plain problem, most problems, and many dimensions.
_NARROW, _USUAL, _WIDE = 32, 64, 128
#: Bridges between two Gaussians have an affine drift, which is learnt this many times sooner.
_SOONER = 4
#: A warm start is never cut to under this many steps, which even that drift needs.
_SHORTEST = 75


@dataclass(frozen=True)
class Sizes:
    width: int
    depth: int
    waves: int
    ripples: int
    warm_start: int


def between_gaussians(problem: Problem) -> bool:
    ends = (law.components() for law in problem.ends)
    return all(parts is not None and len(parts[0]) == 1 for parts in ends)


def is_plain(problem: Problem) -> bool:
    """Whether nothing calls for fine detail: two Gaussians, few dimensions and no walls."""
    return between_gaussians(problem) and problem.dim <= _LOW_DIM and not terrain.of(problem).rough


def choose(options: Mapping[str, Any], dim: int, guided: bool, plain: bool) -> Sizes:
    """From the module's options, where None leaves the choice open. `guided`: it follows routes."""
    width = _NARROW if plain else _USUAL if dim <= _HIGH_DIM else _WIDE
    waves = width // 2 if dim <= _LOW_DIM and not guided else 0
    steps = options["warm_start"] * (routes.LONGER if guided else 1)
    return Sizes(
        width if options["width"] is None else options["width"],
        options["depth"] + guided,
        waves if options["waves"] is None else options["waves"],
        routes.RIPPLES * guided,
        max(math.ceil(steps / _SOONER), min(steps, _SHORTEST)) if plain else steps,
    )
