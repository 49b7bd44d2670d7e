"""How much space a grid covers, and how many cells fit in memory."""

from collections.abc import Iterator

import numpy as np

from mfot_lightning.numerics import memory, sampling
from mfot_lightning.problem.laws.distributions import MOMENT_POINTS
from mfot_lightning.solvers.grid.costs import Costs

#: The most times of a grid, by the dimension. Each has sparse factors of its own.
MOST_TIMES = {1: 256, 2: 64, 3: 32}
#: The room round the ends, as a share of their extent: in open space, among obstacles, and in a
#: domain. The crowd cannot show that it lacks a way round which it does not see.
_OPEN, _OBSTACLES, _DOMAIN = 1 / 8, 1 / 3, 1.5
#: A box that the crowd presses against is doubled, up to so many boxes.
_WIDENINGS = 5
#: The share of the memory that a mesh is chosen to fit.
_ROOM = 0.6


def _bytes(cells: np.ndarray, dim: int) -> np.ndarray:
    """At the peak, as measured. Most is in the sparse factors, which fill faster in 3-D."""
    entries = (1, 2 * np.log2(cells), 14 * np.cbrt(cells))[dim - 1]
    return cells * (MOST_TIMES[dim] * (8 * entries + 80 * dim) + 100 * entries)


def cells_that_fit(dim: int) -> float:
    counts = np.geomspace(16, 1e10, 2000)
    return np.interp(_ROOM * memory.available(), _bytes(counts, dim), counts).item()


def boxes(costs: Costs) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever larger boxes (2, d) round both ends, each with which of its sides are not a domain's."""
    problem, rng = costs.problem, sampling.generator(0)
    z = np.vstack([costs.in_units(law.even_sample(MOMENT_POINTS, rng)) for law in problem.ends])
    way, ends = np.ptp(z, axis=0).max(), np.stack([z.min(0), z.max(0)])
    room = _DOMAIN if problem.domain else _OBSTACLES if problem.structure.has_walls else _OPEN
    margin = room * way + np.sqrt(2 * costs.nu)
    plan = costs.in_units(problem.domain.bounds()) if problem.domain else [-np.inf, np.inf]
    for _ in range(_WIDENINGS):
        box = ends + np.stack([-margin, margin])
        yield box.clip(*plan), box == box.clip(*plan)
        margin = 2 * margin + way / 2


def checked_width(costs: Costs, cell_size: float) -> float:
    """That size in the method's units. It is refused if its cells would not fit in memory."""
    dim, longest = costs.problem.dim, costs.length.max().item()
    sides = np.ptp(next(boxes(costs))[0], axis=0) * longest
    cells, fitting = np.ceil(sides / cell_size).prod(), sides.prod() / cells_that_fit(dim)
    remedy = f"a cell_size of {fitting ** (1 / dim):.2g} or more"
    memory.require(_bytes(cells, dim).item(), f"A grid of {cells:,.0f} cells", remedy)
    return cell_size / longest
