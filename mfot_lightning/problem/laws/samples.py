"""A population given as points, at one time or at several."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import files
from mfot_lightning.io.points import column_in, read_table
from mfot_lightning.io.request import Request, Table
from mfot_lightning.io.rows import matched, names_of, only_counts
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.neighbours import ball_volumes
from mfot_lightning.problem.laws.distributions import Distribution, Transformed, pick_cumulative

_LARGEST = 1e100  # so that squares and their sums stay finite
_CELLS = 2**14  # more cells than this would not make a batch more even
_CHUNK = 2**21  # numbers that are worked on at once, so that a large data set is not copied
#: Fewer points than this are the law itself. More are taken as a sample of one.
ENOUGH = 50
#: Weights that differ a little change the effective number of points by less than this factor.
_SPLIT = 1.1
#: By default, noise spreads a cell from one snapshot to the next, along each coordinate, by this
#: share of the data's whole variance. It is what Waddington-OT's default regularisation comes to.
_BLUR = 0.05
#: The options of `Samples` that are passed on, besides `columns` and `key`.
OPTIONS = ("weights", "where", "header", "delimiter", "decimal", "encoding")


def _neighbourly_order(points: Tensor) -> Tensor:
    """An order in which each run of points is compact: sorted, or along a k-d tree's leaves."""
    if points.shape[1] == 1:
        return points[:, 0].argsort(stable=True)
    tree = KDTree(points.numpy(), leafsize=max(1, len(points) // _CELLS))
    return torch.from_numpy(tree.indices.copy()).long()


def _names(names: Any, dim: int) -> tuple[str, ...]:
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_text or len(names) != dim:
        raise ProblemError(
            f"Samples names must be a list of {dim} strings, one for each coordinate; "
            f"got {names!r:.80}."
        )
    return tuple(map(str, names))


class Samples(Transformed):
    """The law Σ wᵢ δ(x − xᵢ) of points xᵢ, whose weights wᵢ add up to 1.

    Args:
        points: rows (n, d) as an array, a tensor, a data frame or an AnnData; or the path of a
            text table, of a workbook, or of NumPy, Parquet, zarr or AnnData data.
        weights: a number for each row that is kept, a Series by the rows' names, or the name or
            position of their column.
        columns: the coordinates, by name or by position counting from 0.
        names: what to call the coordinates, in place of the header's names.
        index: what to call the rows, in place of a data frame's index or an AnnData's `obs_names`.
        where: the value, or the list of values, that a row must have in each of these columns.
        key: as in `read_points`, as are `header`, `delimiter`, `decimal` and `encoding`.

    Attributes:
        points: every row (n, d), in the order given.
        weights: the rows' probabilities (n,).
        columns: the coordinates' names, or None.
        index: the rows' names, or None.

    Examples:
        >>> Samples([[0.0, 1.0, 3], [4.0, 1.0, 1]], weights=2).moments()[0].tolist()
        [1.0, 1.0]
    """

    file_arguments = ("points",)
    _saves_itself = True

    def __init__(
        self,
        points: Any,
        weights: Any = None,
        columns: Any = None,
        *,
        names: Any = None,
        where: Any = None,
        key: str | None = None,
        header: bool | int | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        index: Any = None,
    ) -> None:
        column = column_in(points, weights)
        request = Request(columns, column, where, None, key, header, delimiter, decimal, encoding)
        source = str(points) if files.is_path(points) else "Samples points"
        table = read_table(points, request, source)
        self.points = table.points
        n, self.dim = self.points.shape
        if (size := max(map(abs, self.points.aminmax()))) > _LARGEST:
            raise ProblemError(
                f"{source} holds a number of size {size:.3g}, too large to square. Remove any "
                "rows that use it to mark a missing value, or change the units."
            )
        self.columns = table.names if names is None else _names(names, self.dim)

        self.index = table.index if index is None else names_of(index)
        if self.index is not None and len(self.index) != n:
            raise ProblemError(f"{source} has {n:,} rows, but the index has {len(index):,} names.")

        is_apart = column is None and weights is not None
        given = matched(weights, self.index, "weights") if is_apart else table.weights
        given = None if given is None else checks.column(given, "Samples weights")
        if given is not None and len(given) != n:
            raise ProblemError(
                f"{source} has {n:,} rows, but there are {len(given):,} weights; give one for each."
            )
        self.weights = checks.probabilities(
            self.points.new_ones(n) if given is None else given, "Samples weights"
        )
        self._table = replace(table, names=self.columns, index=self.index, weights=self.weights)
        named = {} if self.index is None or only_counts(self.index) else {"index": self.index}
        self._save_as(Samples, points=self.points, weights=given, names=self.columns, **named)

    @property
    def latent_dim(self) -> int:
        return 1

    @cached_property
    def _line(self) -> tuple[Tensor, Tensor]:
        """The rows that have weight, with neighbours together, and their running total."""
        rows = self.weights.nonzero()[:, 0]
        points = self.points if len(rows) == len(self.points) else self.points[rows]
        rows = rows[_neighbourly_order(points)]
        return rows, self.weights[rows].cumsum(0)

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor]:
        unit = self.points.amax(0) - self.points.amin(0)
        unit = unit.where(unit > 0, math.inf)
        key = self.points @ (sampling.uniform((self.dim,), sampling.generator(0)) / unit)
        same = key.unique(return_inverse=True)[1]
        weights, rows = same.bincount(self.weights), torch.arange(len(same), device="cpu")
        rows = rows.new_zeros(len(weights)).scatter_reduce(0, same, rows, "amax")
        return rows[weights > 0], weights[weights > 0]

    def from_normal(self, z: Tensor, generator: torch.Generator) -> Tensor:
        rows, total = self._line
        return self.points[rows[pick_cumulative(total, z[:, 0])]]

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, rows = self.weights @ self.points, max(1, _CHUNK // self.dim)
        cov = mean.new_zeros(self.dim, self.dim)
        for x, weights in zip(self.points.split(rows), self.weights.split(rows), strict=True):
            cov += (weights[:, None] * (x - mean)).T @ (x - mean)
        return mean, cov

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._moments[0].clone(), self._moments[1].clone()


def table_of(law: Samples) -> Table:
    """Its rows, with their names and where they were read. `Samples` takes such a table."""
    return law._table


def distinct(law: Samples) -> tuple[Tensor, Tensor]:
    """A row for each different point that has weight, and that point's whole weight."""
    return law._distinct


def effective_points(law: Distribution) -> float:
    """How many distinct points of equal weight a law is worth: no end of them, unless `Samples`."""
    return (
        1 / distinct(law)[1].square().sum().item() + 1e-6 if isinstance(law, Samples) else math.inf
    )


def neighbourhoods(law: Samples) -> tuple[Tensor, int]:
    """How far it is from each point of an even sample to its k-th nearest, and k.

    k is the root of the number of points, so that neighbourhoods both shrink and fill as it grows.
    """
    count = min(round(effective_points(law)), _CELLS)
    x = law.even_sample(count, sampling.generator(0)).numpy()
    k = min(math.isqrt(count), count - 1)
    return torch.from_numpy(KDTree(x).query(x, [k + 1])[0][:, 0]), k


def local_densities(law: Samples) -> tuple[Tensor, int]:
    """The density in those neighbourhoods, and k."""
    radii, k = neighbourhoods(law)
    volumes = ball_volumes(radii, law.dim)
    return (max(k - 1, 1) / (len(radii) * volumes)).clamp_max(_LARGEST), max(k, 1)


def cannot_spread(initial: Distribution, target: Distribution) -> bool:
    """Whether a few points would have to split, which only noise can make them do."""
    return effective_points(initial) < min(ENOUGH, effective_points(target) / _SPLIT)


def usual_noise(laws: Mapping[float, Distribution]) -> float:
    """A sigma from the scale of laws by their times, to three digits.

    A law's variance is taken as if every principal axis had their mean deviation, so that one long
    axis, such as that between two cell types, does not drown all the others in noise.
    """
    axes = {
        t: torch.linalg.eigvalsh(law.moments()[1]).clamp_min(0).sqrt() for t, law in laws.items()
    }
    variances = {t: (each.sum() * each.mean()).item() for t, each in axes.items()}
    rates = [(variances[a] + variances[b]) / 2 / (b - a) for a, b in pairwise(laws)]
    return float(f"{(_BLUR * sum(rates) / len(rates)) ** 0.5:.3g}")
