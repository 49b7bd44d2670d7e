"""Costs of time and place with hills or hollows, such as walls, which make routes differ."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics import derivatives, sampling
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.problem import probe, scales
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.model import Model, once

#: The most segments on which a term is tried at each width, and the most coordinates in them.
_SEGMENTS, _COORDINATES = 2**13, 2**17
#: Those widths, as multiples of a box round both ends. The first keeps near the straight route.
_WIDTHS = (0.1, 1.0, 2.0, 4.0)
#: A term that seems plain is then tried out to so many times the box's longest side, all round.
_AROUND = (1.0, 3.0)
#: A hill matters if staying on it would cost this share of the cost of moving.
_NOTABLE = 0.1
#: A direction counts if it has this share of the slopes that the commonest direction has.
_COMMON = 0.02


@dataclass(frozen=True)
class Landscape:
    """Found from a problem's values, whatever classes state it.

    Attributes:
        rough: the positions in `problem.cost` of the terms that ignore the control and the crowd,
            and are neither convex nor quadratic.
        axes: orthonormal directions (d, r) in which those vary, in units of `Scales.reach`.
    """

    rough: tuple[int, ...]
    axes: Tensor


def rate(problem: Model, terms: list[CostTerm], t: Tensor, x: Tensor) -> Tensor:
    """The sum (...) of such terms at points (..., d); t broadcasts."""
    t, v = t.expand(x.shape[:-1]), x.new_zeros(()).expand(*x.shape[:-1], problem.control_dim)
    total = torch.zeros_like(x[..., 0])
    for term in terms:
        total = total + term.cost(t, x, v, None)  # type: ignore[arg-type]
    return total


def _segments(
    problem: Model, units: scales.Scales, half: Tensor, width: float
) -> tuple[Tensor, Tensor]:
    """Irregular times (n,), and four evenly spaced points (4, n, d) on segments of all lengths."""
    n, rng = max(64, min(_SEGMENTS, _COORDINATES // problem.dim)), sampling.generator(9)
    time, along, length = sampling.sobol(n, 3, rng)[..., None].unbind(1)
    start = torch.lerp(units.means[0], units.means[1], along)
    start = start + width * half * (2 * sampling.uniform((n, problem.dim), rng) - 1)
    step = half * 0.02**length * sampling.normal(start.shape, rng) / problem.dim**0.5
    return problem.horizon * time[:, 0], torch.stack([start + k * step for k in (-1, 0, 1, 2)])


@once
def explore(problem: Model) -> Landscape:
    if not (terms := problem.terms("place")):
        return Landscape((), problem.sigma[:, :0])
    units, rough, slopes = scales.measure(problem), set(), []
    notable = _NOTABLE * units.cost * problem.dim / problem.horizon
    half = units.box.diff(dim=0) / 2
    square = units.reach * (half / units.reach).max()
    for box, width in [(half, w) for w in _WIDTHS] + [(square, w) for w in _AROUND]:
        t, x = _segments(problem, units, box, width)
        for i, term in terms.items():
            if box is square and i in rough:
                continue
            with probe.unless_declined():
                V = rate(problem, [term], t, x.requires_grad_())
                hill, skew = -V.diff(2, 0).amin(0) / 2, V.diff(3, 0)[0].abs()
                if (found := (hill > notable) & (skew > 1e-6 * V.abs().amax(0))).any():
                    rough.add(i)
                    slopes.append(derivatives.gradient(V, x).detach()[:, found].flatten(0, 1))
    if not rough:
        return Landscape((), units.reach.new_zeros(problem.dim, 0))
    slope = (torch.cat(slopes) * units.reach).nan_to_num(0, 0, 0)
    size = slope.norm(dim=1, keepdim=True)
    slope = slope / (size + size.mean() / 100 + 1e-300)
    shares, axes = torch.linalg.eigh(slope.T @ slope)
    axes = axes[:, shares >= _COMMON * shares[-1]] if problem.dim > 2 else identity(problem.dim, x)
    return Landscape(tuple(sorted(rough)), axes)
