"""The laws at several times, from one table or from a table for each, in the same coordinates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ColumnOrderError, ProblemError, warn
from mfot_lightning.io import annotated, points, request, rows, times
from mfot_lightning.problem.growth import Growth, is_flat
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples, table_of

Laws = dict[float, Any]


def _names(law: Any) -> tuple[str, ...]:
    return law.columns or () if isinstance(law, Samples) else ()


def require_same_coordinates(initial: Distribution, other: Distribution, role: str) -> None:
    if initial.dim != other.dim:
        raise ProblemError(
            f"initial has dimension {initial.dim} and {role} has dimension {other.dim}; both ends "
            "and every snapshot need the same coordinates."
        )
    first, last = _names(initial), _names(other)
    if first != last and request.are_misplaced(first, last):
        raise ColumnOrderError(
            f"initial has the columns {[*first]!r:.400} and {role} has them in the order "
            f"{[*last]!r:.400}; pass the same columns=[...] to both, or else names=[...]."
        )


def warn_of_other_names(laws: Laws) -> None:
    """Coordinates that cannot be matched by name, or differ in their units, are paired in order."""
    first, *later = list(dict.fromkeys(filter(None, map(_names, laws.values())))) or [()]
    for own in later:
        if request.order_of(first, own) is None:
            warn(
                f"The columns {[*own]!r:.200} are taken to stand for {[*first]!r:.200}, in that "
                "order and in the same units. To confirm that, give their Samples the same names."
            )


def _with_columns(law: Samples, order: list[int], names: tuple[str, ...]) -> Samples:
    return Samples(replace(table_of(law), points=law.points[:, order], names=names))


def _times_of(keys: list[Any]) -> list[float]:
    if all(isinstance(key, int | float | np.integer | np.floating | torch.Tensor) for key in keys):
        return [checks.number(key, "The time of a snapshot") for key in keys]
    if len(set(found := times.of_rows(keys)[0].tolist())) < len(keys):
        raise ProblemError(f"Two of the snapshots {keys!r:.200} have one time; join their tables.")
    return found


def _of_mapping(data: Mapping[Any, Any], **options: Any) -> Laws:
    """Tables with the same names for their coordinates get the order of the earliest."""
    given = dict(zip(_times_of([*data]), data.values(), strict=True))
    laws: Laws = {}
    names: tuple[str, ...] = ()
    for t, law in sorted(given.items(), key=lambda item: item[0]):
        if not isinstance(law, Distribution | torch.distributions.Distribution):
            law = Samples(law, **options)
            if _names(law) != (names := names or _names(law)):
                order = request.order_of(names, _names(law))
                law = law if order is None else _with_columns(law, order, names)
        laws[t] = law
    return laws


def _of_table(
    data: Any, time: Any, bins: int | None, beside: Any = None, **options: Any
) -> tuple[Laws, Any]:
    """A table's rows keep their order within each law. Values `beside` it are split alike."""
    table = points.read_with_times(data, time, **options)
    found = times.snapshots(table.times, bins)
    laws = {each.time: Samples(table.at(each.rows)) for each in found}
    if beside is None or (rows.is_series(beside) and len(beside) != len(table.points)):
        return laws, beside  # which the problem matches by name
    beside = np.asarray(points.for_each_row(table, beside, "values of the Growth prior"))
    return laws, [beside[each.rows] for each in found]


def _laws(data: Any, time: Any, bins: int | None, **options: Any) -> Laws:
    if not isinstance(data, Mapping):
        return _of_table(data, time, bins, **options)[0]
    if time is not None or bins is not None:
        raise ProblemError("A mapping's keys are its times; leave out time= and bins=.")
    return _of_mapping(data, **options)


def usual_key(data: Any) -> str | None:
    """What holds the coordinates of cells, if they are in an AnnData or in one for each time."""
    first = next(iter(data.values()), None) if isinstance(data, Mapping) else data
    return annotated.usual_key(first) if first is not None and points.is_annotated(data) else None


def read(
    data: Any, time: Any, bins: int | None, growth: Any, options: dict[str, Any]
) -> tuple[Laws, Any]:
    """The law at each time, in order; and the growth, with any prior from the tables filled in."""
    if time is None and not isinstance(data, Mapping):
        raise ProblemError('Name the column that holds the times, as in time="day".')
    prior = growth.prior if isinstance(growth, Growth) else None
    if not isinstance(data, Mapping) and (rows.is_series(prior) or is_flat(prior)):
        laws, prior = _of_table(data, time, bins, prior, **options)
    else:
        laws = _laws(data, time, bins, **options)
    if len(laws) < 2:
        raise ProblemError(f"There must be snapshots at two times or more; got {[*laws]}.")
    if isinstance(prior, str):
        for t, law in laws.items():
            if prior in (names := _names(law)):
                order = [i for i, name in enumerate(names) if name != prior]
                laws[t] = _with_columns(law, order, tuple(names[i] for i in order))
        is_sheet = not points.is_annotated(data)
        column = {"columns": [prior], "key": options["key"] if is_sheet else None}
        prior = list(_laws(data, time, bins, **options | column).values())
    warn_of_other_names(laws)
    return laws, growth if prior is None else Growth(growth.R, growth.masses, prior)
