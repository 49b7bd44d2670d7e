"""Walls from WKT or GeoJSON, as text, as data or in a file."""

import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

import shapely
from shapely.geometry import shape

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import files

_FORMS = "Give corners as [[x, y], ...], WKT, GeoJSON, or the path of a .wkt or .geojson file."


def _of_geojson(data: Mapping[str, Any]) -> Any:
    if "features" in data:
        return shapely.GeometryCollection([_of_geojson(each) for each in data["features"]])
    geometry = data.get("geometry", data)  # shapely 2.0 does not look inside a Feature
    return shapely.GeometryCollection() if geometry is None else shape(geometry)


def _of_text(text: str) -> Any:
    if text.lstrip().startswith("{"):
        return _of_geojson(json.loads(text))
    body = text.rpartition(";")[2].strip()  # PostGIS puts "SRID=...;" first
    lines = [line for line in body.splitlines() if line.strip()]
    one_a_line = all(line.count("(") == line.count(")") > 0 and line[0].isalpha() for line in lines)
    return shapely.GeometryCollection([*shapely.from_wkt(lines if one_a_line else [body])])


def _geometry(value: Any, name: str) -> Any:
    value = getattr(value, "__geo_interface__", value)
    if not isinstance(value, str | os.PathLike | Mapping):
        corners = checks.array(value, name)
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
    ) as error:
        raise ProblemError(f"{name} is not WKT or GeoJSON ({error!s:.120}). {_FORMS}") from None


def _pieces(geometry: Any) -> Iterator[Any]:
    if hasattr(geometry, "geoms"):
        for part in geometry.geoms:
            yield from _pieces(part)
    elif not geometry.is_empty:
        yield shapely.force_2d(geometry)


def read(value: Any, name: str, thickness: float | None) -> Any:
    """The union of the polygons, and of the lines and points at this thickness."""
    areas = []
    for piece in _pieces(_geometry(value, name)):
        if not piece.is_valid:
            raise ProblemError(
                f"{name} is not a valid shape: {shapely.is_valid_reason(piece)}. List finite "
                "corners in their order round an outline that does not cross itself."
            )
        if not isinstance(piece, shapely.Polygon):
            if thickness is None:
                raise ProblemError(
                    f"{name} holds a {piece.geom_type}, which has no area. Give the thickness of "
                    "such walls, as in thickness=0.2."
                )
            piece = piece.buffer(thickness / 2, cap_style="square", join_style="mitre")
        areas.append(piece)
    if not areas:
        raise ProblemError(f"{name} holds no shape. {_FORMS}")
    return shapely.normalize(shapely.union_all(areas))
