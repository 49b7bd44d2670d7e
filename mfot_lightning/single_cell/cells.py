"""`Cells`: fates, ancestors, growth and transitions, by the cells' names and days."""

from functools import reduce
from itertools import chain, pairwise
from operator import matmul
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import annotated, frames
from mfot_lightning.simulation import coupling
from mfot_lightning.simulation.coupling import reciprocal
from mfot_lightning.simulation.process import given_points
from mfot_lightning.simulation.transport import elapsed
from mfot_lightning.single_cell import drivers
from mfot_lightning.single_cell.days import days_of, labels_of
from mfot_lightning.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What the results that are written into a table begin with.
PREFIX = "mfot_"
#: An interval holds the value with this chance.
_LEVEL = 0.95


def _shares(masses: np.ndarray) -> np.ndarray:
    """Each row (..., k) over its sum, or NaN if that is 0."""
    totals = masses.sum(-1, keepdims=True)
    return masses / np.where(totals > 0, totals, np.nan)


class Cells:
    """A solution, read through the table of cells that its problem was stated from.

    Each cell's descendants are drawn up to the next day, and matched to the cells measured then.
    All results come from those matches, so they agree with one another. Cells are found by name.
    `groups` is always the name of a column of `obs`, or a label for each cell.

    Args:
        solution: one between `Samples` with named rows, as from `Problem.from_cells`.
        data: the AnnData or the data frame. Rows that are not in the problem get NaN.
        draws: the descendants of each cell; by default from 8 to 256, and fewer for more cells.
        seed: the seed of those draws, and of resampling.

    Two clusters stand still while the second doubles. Neither becomes the other:

    >>> from mfot_lightning import Growth, Problem, solve
    >>> side = np.repeat([-2, 2, -2, 2], [200, 200, 200, 400])
    >>> table = pd.DataFrame({"x": side + np.random.default_rng(0).normal(0, 0.2, 1000)})
    >>> table["day"], table["type"] = np.repeat([3, 4], [400, 600]), np.where(side < 0, "A", "B")
    >>> problem = Problem.from_cells(table, "day", growth=Growth(masses=[400, 600]))
    >>> cells = Cells(solve(problem, "bridge", progress=False), table)
    >>> cells.transitions("type")["share"].round(2).to_dict()
    {('A', 'A'): 1.0, ('A', 'B'): 0.0, ('B', 'A'): 0.0, ('B', 'B'): 1.0}
    >>> cells.growth_rates().groupby(table["type"]).mean().abs().round(1).to_dict()
    {'A': 0.0, 'B': 0.7}
    """

    def __init__(
        self, solution: Solution, data: Any, *, draws: int | None = None, seed: int = 0
    ) -> None:
        if not isinstance(solution, Solution):
            raise ProblemError(f"Cells needs what solve returns, first; got {solution!r:.80}.")
        if not (annotated.is_annotated(data) or isinstance(data, pd.DataFrame)):
            raise ProblemError(f"Cells needs an AnnData or a data frame; got {data!r:.80}.")
        self.solution, self.data, self._seed = solution, data, checks.count(seed, "seed", 0)
        self._draws = None if draws is None else checks.count(draws, "draws")
        self._days = days_of(solution.problem, self._obs)
        self._known: dict[int, sparse.csr_array] = {}
        solution.warn_if_unfinished()

    @property
    def _obs(self) -> pd.DataFrame:
        return self.data if isinstance(self.data, pd.DataFrame) else frames.as_frame(self.data.obs)

    def _offspring(self, leg: int) -> sparse.csr_array:
        if leg not in self._known:
            self._known[leg] = coupling.offspring(self.solution.legs[leg], self._draws, self._seed)
        return self._known[leg]

    def _ancestry(self, leg: int) -> sparse.csr_array:
        """The share of each later cell that descends from each earlier one."""
        masses = self._offspring(leg).T @ sparse.diags_array(self._days[leg].masses)
        return sparse.diags_array(reciprocal(masses.sum(1))) @ masses

    def _day(self, time: Any, name: str, default: int) -> int:
        """The number of the day at this time."""
        problem = self.solution.problem
        if time is None:
            return default % len(self._days)
        if (t := elapsed(problem, time, name)) not in problem.laws:
            times = ", ".join(f"{day.time:g}" for day in self._days)
            raise ProblemError(f"{name} must be a time at which cells were measured: {times}.")
        return list(problem.laws).index(t)

    def _members(self, groups: Any, k: int) -> pd.DataFrame:
        """1 for each cell of a day in its group's column, and else 0."""
        labels = labels_of(self._obs, groups)[self._days[k].rows]
        return pd.get_dummies(labels.remove_unused_categories(), dtype=float)

    def _by_cell(self, values: dict[int, np.ndarray], columns: Any) -> pd.DataFrame:
        table = np.full((len(self._obs), len(columns)), np.nan)
        for k, each in values.items():
            table[self._days[k].rows] = each
        return pd.DataFrame(table, self._obs.index, list(columns))

    def _heirs(self, members: pd.DataFrame, last: int, first: int = 0) -> dict[int, np.ndarray]:
        """By day, the mass of each cell's descendants in each group of the last."""
        masses = {last: members.to_numpy()}
        for k in reversed(range(first, last)):
            masses[k] = self._offspring(k) @ masses[k + 1]
        return masses

    def fates(self, groups: Any, end: float | None = None) -> pd.DataFrame:
        """For each cell, the share of its descendants in each group on the last day, or `end`."""
        members = self._members(groups, last := self._day(end, "end", -1))
        heirs = self._heirs(members, last)
        return self._by_cell({k: _shares(each) for k, each in heirs.items()}, members.columns)

    def fates_of(self, x: Any, time: float, groups: Any) -> pd.DataFrame:
        """The same on the last day, for any cells x at any time: an AnnData, a table or points."""
        problem, last = self.solution.problem, len(self._days) - 1
        table, t = given_points(problem, x, "x"), elapsed(problem, time, "time")
        starts = list(problem.laws)
        k = min(sum(start <= t for start in starts), last) - 1
        leg, members = self.solution.legs[k], self._members(groups, last)
        sent, _ = coupling.links(leg, table.points, t - starts[k], self._draws, self._seed)
        heirs = sent @ self._heirs(members, last, k + 1)[k + 1]
        index = None if table.labels is None else table.labels.index
        return pd.DataFrame(_shares(heirs), index, list(members.columns))

    def ancestors(self, groups: Any, start: float | None = None) -> pd.DataFrame:
        """For each cell, the chance that it comes from each group on the first day, or `start`."""
        members = self._members(groups, first := self._day(start, "start", 0))
        chances = {first: members.to_numpy()}
        for k in range(first, len(self._days) - 1):
            chances[k + 1] = _shares(self._ancestry(k) @ np.nan_to_num(chances[k]))
        return self._by_cell(chances, members.columns)

    def growth_rates(self) -> pd.Series:
        """The log of each cell's descendants on the next day, over the time until then.

        A cell of the last day has the mean rate of its ancestors.
        """
        rates = {}
        for k, (day, later) in enumerate(pairwise(self._days)):
            grown = self._offspring(k).sum(1).clip(np.finfo(float).tiny)
            rates[k] = np.log(grown)[:, None] / (later.time - day.time)
        rates[k + 1] = self._ancestry(k) @ rates[k]
        return self._by_cell(rates, ["growth_rate"])["growth_rate"]

    def annotate(self, groups: Any = None) -> None:
        """Write the results into the table.

        `obs` gets "mfot_growth_rate". With `groups`, it gets each cell's likeliest "mfot_fate", and
        `obsm` gets "mfot_fates" and "mfot_ancestors". A data frame gets a column for each group.
        """
        columns, tables = {"growth_rate": self.growth_rates()}, {}
        if groups is not None:
            tables = {"fates": self.fates(groups), "ancestors": self.ancestors(groups)}
            likeliest = tables["fates"].dropna().idxmax(axis=1).reindex(self._obs.index)
            columns["fate"] = likeliest.astype("category")
        for name, table in tables.items():
            if isinstance(self.data, pd.DataFrame):
                columns |= dict(table.add_prefix(f"{name}_").items())
            else:  # an .h5ad file takes only text for a name, and a slash for a folder
                names = [str(group).replace("/", "|") for group in table.columns]
                self.data.obsm[PREFIX + name] = table.set_axis(names, axis=1)
        obs = self.data if isinstance(self.data, pd.DataFrame) else self.data.obs
        for name, values in columns.items():
            obs[PREFIX + name] = values

    def _flows(
        self, before: pd.DataFrame, after: pd.DataFrame, first: int, weights: list[np.ndarray]
    ) -> np.ndarray:
        """The mass that descends from each group in each, if the cells of each day count so."""
        masses = after.to_numpy()
        for k in reversed(range(1, len(weights))):
            masses = self._offspring(first + k - 1) @ (weights[k][:, None] * masses)
        return before.to_numpy().T @ ((weights[0] * self._days[first].masses)[:, None] * masses)

    def transitions(
        self,
        groups: Any,
        start: float | None = None,
        end: float | None = None,
        resamples: int = 200,
    ) -> pd.DataFrame:
        """The share of each group's descendants in each group; by default, from first to last.

        If `end` is before `start`, it is the share of each group that comes from each.

        Returns:
            A row for each pair of groups, with the "share" and the "low" and "high" ends of its 95%
            interval. `["share"].unstack()` makes that a matrix. The interval is from so many
            `resamples` of the cells of each day. The solution is not fitted again for them.
        """
        source, goal = self._day(start, "start", 0), self._day(end, "end", -1)
        (first, last), rng = sorted((source, goal)), np.random.default_rng(self._seed)
        before, after = self._members(groups, first), self._members(groups, last)
        sizes = [len(day.rows) for day in self._days[first : last + 1]]
        count = checks.count(resamples, "resamples")
        drawn = ([rng.exponential(size=n) for n in sizes] for _ in range(count))
        weights = chain([[np.ones(n) for n in sizes]], drawn)
        flows = np.stack([self._flows(before, after, first, each) for each in weights])
        names = [list(before.columns), list(after.columns)]
        if goal < source:
            flows, names = flows.swapaxes(1, 2), names[::-1]
        share, *others = _shares(flows).reshape(len(flows), -1)
        low, high = np.quantile(others, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)
        pairs = pd.MultiIndex.from_product(names, names=["from", "to"])
        return pd.DataFrame({"share": share, "low": low, "high": high}, pairs)

    def coupling(self, start: float, end: float) -> sparse.csr_matrix:
        """The mass that each cell of one day sends to each of a later one, in the table's order.

        The cells at `start` have a mass of 1 in all. CellRank's `RealTimeKernel` takes this matrix.
        """
        first, last = self._day(start, "start", 0), self._day(end, "end", -1)
        if first >= last:
            raise ProblemError(f"start must be before end; got {start!r} and {end!r}.")
        day, later = self._days[first], self._days[last]
        shares = sparse.diags_array(day.masses / day.masses.sum())
        masses = sparse.csr_matrix(reduce(matmul, map(self._offspring, range(first, last)), shares))
        return masses[day.rows.argsort()][:, later.rows.argsort()]

    def drivers(
        self, groups: Any, fate: Any, time: float | None = None, key: str | None = None
    ) -> pd.DataFrame:
        """How each gene goes with the chance of a fate, among cells of one day before the last.

        Args:
            fate: a group of the last day.
            time: the day to look at. By default it is all of them, each beside its own mean.
            key: a layer or an array of `obsm`, in place of `X`. Of a data frame, the features are
                its columns of numbers.

        Returns:
            A row for each gene, with the highest "correlation" first; the "low" and "high" ends of
            its 95% interval; its "p"; and "q", the false discovery rate. They take the fates as
            known, though those were found from the same cells.
        """
        fates = self.fates(groups)
        if fate not in fates.columns:
            known = list(fates.columns)
            raise ProblemError(
                f"No cell of the last day is in the group {fate!r}."
                f"{suggestion(fate, list(map(str, known)))} The fates are {known!r:.400}."
            )
        days = self._days[:-1] if time is None else [self._days[self._day(time, "time", 0)]]
        rows = np.concatenate([day.rows for day in days])
        times = np.concatenate([np.full(len(day.rows), day.time) for day in days])
        features, names = self._features(key)
        table = drivers.correlations(features, rows, fates[fate].to_numpy()[rows], times, _LEVEL)
        return table.set_axis(names).sort_values("correlation", ascending=False)

    def _features(self, key: Any) -> tuple[Any, list[str]]:
        if not isinstance(self.data, pd.DataFrame):
            return annotated.matrix(self.data, key, "The AnnData")
        own = [name for name in self.data.columns if not str(name).startswith(PREFIX)]
        numbers = self.data[own].select_dtypes("number") if key is None else self.data[list(key)]
        return numbers.to_numpy(float), list(numbers.columns)

    def sankey(self, groups: Any) -> "Figure":
        """A Sankey diagram: each day's groups by their mass, and what flows between them."""
        from mfot_lightning.figures.lineages import sankey_figure  # matplotlib is slow to load

        members, flows = [self._members(groups, k) for k in range(len(self._days))], []
        for k, (before, after) in enumerate(pairwise(members)):
            masses = self._flows(before, after, k, [np.ones(len(before)), np.ones(len(after))])
            flows.append(pd.DataFrame(masses, list(before.columns), list(after.columns)))
        sizes = [day.masses @ each for day, each in zip(self._days, members, strict=True)]
        order = list(labels_of(self._obs, groups).categories)
        return sankey_figure([day.time for day in self._days], sizes, flows, order)

    def flow(self, embedding: Any = "X_umap", groups: Any = None) -> "Figure":
        """Arrows from the cells' ancestors to their descendants, on your own embedding.

        Args:
            embedding: an array of `obsm`, of which two columns are drawn; or two columns of a data
                frame.
            groups: what colours the cells; by default their day.
        """
        from mfot_lightning.figures.lineages import flow_figure

        values, names = self._features(embedding)
        if len(names) < 2:
            raise ProblemError(f"An embedding needs two columns, and {embedding!r} has one.")
        points, tails, moves = checks.array(values[:, :2], "The embedding").numpy(), [], []
        # Noise draws descendants to the middle of a cloud, and ancestors too. The two then cancel.
        for k, days in enumerate(pairwise(self._days)):
            for links, (day, other) in (
                (self._offspring(k), days),
                (self._ancestry(k), days[::-1]),
            ):
                totals = links.sum(1)
                ways = reciprocal(totals)[:, None] * (links @ points[other.rows]) - points[day.rows]
                tails.append(points[day.rows][totals > 0])
                moves.append(ways[totals > 0] / (other.time - day.time))
        rows = np.concatenate([day.rows for day in self._days])
        times = [f"t = {day.time:g}" for day in self._days]
        labels = pd.Categorical(np.repeat(times, [len(day.rows) for day in self._days]), times)
        labels = labels if groups is None else labels_of(self._obs, groups)[rows]
        return flow_figure(
            points[rows], labels, np.concatenate(tails), np.concatenate(moves), names
        )
