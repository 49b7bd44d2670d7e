"""The times of a table's rows, which may be written as "day 2" or "24h"."""

import re

import numpy as np

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import cells

#: A column with more different values than this is no list of the times of snapshots.
_MOST = 1000
#: One number between two words. A dash is its sign only where it does not follow a letter.
_WORDED = re.compile(r"(\D*?)((?:(?<![^\W\d_])-)?\d+(?:\.\d+)?)(\D*)")


def of(values: np.ndarray) -> dict[float, float | str]:
    """Each time, in order, with the value that stands for it in the rows."""
    found = list(dict.fromkeys(values.tolist()))
    if len(found) > _MOST:
        raise ProblemError(
            f"There are {len(found):,} different times, and a snapshot is many rows at one. "
            "Round the times, or name another column."
        )
    times: dict[float, float | str] = {}
    wording = None
    for value in found:
        if isinstance(value, str) and cells.is_missing(value):
            raise ProblemError(
                f"The time of row {(values == value).argmax() + 1} of the data is missing. Fill "
                "it in, or delete the row."
            )
        worded = _WORDED.fullmatch(value) if isinstance(value, str) else None
        words = (worded[1], worded[3]) if worded else ("", "")
        if isinstance(value, str) and not worded or (wording := wording or words) != words:
            beside = f", beside {found[0]!r:.60}" if value != found[0] else ""
            raise ProblemError(
                f"A time is {value!r:.60}{beside}. Times must be numbers, or one number among the "
                'same words, as in "day 2" and "day 4". Give dates as a number of days.'
            )
        t = float(worded[2] if worded else value)
        if times.setdefault(t, value) != value:
            raise ProblemError(f"{times[t]!r} and {value!r} are one time; write it in one way.")
    return dict(sorted(times.items()))
