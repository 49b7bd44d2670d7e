"""Finite volumes: a rectangular grid whose lines follow the walls, and whose cells they cut.

Each rectangle is split into pixels. A cell is a set of one rectangle's pixels that can reach one
another within it, so a wall of any thickness parts two cells.

A face may also lead into an exit, where the density and the adjoint are 0. Its own cell then stands
on both sides of it, with the depth 0 on the exit's.
"""

from collections.abc import Sequence
from functools import cached_property, partial, reduce

import numpy as np
import torch
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from mfot_lightning.numerics import watch
from mfot_lightning.problem import Domain
from mfot_lightning.solvers.grid.lines import Spacing

#: Geometry is asked about so many points at once.
_CHUNK = 2**18
#: This share of the way from a cell's centroid to a face is still in the cell.
_NEARLY = 0.99


def _middles(lines: np.ndarray) -> np.ndarray:
    return (lines[1:] + lines[:-1]) / 2


def _sides(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The indices of the lower and of the upper one of all pairs of neighbours along an axis."""
    before = (slice(None),) * axis
    return (*before, slice(-1)), (*before, slice(1, None))


def _is_open(domain: Domain, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    is_clear = domain.is_clear(x, y)
    return is_clear & domain.exits.first_hit(x, y)[0].isinf() if domain.exits else is_clear


class Mesh:
    """In the units of `costs`.

    Attributes:
        lines: along each axis, the pixels' edges.
        labels: each pixel's cell. One that is in a wall has the nearest pixel's.
        volumes, centres, low, high: each cell's volume, centroid and corners.
        pairs: (faces, 2), the cell below and the cell above each face.
        axes, areas: the axis that each face stands across, and its open area.
        depths: (faces, 2), how far the centroids of those two cells are from it.
    """

    def __init__(self, spacing: Spacing, h: float) -> None:
        self.costs, self.dim = spacing.costs, len(spacing.places)
        grid, self.lines = zip(*(spacing.lines(axis, h) for axis in range(self.dim)), strict=True)
        middles = [_middles(lines) for lines in self.lines]
        self._pixels = np.stack(np.meshgrid(*middles, indexing="ij", copy=False), -1)
        self._sizes = reduce(np.multiply.outer, map(np.diff, self.lines))
        self._free, links = self._geometry()
        index = np.ix_(*(lines.searchsorted(z) - 1 for lines, z in zip(grid, middles, strict=True)))
        self.labels = self._cells(np.asarray(np.ravel_multi_index(index, [*map(len, grid)])), links)
        self._measure_cells()
        self._measure_faces(links)

    def _geometry(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Which pixels are on the floor; and along each axis, which neighbours see each other."""
        domain, free = self.costs.problem.domain, np.ones(self._sizes.shape, bool)
        x = self.costs.position(self._pixels)
        if domain is not None:
            chunks = x.view(-1, self.dim).split(_CHUNK)
            free = torch.cat([domain.contains(each) for each in chunks]).view(free.shape).numpy()
        links = []
        for lower, upper in map(_sides, range(self.dim)):
            links.append(link := free[lower] & free[upper])
            if domain is not None:
                ends = (x[side][torch.from_numpy(link)].split(_CHUNK) for side in (lower, upper))
                link[link] = torch.cat([*map(partial(_is_open, domain), *ends)]).numpy()
        return free, links

    def _cells(self, rectangles: np.ndarray, links: Sequence[np.ndarray]) -> np.ndarray:
        number, joined = np.arange(rectangles.size, dtype=np.int32).reshape(rectangles.shape), []
        for (lower, upper), link in zip(map(_sides, range(self.dim)), links, strict=True):
            within = link & (rectangles[lower] == rectangles[upper])
            joined.append(np.stack([number[lower][within], number[upper][within]]))
        ends = np.concatenate(joined, 1)
        graph = sparse.coo_array(
            (np.ones(ends.shape[1], bool), tuple(ends)), (rectangles.size,) * 2
        )
        labels = connected_components(graph, directed=False)[1].reshape(rectangles.shape)
        labels[self._free] = np.unique(labels[self._free], return_inverse=True)[1]
        nearest = ndimage.distance_transform_edt(~self._free, None, False, True)
        return labels[tuple(nearest)]

    def _measure_cells(self) -> None:
        cell, z = self.labels[self._free], self.points
        self.volumes = np.bincount(cell, self._sizes[self._free])
        self.centres = np.stack([self.total(each) for each in z.T], 1) / self.volumes[:, None]
        self.low, self.high = self.centres.copy(), self.centres.copy()
        for axis, index in enumerate(self._free.nonzero()):
            np.minimum.at(self.low[:, axis], cell, self.lines[axis][index])
            np.maximum.at(self.high[:, axis], cell, self.lines[axis][index + 1])

    def _measure_faces(self, links: Sequence[np.ndarray]) -> None:
        found, count = list[tuple[np.ndarray, ...]](), len(self.volumes)
        for axis, link in enumerate(links):
            (lower, upper), lines = _sides(axis), self.lines[axis]
            between = link & (self.labels[lower] != self.labels[upper])
            index = between.nonzero()[axis]
            area = self._sizes[lower][between] / np.diff(lines)[index]
            key = self.labels[lower][between].astype(np.int64) * count + self.labels[upper][between]
            key, face = np.unique(key, return_inverse=True)
            pairs, areas = np.stack(np.divmod(key, count), 1), np.bincount(face, area)
            where = np.bincount(face, area * lines[index + 1]) / areas
            depths = np.abs(self.centres[pairs, axis] - where[:, None])
            depths = np.maximum(depths, (self.high - self.low)[pairs, axis] / 4)
            found.append((pairs, np.full(len(pairs), axis), areas, depths))
            if self.costs.problem.exits:
                found += [self._exit_faces(axis, link, side) for side in (0, 1)]
        self.pairs, self.axes, self.areas, self.depths = map(
            np.concatenate, zip(*found, strict=True)
        )

    def _exit_faces(self, axis: int, link: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
        """Those on the cells' lower (0) or upper (1) side, where a look ahead meets an exit."""
        exits, lines, sign = self.costs.problem.exits, self.lines[axis], 2 * side - 1
        assert exits
        is_last = self._free.copy()
        is_last[_sides(axis)[1 - side]] &= ~link
        index, z = is_last.nonzero()[axis], self._pixels[is_last]
        ahead = z.copy()
        ahead[:, axis] = np.r_[2 * lines[0] - lines[1], _middles(lines), 2 * lines[-1] - lines[-2]][
            index + 1 + sign
        ]
        share = exits.first_hit(*map(self.costs.position, (z, ahead)))[0].numpy()
        is_hit = np.isfinite(share)
        area = (self._sizes[is_last] / np.diff(lines)[index])[is_hit]
        where = (z[:, axis] + share * (ahead - z)[:, axis])[is_hit]
        cells, face = np.unique(self.labels[is_last][is_hit], return_inverse=True)
        areas, depths = np.bincount(face, area), np.zeros((len(cells), 2))
        depth = np.abs(self.centres[cells, axis] - np.bincount(face, area * where) / areas)
        depths[:, 1 - side] = np.maximum(depth, (self.high - self.low)[cells, axis] / 4)
        return np.stack([cells, cells], 1), np.full(len(cells), axis), areas, depths

    def __len__(self) -> int:
        return len(self.volumes)

    @property
    def points(self) -> np.ndarray:
        """The middles (n, d) of the pixels on the floor."""
        return self._pixels[self._free]

    def total(self, values: np.ndarray) -> np.ndarray:
        """The integral over each cell of what has these values at the `points`."""
        return np.bincount(self.labels[self._free], values * self._sizes[self._free])

    def potentials(self, times: Sequence[float | None]) -> np.ndarray:
        """The mean (cells, times) over each cell of `Costs.potential`."""
        z, found = self.points, list[np.ndarray]()
        for s in times:
            if s is None or not found or self.costs.is_timed:
                watch.tick()
                means = self.total(self.costs.potential(s, z)) / self.volumes
            found.append(means)
        return np.stack(found, 1)

    def locate(self, coordinates: np.ndarray) -> np.ndarray:
        """The cells of points, given as (d, n)."""
        each = zip(self.lines, coordinates, strict=True)
        return self.labels[tuple(lines[1:-1].searchsorted(z) for lines, z in each)]

    @cached_property
    def conductances(self) -> np.ndarray:
        """Each face's area over the distance between its cells."""
        return self.areas / self.depths.sum(1)

    @cached_property
    def nu(self) -> np.ndarray:
        """(faces, 2): sigma^2 / 2 across each face, in the cell below it and in the cell above."""
        return self.costs.nu_at(self.centres)[self.pairs, self.axes[:, None]]

    @property
    def outward(self) -> np.ndarray:
        """(faces,): 1 if an exit is above a face, -1 if one is below it, and else 0."""
        return np.sign(self.depths) @ [1, -1]

    @property
    def neighbours(self) -> np.ndarray:
        """`pairs`, with one more cell for all exits."""
        return np.where(self.depths > 0, self.pairs, len(self))

    @property
    def face_points(self) -> np.ndarray:
        """(faces, d): about the middle of each face, but on the floor if an exit is beyond it."""
        z, rows = self.centres[self.pairs].mean(1), np.arange(len(self.pairs))
        each = self.centres[self.pairs, self.axes[:, None]] + _NEARLY * self.depths * [1, -1]
        z[rows, self.axes] = np.average(each, 1, self.depths > 0)
        return z

    def across(self, weights: np.ndarray) -> sparse.csr_array:
        """(faces, cells): adds up the values below and above each face, by weights (faces, 2)."""
        faces = len(self.pairs)
        entries = weights.ravel(), (np.arange(faces).repeat(2), self.pairs.ravel())
        return sparse.csr_array(entries, (faces, len(self)))

    @cached_property
    def difference(self) -> sparse.csr_array:
        """(faces, cells): the value above each face less that below."""
        return self.across(np.sign(self.depths) * [-1, 1])

    @cached_property
    def stiffness(self) -> sparse.csc_array:
        """Minus the Laplacian, integrated over each cell, with no flux through walls."""
        return (self.difference.T @ (self.difference * self.conductances[:, None])).tocsc()

    @cached_property
    def spreading(self) -> sparse.csr_array:
        """(faces, cells): what noise carries down through each face, which is the slope of nu m."""
        return self.across(np.sign(self.depths) * [-1, 1] * self.conductances[:, None] * self.nu)

    @cached_property
    def rooms(self) -> np.ndarray:
        """For each cell, a number that it shares with all those that it can reach."""
        return connected_components(self.stiffness, directed=False)[1]

    def on_sides(self, values: np.ndarray) -> np.ndarray:
        """The mean (cells, d, 2, k) of values (faces, k) on each cell's lower and upper sides.

        A side with no face is a wall, and has 0; but where a wall slants through a cell, the flow
        runs along it, and both sides have the same. So they do at the rim of open space.
        """
        side = (self.pairs * self.dim + self.axes[:, None]) * 2 + [1, 0]
        own = (self.areas[:, None] * (self.depths > 0)).ravel()
        entries = own, (side.ravel(), np.arange(len(side)).repeat(2))
        weights = sparse.csr_array(entries, (len(self) * self.dim * 2, len(side)))
        areas = weights.sum(1).reshape(len(self), self.dim, 2, 1)
        means = (weights @ values).reshape(*areas.shape[:3], -1) / np.where(areas > 0, areas, 1)
        is_cut = self.volumes < (1 - 1e-9) * (self.high - self.low).prod(1)
        is_cut |= self.costs.problem.domain is None
        return np.where((areas == 0) & is_cut[:, None, None, None], means[:, :, ::-1], means)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The slope (faces, k) across each face of values (cells, k)."""
        return self.difference @ values / self.depths.sum(1, keepdims=True)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """(cells, d, k), from values (cells, k)."""
        return self.on_sides(self.slopes(values)).mean(2)
