"""The problem that the tables and the flags of `mfot solve` state, as a config holds it."""

from argparse import Namespace
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.cli import tables
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import annotated, files, images, times
from mfot_lightning.io.points import is_annotated, located, read_table
from mfot_lightning.io.request import Request, Table
from mfot_lightning.problem import Mask, Polygon, Samples, groups
from mfot_lightning.problem.costs.obstacles import PEAK
from mfot_lightning.problem.laws.samples import usual_noise

#: A wall's weight is the crowd's squared speed times the larger of this, and of the square of the
#: crowd's way over the wall's thickness, divided by this. A crossing then costs a few whole trips.
_FIRMNESS = 20.0
#: Among walls, the default noise spreads an agent over this share of the crowd's way. With none,
#: the cheapest paths all meet at each corner, and no network parts them again.
_BLUR = 0.06


@dataclass(frozen=True)
class Snapshot:
    """The rows at one `time`, which the user calls `label`, and the arguments that read them."""

    time: float
    label: float | str
    table: Table
    arguments: dict[str, Any]


def _samples(path: str, table: Table, arguments: dict[str, Any]) -> dict[str, Any]:
    """With every guess written down. Only an array, which has no names, needs no `columns`."""
    is_plain = table.columns == tuple(range(table.points.shape[1])) and table.labels is None
    columns = {} if is_plain else {"columns": list(table.columns or ())}
    return {"points": str(located(path).resolve())} | arguments | columns


def has_cells(options: Namespace) -> bool:
    """Whether it is one AnnData with a column of times, which gets what suits cells."""
    return options.time is not None and is_annotated(options.tables[0])


def _of_one_table(options: Namespace, arguments: dict[str, Any]) -> list[Snapshot]:
    if options.tables[1:] or options.times or options.horizon is not None:
        raise ProblemError("--time takes one table, whose times it uses: no --times or --horizon.")
    [path], time = options.tables, tables.column(options.time)
    if has_cells(options) and not arguments.keys() & {"key", "columns"}:
        arguments = arguments | ({"key": key} if (key := annotated.usual_key(path)) else {})
    request = Request(**arguments, time=time, labels=True, guess=True)
    table = read_table(Path(path), request)
    if options.prior in (table.names or ()):
        others = [name for name in table.names or () if name != options.prior]
        table = read_table(Path(path), replace(request, columns=others))
    arguments = _samples(path, table, arguments) | {"time": time}
    arguments |= {} if options.bins is None else {"bins": options.bins}
    if len(found := times.snapshots(table.times, options.bins)) < 2:
        raise ProblemError(
            f"Every row of {path} has the time {found[0].label!r}; give two times or more."
        )
    return [Snapshot(each.time, each.label, table.at(each.rows), arguments) for each in found]


def _times(options: Namespace) -> list[float]:
    count = len(options.tables)
    if count < 2:
        raise ProblemError(
            "solve needs two tables or more, as in `mfot solve before.csv after.csv`, or one table "
            "and its column of times, as in `mfot solve cells.csv --time day`."
        )
    if options.times is None:
        given = count - 1 if options.horizon is None else options.horizon
        return [checks.number(given, "--horizon", 0, True) * k / (count - 1) for k in range(count)]
    found = checks.vector(options.times, "--times").tolist()
    if (
        len(found) != count
        or any(a >= b for a, b in pairwise(found))
        or options.horizon is not None
    ):
        raise ProblemError(
            f"--times takes a time for each of the {count} tables, rising, and no --horizon."
        )
    return found


def snapshots(options: Namespace) -> list[Snapshot]:
    """In the order of time. The columns of later tables are matched to those of the first."""
    arguments = tables.arguments(options)
    if options.time is not None:
        return _of_one_table(options, arguments)
    if options.bins is not None or isinstance(options.prior, str):
        raise ProblemError("--bins and a column for --prior need one table, and its --time.")
    request, found = Request(**arguments, labels=True, guess=True), []
    for t, path in zip(_times(options), options.tables, strict=True):
        table = read_table(Path(path), request)
        found.append(Snapshot(t, t if t % 1 else int(t), table, _samples(path, table, arguments)))
        request = replace(request, dim=found[0].table.points.shape[1], names=found[0].table.names)
        if table.points.shape[1] != request.dim:
            raise ProblemError(
                f"{options.tables[0]} has {request.dim} coordinates, and {path} has "
                f"{table.points.shape[1]}. Choose the same in both with --columns."
            )
    return found


def _way(x: Tensor, y: Tensor) -> float:
    """The root mean square distance from a point of x to a point of y."""
    spread = x.var(0, correction=0) + y.var(0, correction=0)
    return ((x.mean(0) - y.mean(0)).square() + spread).sum().sqrt().item()


def _laws(given: list[Snapshot]) -> dict[float, Samples]:
    return {each.time: Samples(each.table) for each in given}


def only_moves(options: Namespace) -> bool:
    """Whether no flag gives walls or a cost of the crowd."""
    flags = ("floor", "domain", "max_density", "congestion", "aversion", "entropy")
    return not any(getattr(options, name) for name in flags)


