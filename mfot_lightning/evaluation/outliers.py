"""Rows of a data set that look like outliers, or like codes for a missing value."""

from typing import Any

import numpy as np

from mfot_lightning.io.request import Table
from mfot_lightning.io.rows import only_counts
from mfot_lightning.numerics import sampling
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples, table_of

#: Numbers that tables use for "missing", with either sign.
_CODES = (9.0, 99.0, 999.0, 9999.0, 99999.0, 999999.0, 9.99, 99.9, 99.99, 999.9, 999.99, 9999.9)
#: A gap sets rows apart if it is so many times the range of the middle 80%: 15 deviations of a
#: Gaussian. For a code it is 2.5 deviations.
_GAP, _GAP_OF_CODE = 6.0, 1.0
#: Fewer rows have no bulk to stand apart from. At most so many are looked at for it, and named.
_FEWEST, _LOOKED_AT, _NAMED = 20, 2**14, 5


def _beyond(column: np.ndarray, other: float) -> tuple[float, bool] | None:
    """The least of a column's high values that stand apart, and whether it is a code.

    `other` is the range at the problem's other end, within which nothing is far.
    """
    top, some = column.max(), column[:: 1 + len(column) // _LOOKED_AT]
    if abs(top) in _CODES and 2 * len(rest := some[some < top]) > len(some):
        low, high = np.quantile(rest, [0.1, 0.9])
        if top - column[column < top].max() > _GAP_OF_CODE * (high - low) > 0:
            return top, True
    low, high = np.quantile(some, [0.1, 0.9], method="nearest")
    gap = _GAP * max(high - low, other) * (high > low)
    if not top - high > gap > 0:
        return None
    tail = np.sort(column[column >= high])
    (gaps,) = (np.diff(tail) > gap).nonzero()
    return (tail[gaps[0] + 1], False) if len(gaps) else None


def _numbering(table: Table) -> tuple[Any, str]:
    """What the user calls each row, and a remark if that is only its position."""
    if table.row_numbers is not None:
        return table.row_numbers, ""
    if table.index is None or only_counts(table.index):
        return np.arange(len(table.points)), " (counting from 0)"
    return table.index, ""


def describe(law: Distribution, role: str, other: Distribution, briefly: bool) -> str | None:
    """A sentence that names such rows, if there are any."""
    if not isinstance(law, Samples) or len(used := law.weights.nonzero()[:, 0].numpy()) < _FEWEST:
        return None
    points, odd, first = law.points.numpy(), np.zeros(len(used), bool), None
    low, high = np.quantile(other.even_sample(256, sampling.generator(0)).numpy(), [0.1, 0.9], 0)
    for index in range(law.dim):
        values = points[used, index]
        for column in (values, -values):
            if found := _beyond(column, high[index] - low[index]):
                odd |= column >= found[0]
                first = first or (index, (column >= found[0]).argmax(), found[1])
    if first is None:
        return None
    (index, row, is_code), rows = first, used[odd]
    table, count = table_of(law), len(rows)
    numbers, how = _numbering(table)
    named = ", ".join(f"{each!s:.40}" for each in numbers[rows[:_NAMED]])
    named += f" and {count - _NAMED:,} more" * (count > _NAMED)
    column = repr(law.columns[index][:40]) if law.columns else index
    place, is_one = f"{role} ({table.file})" if table.file else role, count == 1
    kind = "a code for a missing value" if is_code else "an outlier"
    if briefly:
        return f"Check {'row' if is_one else 'rows'} {named}{how} of {place}, for {kind}."
    return (
        f"In {place}, {'row' if is_one else 'rows'} {named}{how} {'lies' if is_one else 'lie'} far "
        f"from the rest: row {numbers[used[row]]!s:.40} has {points[used[row], index]:g} in column "
        f"{column}, which looks like {kind}. Such rows set the scale of training and most of the "
        "cost, so remove them unless they are real."
    )
