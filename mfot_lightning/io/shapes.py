"""Walls and floors from WKT or GeoJSON, as text, as data or in a file."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import files

_FORMS = "Give corners as [[x, y], ...], WKT, GeoJSON, or the path of a .wkt or .geojson file."
#: Brackets nest at most so deep in a real plan. Far deeper ones overflow the readers' stacks.
_DEEPEST = 64
_QUOTED = re.compile(r'"[^"]*"')


def _of_geojson(data: Mapping[str, Any]) -> Any:
    if "features" in data:
        return shapely.GeometryCollection([_of_geojson(each) for each in data["features"]])
    geometry = data.get("geometry", data)  # shapely 2.0 does not look inside a Feature
    if geometry is None:
        return shapely.GeometryCollection()
    if not geometry.get("type"):
        raise ValueError('a shape has no "type", such as "Polygon"')
    try:
        return shape(geometry)
    except TypeError:
        raise ValueError('"coordinates" must be lists of numbers, with no null') from None


def _of_text(text: str) -> Any:
    steps = (1 if mark in "([{" else -1 for mark in re.findall(r"[][(){}]", _QUOTED.sub("", text)))
    if max(accumulate(steps), default=0) > _DEEPEST:
        raise ValueError("it is nested too deeply")
    if text.lstrip().startswith("{"):
        return _of_geojson(json.loads(text))
    body = re.sub(r"(?i)SRID=\d+;", "", text).strip()  # which PostGIS puts before each shape
    lines = [line for line in body.splitlines() if line.strip()]
    one_a_line = all(line.count("(") == line.count(")") > 0 and line[0].isalpha() for line in lines)
    return shapely.GeometryCollection([*shapely.from_wkt(lines if one_a_line else [body])])


def _geometry(value: Any, name: str, may_be_line: bool) -> Any:
    value = getattr(value, "__geo_interface__", value)
    if not isinstance(value, str | os.PathLike | Mapping):
        corners = checks.array(value, name)
        if may_be_line and corners.shape == (2, 2):
            return shapely.LineString(corners.numpy())
        if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
            raise ProblemError(
                f"{name} must be three or more points [x, y]; got shape {tuple(corners.shape)}."
            )
        return shapely.Polygon(corners.numpy())
    try:
        if files.is_path(value):
            name, data = str(value), files.existing(value).read_bytes()
            value = data.decode(files.encoding_of(data), "replace")  # only labels are not ASCII
        return _of_geojson(value) if isinstance(value, Mapping) else _of_text(value)
    except ProblemError:
        raise
    except (
        shapely.errors.ShapelyError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise ProblemError(f"{name} is not WKT or GeoJSON ({error!s:.120}). {_FORMS}") from None


def _pieces(geometry: Any) -> Iterator[Any]:
    if hasattr(geometry, "geoms"):
        for part in geometry.geoms:
            yield from _pieces(part)
    elif not geometry.is_empty:
        yield shapely.force_2d(geometry)


def _enclosed(ring: Any, name: str) -> Any:
    """A ring may touch itself, as round a room with a thin partition, but not cross itself."""
    area = shapely.Polygon(ring)
    if not area.is_valid and np.isfinite(shapely.get_coordinates(ring)).all():
        mended = [each for each in _pieces(shapely.make_valid(area)) if each.area]
        if mended and math.isclose(sum(each.area for each in mended), area.area):
            return shapely.union_all(mended)
    return _valid(area, name)


def _valid(piece: Any, name: str) -> Any:
    if not piece.is_valid:
        raise ProblemError(
            f"{name} is not a valid shape: {shapely.is_valid_reason(piece)}. List finite "
            "corners in their order round an outline that does not cross itself."
        )
    return piece


def areas_and_lines(value: Any, name: str, may_be_line: bool = True) -> tuple[Any, Any]:
    """The union of the polygons, and that of the lines and points. Either may be empty.

    Holes may touch the outline and each other. Two bare corners are a line, if they `may_be_line`.
    """
    areas, lines = [], []
    for piece in _pieces(_geometry(value, name, may_be_line)):
        if not isinstance(piece, shapely.Polygon):
            lines.append(_valid(piece, name))
        elif piece.is_valid:
            areas.append(piece)
        else:
            outer, *holes = (_enclosed(ring, name) for ring in shapely.get_rings(piece))
            areas.append(outer.difference(shapely.union_all(holes)))
            lines += _slits(piece, areas[-1])
    if not (areas or lines):
        raise ProblemError(f"{name} holds no shape. {_FORMS}")
    return shapely.union_all(areas), shapely.union_all(lines)


def _slits(polygon: Any, area: Any) -> list[Any]:
    """Where an outline runs into its own area and back, which draws a wall with no thickness."""
    inner = shapely.intersection(polygon.exterior, area).difference(area.boundary)
    return [each for each in _pieces(inner) if each.length]


def line(value: Any, name: str) -> Tensor:
    """The corners (n, 2) of one line, in their order."""
    if hasattr(value, "__geo_interface__") or isinstance(value, str | os.PathLike | Mapping):
        pieces = list(_pieces(_geometry(value, name, may_be_line=True)))
        is_one = len(pieces) == 1 and isinstance(pieces[0], shapely.LineString)
        value = shapely.get_coordinates(pieces[0]) if is_one else [0]
    if (corners := checks.array(value, name)).shape[1:] != (2,) or len(corners) < 2:
        raise ProblemError(
            f"{name} must be two or more points, as in [[0, -1], [0, 1]], or one LINESTRING."
        )
    return corners


def thickened(geometry: Any, thickness: float) -> Any:
    return geometry.buffer(thickness / 2, cap_style="square", join_style="mitre")


def read(value: Any, name: str, thickness: float | None, is_floor: bool) -> Any:
    """The polygons. Lines and points are walls of this thickness: added, or cut from a floor."""
    region, lines = areas_and_lines(value, name, may_be_line=False)
    if not lines.is_empty:
        if thickness is None:
            raise ProblemError(
                f"{name} holds a {next(_pieces(lines)).geom_type}, which has no area. Give the "
                "thickness of such walls, as in thickness=0.2."
            )
        walls = shapely.union_all([thickened(each, thickness) for each in _pieces(lines)])
        region = region.difference(walls) if is_floor and region.area else region.union(walls)
    if region.is_empty:
        raise ProblemError(f"{name} has no area left. {_FORMS}")
    return shapely.normalize(region)
