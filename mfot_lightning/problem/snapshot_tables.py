"""The laws at several times, from one table or from a table for each."""

from collections.abc import Mapping
from typing import Any

import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import annotated, cells, points, rows
from mfot_lightning.problem.growth import Growth, is_flat
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples

Laws = dict[float, Any]


def _with_columns(law: Samples, names: tuple[str, ...]) -> Samples:
    order = list(map((law.columns or ()).index, names))
    return Samples(law.points[:, order], law.weights, names=names, index=law.index)


def _of_mapping(data: Mapping[Any, Any], **options: Any) -> Laws:
    """Tables with the same names for their coordinates get the order of the earliest."""
    given = {checks.number(t, "The time of a snapshot"): law for t, law in data.items()}
    laws: Laws = {}
    names: tuple[str, ...] = ()
    for t, law in sorted(given.items(), key=lambda item: item[0]):
        if not isinstance(law, Distribution | torch.distributions.Distribution):
            law = Samples(law, **options)
            own = law.columns or ()
            if own != (names := names or own) and sorted(own) == sorted(names):
                law = _with_columns(law, names)
        laws[t] = law
    return laws


def _of_table(
    data: Any, time: Any, bins: int | None, beside: Any = None, **options: Any
) -> tuple[Laws, Any]:
    """A table's rows keep their order within each law. Values `beside` it are split alike."""
    table = points.read_with_times(data, time, **options)
    assert table.times is not None
    times = table.times if bins is None else cells.binned(table.times, bins)
    masks = {t: times == value for t, value in cells.times_of(times).items()}
    laws = {}
    for t, kept in masks.items():
        weights, index = (None if x is None else x[kept] for x in (table.weights, table.index))
        laws[t] = Samples(table.points[kept], weights, names=table.names, index=index)
    if beside is None or (rows.is_series(beside) and len(beside) != len(times)):
        return laws, beside  # which the problem matches by name
    beside = points.for_each_row(table, beside, "values of the Growth prior")
    return laws, [beside[kept] for kept in masks.values()]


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
            if prior in (names := getattr(law, "columns", None) or ()):
                laws[t] = _with_columns(law, tuple(name for name in names if name != prior))
        is_sheet = not points.is_annotated(data)
        column = {"columns": [prior], "key": options["key"] if is_sheet else None}
        prior = list(_laws(data, time, bins, **options | column).values())
    return laws, growth if prior is None else Growth(growth.R, growth.masses, prior)
