"""Times as tables hold them: numbers, "day 2", dates, durations and ordered stages."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, warn
from mfot_lightning.io import cells

#: A column with more different values than this is no list of the times of snapshots.
_MOST = 1000
#: Nor is one with more than a few, unless each has so many rows on average.
_FEW, _ROWS_EACH = 20, 2
#: One number between two words. A dash or a point belongs to it unless it follows a letter.
_APART = r"(?<![^\W\d_])"
_WORDED = re.compile(rf"(\D*?)((?:[+\u2212]|{_APART}[-\u2013])?(?:{_APART}\.|\d+[.,])?\d+)(\D*)")
_PLURAL = re.compile(r"(?<=[a-z]{2})s\b|[\s_]")
#: Text that pandas would take for a duration, though it may be another: 2m, or 5 with no unit.
_VAGUE = re.compile(r"(?i)[^a-z:]*m?")
_PACKED_DATE = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_SECONDS_A_DAY = 86_400
#: The times that these different values stand for, or None if they are not of its kind.
Reading = Callable[[list[Any]], Sequence[float] | None]


@dataclass(frozen=True)
class RowsAt:
    """The `rows` (a mask) at one `time`, which the table calls `label`."""

    time: float
    label: float | str
    rows: np.ndarray


def _packed_dates(values: list[Any]) -> Sequence[float] | None:
    """Such as 20240301, which a table would hold as a number."""
    if not all(_PACKED_DATE.fullmatch(str(value)) for value in values):
        return None
    if days := _dates([re.sub(r"(....)(..)", r"\1-\2-", str(value)) for value in values]):
        warn(f"Times such as {values[0]} are taken as dates, and counted in days.")
    return days


def _plain(values: list[Any]) -> Sequence[float] | None:
    return values if all(isinstance(value, int | float) for value in values) else None


def _worded(values: list[Any]) -> Sequence[float] | None:
    """One number among the same words, whatever their case, spacing and plurals."""
    found = [match for value in values if (match := _WORDED.fullmatch(str(value)))]
    wordings = {_PLURAL.sub("", f"{each[1]}|{each[3]}".casefold()) for each in found}
    if len(found) < len(values) or len(wordings) > 1:
        return None
    return _plain([cells.value(each[2].replace("\u2013", "-")) for each in found])


def _in_days_or_seconds(seconds: np.ndarray) -> Sequence[float]:
    is_long = np.ptp(seconds) >= _SECONDS_A_DAY
    if (seconds % _SECONDS_A_DAY).any():
        unit = "day" if is_long else "second"
        warn(f"The times are counted in {unit}s. For another unit, give them as numbers.")
    return (seconds / (_SECONDS_A_DAY if is_long else 1)).tolist()


def _durations(values: list[Any]) -> Sequence[float] | None:
    import pandas as pd  # which is slow to load

    texts = [str(value).replace("\u2212", "-") for value in values]
    spans = pd.to_timedelta([re.sub(r"(?<=[\d ])d\b", "D", x) for x in texts], errors="coerce")
    if spans.hasnans or any(map(_VAGUE.fullmatch, texts)):
        return None
    return _in_days_or_seconds(np.asarray(spans.total_seconds()))


def _dates(values: list[Any]) -> Sequence[float] | None:
    """From the earliest. Day and month may come in either order, if only one reads them all."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    texts, readings = list(map(str, values)), []
    if not all(isinstance(value, str | pd.Timestamp) for value in values):
        return None
    forms = ["ISO8601"]
    if not re.match(r"\d{4}-", texts[0]):
        with warnings.catch_warnings(action="ignore"):  # that the month comes first
            own = guess_datetime_format(texts[0], dayfirst=True) or ""
        is_numbered = "%d" in own and "%m" in own and not own.startswith("%Y")
        orders = [("%d", "%m"), ("%m", "%d")][: 1 if "." in own else 2]
        forms = [re.sub("%[dm]", "{}", own).format(*each) for each in orders] if is_numbered else []
        forms = forms or [re.sub(r"%d(.)%m", r"%m\1%d", own), "%B %Y", "%b %Y"]
    for form in filter(None, forms):
        with suppress(ValueError):
            dates = pd.to_datetime(texts, format=form, utc=True)
            readings.append(np.asarray((dates - dates.min()).total_seconds()))
    if len(readings) > 1 and not np.array_equal(readings[0], readings[1]):
        raise ProblemError(
            f"In the date {texts[0]!r}, the day may come before the month or after it. Write "
            "dates as 2024-03-01, or give a number of days."
        )
    return _in_days_or_seconds(readings[0]) if readings else None


