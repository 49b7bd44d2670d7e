"""The rows of a user's table that each of a problem's snapshots was made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import rows
from mfot_lightning.problem import Problem, Samples
from mfot_lightning.simulation.transitions import MOST_GROUPS

#: The group of the cells that have no label.
UNLABELLED = "unlabelled"


@dataclass(frozen=True)
class Day:
    """A snapshot's `time` on the user's clock, and its points' `rows` in the table and `masses`."""

    time: float
    rows: np.ndarray
    masses: np.ndarray


def days_of(problem: Problem, obs: pd.DataFrame) -> list[Day]:
    laws = [law for law in problem.laws.values() if isinstance(law, Samples)]
    if len(laws) < len(problem.conditions) or all(law.index is None for law in laws):
        raise ProblemError(
            "The problem's snapshots have no names for their rows. State it from an AnnData or a "
            'data frame, as with Problem.from_cells(adata, time="day").'
        )
    days, totals = [], problem.growth.masses if problem.growth else [1.0] * len(laws)
    for t, law, total in zip(problem.laws, laws, totals, strict=True):
        names = pd.RangeIndex(len(law.points)) if law.index is None else law.index
        if (found := rows.places(names, obs.index, "The table of cells")).min() < 0:
            raise ProblemError(
                f"The table has no cell named {names[found.argmin()]!r:.60}, though the problem "
                "has. Give the table that the problem was stated from, with all its rows."
            )
        days.append(Day(problem.start_time + t, found, total * law.weights.numpy()))
    if (counts := np.bincount(np.concatenate([day.rows for day in days]))).max() > 1:
        raise ProblemError(
            f"Several of the problem's cells are named {obs.index[counts.argmax()]!r:.60}. Give "
            "each its own name, as with adata.obs_names_make_unique(), and state the problem again."
        )
    return days


def labels_of(obs: pd.DataFrame, groups: Any) -> pd.Categorical:
    """A group for each row of the table, from the name of a column or from values."""
    if isinstance(groups, str):
        if groups not in obs.columns:
            known = list(map(str, obs.columns))
            raise ProblemError(
                f"The cells have no column {groups!r}.{suggestion(groups, known)} Their columns "
                f"are {known!r:.400}."
            )
        groups = obs[groups]
    groups = rows.matched(groups, rows.names_of(obs.index), "groups")
    if np.shape(groups) != (len(obs),):
        raise ProblemError(
            f"groups must name a column, or give a label for each of the {len(obs):,} cells; got "
            f"shape {np.shape(groups)}."
        )
    labels = pd.Categorical(groups).remove_unused_categories()
    if len(labels.categories) > MOST_GROUPS:
        raise ProblemError(
            f"groups has {len(labels.categories):,} different labels, and the limit is "
            f"{MOST_GROUPS}. Name a column of cell types or clusters."
        )
    if labels.isna().any():
        new = [] if UNLABELLED in labels.categories else [UNLABELLED]
        labels = labels.add_categories(new).fillna(UNLABELLED)
    return labels
