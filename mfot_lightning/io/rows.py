"""The names of a table's rows, and values that are matched to them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mfot_lightning.errors import ProblemError

if TYPE_CHECKING:
    from pandas import Index


def is_series(value: Any) -> bool:
    return (
        getattr(value, "ndim", None) == 1 and hasattr(value, "reindex") and hasattr(value, "iloc")
    )


def names_of(index: Any) -> "Index":
    """Whole numbers or else text, which is how a checkpoint keeps them."""
    import pandas as pd  # which is slow to load

    index = index.to_flat_index() if isinstance(index, pd.Index) else pd.Index(index)
    return (index if index.dtype.kind in "iu" else index.map(str)).rename(None)


def only_counts(index: "Index") -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def places(names: "Index", among: Any, role: str) -> np.ndarray:
    """Where each of the names is in another index, or -1."""
    among = names_of(among)
    if not among.is_unique:
        raise ProblemError(
            f"{role} has several rows named {among[among.duplicated()][0]!r:.60}, so rows cannot "
            "be matched by name. Give each its own, as with adata.obs_names_make_unique()."
        )
    return among.get_indexer(names)


def matched(values: Any, names: "Index | None", role: str) -> Any:
    """A Series in the order of the rows with these names. Anything else is taken by position."""
    if hasattr(values, "iloc") and values.shape[1:] == (1,):
        values = values.iloc[:, 0]
    if names is None or not is_series(values) or names.equals(own := names_of(values.index)):
        return values
    if (found := places(names, own, role)).min() >= 0:
        return values.iloc[found]
    if len(own) == len(names) and (only_counts(own) or only_counts(names)):
        return values  # one of the two has no names
    raise ProblemError(
        f"{role} has no row named {names[found.argmin()]!r:.60}. A Series is matched to the rows "
        "by its index; to match by position, pass its .to_numpy()."
    )
