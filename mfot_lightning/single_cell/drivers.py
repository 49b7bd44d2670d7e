"""Which features go with a fate."""

import numpy as np
import pandas as pd
from scipy import sparse, stats

#: The most numbers of a matrix of features that are held in double precision at once.
_NUMBERS = 2**23
#: A feature whose variance is under this share of its mean square is constant but for rounding.
_CONSTANT = 1e-12


def correlations(
    features: object, rows: np.ndarray, values: np.ndarray, days: np.ndarray, level: float
) -> pd.DataFrame:
    """Pearson's correlation within days of each column with the values (n,) of these rows.

    The matrix may be sparse or on a disk. The interval and the p-value are by Fisher's z, and the
    q-value by Benjamini and Hochberg. A constant column has NaN for each.
    """
    order = rows.argsort()
    rows, values, days = rows[order], values[order], pd.get_dummies(days[order]).to_numpy(float)
    counts, width = days.sum(0), features.shape[1]  # type: ignore[attr-defined]
    values = values - days @ (values @ days / counts)
    sums, squares = np.zeros((1 + len(counts), width)), np.zeros(width)
    for some in np.array_split(np.arange(len(rows)), 1 + len(rows) * width // _NUMBERS):
        x = features[rows[some]]  # type: ignore[index]
        x = (sparse.csr_array(x) if sparse.issparse(x) else np.asarray(x)).astype(np.float64)
        sums += np.column_stack([values[some], days[some]]).T @ x
        squares += (x * x).sum(0)
    spread = squares - (sums[1:] ** 2 / counts[:, None]).sum(0)
    spread = np.where(spread > _CONSTANT * squares, spread, np.nan)
    r = (sums[0] / np.sqrt(spread * (values @ values or np.nan))).clip(-1 + 1e-15, 1 - 1e-15)
    z, error = np.arctanh(r), max(len(rows) - len(counts) - 2, 1) ** -0.5
    p, half = 2 * stats.norm.sf(np.abs(z) / error), stats.norm.ppf((1 + level) / 2) * error
    q, is_known = np.full_like(p, np.nan), np.isfinite(p)
    q[is_known] = stats.false_discovery_control(p[is_known])
    return pd.DataFrame(
        {"correlation": r, "low": np.tanh(z - half), "high": np.tanh(z + half), "p": p, "q": q}
    )