def growth(options: Namespace, given: list[Snapshot]) -> dict[str, Any] | None:
    """The arguments of `Growth`, if there is to be any."""
    known = {name: x for name in ("masses", "prior") if (x := getattr(options, name)) is not None}
    usual = "auto" if has_cells(options) and only_moves(options) else "off"
    if known and options.growth == "off":
        raise ProblemError(f"--{known.popitem()[0]} describes growth; leave out --growth off.")
    if known or (wish := options.growth or usual) == "on":
        return known
    return {} if wish == "auto" and groups.show_growth(_laws(given)) else None


def noise(options: Namespace, given: list[Snapshot]) -> float:
    is_usual = options.noise is None and has_cells(options) and only_moves(options)
    if is_usual or options.noise == "auto":
        return usual_noise(_laws(given))
    if options.noise is not None or not (options.floor or options.domain):
        return checks.number(options.noise or 0, "--noise", 0)
    each = (
        _way(a.table.points, b.table.points) / (b.time - a.time) ** 0.5 for a, b in pairwise(given)
    )
    return float(f"{_BLUR * min(each):.2g}")


def _wall_weight(given: list[Snapshot], sigma: float, thickness: float) -> float:
    """One that keeps the crowd out of the walls, whatever the units of the tables."""
    weights = []
    for a, b in pairwise(given):
        span = b.time - a.time
        square = _way(a.table.points, b.table.points) ** 2 + 2 * sigma**2 * span
        weights.append(square / span**2 * max(_FIRMNESS, square / thickness**2 / _FIRMNESS))
    return float(f"{max(weights):.2g}")


def _plan(options: Namespace, file: str, given: list[Snapshot]) -> tuple[Any, dict[str, Any]]:
    """The kind of obstacle that reads a plan's file, and its arguments."""
    if (dim := given[0].table.points.shape[1]) != 2:
        raise ProblemError(f"A floor plan needs 2 coordinates, not {dim}; choose with --columns.")
    path = files.existing(file).resolve()
    is_picture, parts = images.is_picture(path), dict[str, Any](invert=options.invert)
    if is_picture != (options.extent is not None) or (is_picture and options.thickness is not None):
        raise ProblemError(
            "A floor plan is a picture, with the rectangle that it covers as --extent XMIN YMIN "
            "XMAX YMAX; or else WKT or GeoJSON, with --thickness if its walls are lines."
        )
    if is_picture:
        return Mask, parts | {
            "image": str(path),
            "low": options.extent[:2],
            "high": options.extent[2:],
        }
    return Polygon, parts | {"vertices": str(path), "thickness": options.thickness}


def _constraints(options: Namespace, given: list[Snapshot]) -> dict[str, Any]:
    found = {} if options.max_density is None else {"max_density": options.max_density}
    if options.domain is None:
        if options.walls is not None:
            raise ProblemError("--walls stand on a floor; give that as --domain.")
        return found
    if options.floor is not None or options.wall_weight is not None:
        raise ProblemError("The walls of --domain hold; leave out --floor and --wall_weight.")
    kind, parts = _plan(options, options.domain, given)
    if kind is Polygon and options.thickness is not None:
        parts["invert"] = True  # so that its lines are cut out of it
    outline = {kind.__name__: parts} if kind is Mask or options.thickness else parts["vertices"]
    walls = [str(files.existing(options.walls).resolve())] if options.walls else []
    return found | {"domain": {"Domain": {"outline": outline, "walls": walls}}}


def _floor(options: Namespace, given: list[Snapshot]) -> list[dict[str, Any]]:
    if options.floor is None:
        for name in () if options.domain else ("extent", "thickness", "invert", "wall_weight"):
            if getattr(options, name) not in (None, False):
                raise ProblemError(f"--{name} describes a floor plan; give it as --floor.")
        return []
    kind, parts = _plan(options, options.floor, given)
    thickness, weight = 2 * PEAK / kind(**parts).sharpness, options.wall_weight
    sigma = noise(options, given)
    parts["weight"] = _wall_weight(given, sigma, thickness) if weight is None else weight
    return [{kind.__name__: parts}]


def _costs(options: Namespace) -> list[dict[str, Any]]:
    moving: dict[str, Any] = {"Kinetic": {"R": 0.5}}
    if weight := checks.number(options.congestion, "--congestion", 0):
        moving = {"Congestion": {"R": weight / 2, "c": 1 / weight, "gamma": 1.0}}
    crowding = {"Aversion": options.aversion, "Entropy": options.entropy}
    return [moving, *({name: {"weight": each}} for name, each in crowding.items() if each)]


def _ends(options: Namespace, given: list[Snapshot]) -> dict[str, Any]:
    (first, *inner, last), has_clock = given, options.own_times or has_cells(options)
    if options.time is not None:
        return {"table": first.arguments | ({"own_times": True} if has_clock else {})}
    between = {each.time - first.time: {"Samples": each.arguments} for each in inner}
    ends = {"initial": {"Samples": first.arguments}, "target": {"Samples": last.arguments}}
    timing = {"snapshots": between, "start_time": has_clock and first.time}
    return ends | {"horizon": last.time - first.time} | {k: v for k, v in timing.items() if v}


def problem(options: Namespace, given: list[Snapshot]) -> dict[str, Any]:
    plain = _ends(options, given) | {"dynamics": {"sigma": noise(options, given)}}
    plain |= {"cost": _costs(options) + _floor(options, given)} | _constraints(options, given)
    return plain | ({} if (own := growth(options, given)) is None else {"growth": {"Growth": own}})