def _stages(values: list[Any], column: Any) -> Sequence[float] | None:
    """Ordered categories count from 0, and intervals stand for their middles."""
    import pandas as pd

    if all(isinstance(value, pd.Interval) for value in column.unique()):
        return [each.mid for each in column.unique()]
    if not getattr(column.dtype, "ordered", False):
        return None
    stages = [cells.value(each) for each in column.cat.categories]
    warn(f"The stages {stages!r:.200} are taken as the times 0, 1, 2 and so on.")
    return [stages.index(value) for value in values]


def _label(value: Any) -> str:
    return str(value).removesuffix(" 00:00:00")


_READINGS: tuple[Reading, ...] = (_packed_dates, _plain, _worded, _durations, _dates)


def of_rows(column: Any) -> tuple[np.ndarray, dict[float, str]]:
    """Each row's time (n,), and what the table calls each time that is not a plain number."""
    import pandas as pd

    column = pd.Series(column)
    codes, found = cells.distinct(column)
    if column.dtype.kind in "iu" or column.dtype == np.float64:
        values = np.asarray(found).tolist()
    else:
        values = [cells.value(each) for each in found]
    is_missing = [each in (math.inf, -math.inf) or cells.is_blank(each) for each in values]
    if (lacks := np.array([*is_missing, True])[codes]).any():
        raise ProblemError(
            f"The time of {cells.row_called(column.index, lacks.argmax())} is missing. Fill it in, "
            "or delete the row."
        )
    times = next(filter(None, (read(values) for read in _READINGS)), None)
    if (times := times or _stages(values, column)) is None:
        raise ProblemError(
            f"The times {[*map(str, found[:4])]!r:.200} cannot be put in order. Give numbers; one "
            'number among the same words, as in "day 2" and "day 4"; dates such as 2024-03-01; '
            "durations; or ordered categories."
        )
    pairs = zip(times[::-1], values[::-1], strict=True)
    labels = {} if times is values else {float(t): _label(value) for t, value in pairs}
    return np.array(times, dtype=np.float64)[codes], labels


def _binned(times: np.ndarray, bins: int) -> np.ndarray:
    """Each row's time, replaced by the mean time of its quantile, to a few digits."""
    import pandas as pd

    own, bins = pd.Series(times), checks.count(bins, "bins", 2)
    means = own.groupby(pd.qcut(own, bins, labels=False, duplicates="drop")).transform("mean")
    gap = np.diff(np.unique(means.fillna(own))).min(initial=1.0)
    return means.fillna(own).round(2 - math.floor(math.log10(gap))).to_numpy()


def snapshots(column: Any, bins: int | None = None) -> list[RowsAt]:
    """The rows at each time of a column, in order."""
    times, labels = of_rows(column)
    if bins is not None:
        times, labels = _binned(times, bins), {}
    found = np.unique(times).tolist()
    if len(found) > _MOST or len(found) > max(_FEW, len(times) / _ROWS_EACH):
        raise ProblemError(
            f"There are {len(found):,} different times in {len(times):,} rows, and a snapshot is "
            "many rows at one. If this is a pseudotime, group the rows with bins=5, say. "
            "Otherwise round the times, or name another column."
        )
    return [RowsAt(t, labels.get(t, int(t) if t % 1 == 0 else t), times == t) for t in found]
