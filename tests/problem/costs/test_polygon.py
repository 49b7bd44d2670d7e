"""Polygons, against shapely's own geometry, and the forms that floor plans come in."""

import json
from pathlib import Path

import pytest
import shapely
import torch
from support.floors import crossing
from support.solutions import direct

import mfot_lightning as mfot
from mfot_lightning.numerics import sampling

CORNER = [[0, 0], [3, 0], [3, 1], [1, 1], [1, 3], [0, 3]]
WKT = "POLYGON ((0 0, 3 0, 3 1, 1 1, 1 3, 0 3, 0 0))"
GEOMETRY = {"type": "Polygon", "coordinates": [[*CORNER, CORNER[0]]]}
FEATURES = {
    "type": "FeatureCollection",
    "features": [{"type": "Feature", "geometry": each} for each in (GEOMETRY, None)],
}
POINTS = 3 * sampling.normal((500, 2), sampling.generator(0))


def signed_distance(region, x):
    points = shapely.points(x.numpy())
    sign = 2.0 * shapely.contains(region, points) - 1
    return torch.from_numpy(sign * shapely.distance(region.boundary, points))


@pytest.mark.parametrize("corners", [11, 200])
@pytest.mark.parametrize("seed", range(5))
def test_the_depth_is_the_signed_distance_to_a_star_with_a_hole(seed, corners):
    angles = torch.linspace(0, 6, corners, dtype=torch.float64) * (-1) ** seed
    radii = 1 + 3 * sampling.uniform((corners, 1), sampling.generator(seed))
    star = shapely.Polygon((radii * torch.stack([angles.cos(), angles.sin()], 1)).numpy())
    region = star - shapely.box(-0.3, -0.3, 0.3, 0.3) | shapely.box(5, 5, 6, 7)
    x = torch.cat([POINTS, POINTS / 10, POINTS.round()])
    torch.testing.assert_close(mfot.Polygon(region).depth(x), signed_distance(region, x))
    torch.testing.assert_close(
        mfot.Polygon(region, invert=True).depth(x), -signed_distance(region, x)
    )


def test_a_point_that_is_not_finite_has_no_depth_among_many_edges():
    x = torch.tensor([[torch.nan, 0], [torch.inf, 0], [0, 0]])
    depths = mfot.Polygon(shapely.Point(0, 0).buffer(1)).depth(x)
    assert depths.isfinite().tolist() == [False, False, True]


def test_the_gradient_matches_differences_and_is_finite_on_an_edge():
    wall = mfot.Polygon(CORNER)
    assert torch.autograd.gradcheck(wall.depth, POINTS[:20].clone().requires_grad_())
    x = torch.tensor([[0.0, 0.0], [1.5, 0.0], [1.0, 1.0]], requires_grad=True)
    assert torch.autograd.grad(wall.depth(x).sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(
    "given",
    [
        [*CORNER, CORNER[0]],
        [CORNER[0], *CORNER][::-1],
        WKT,
        f"SRID=4326;{WKT.lower()}",
        "POLYGON ((0 0, 3 0, 3 1, 0 1, 0 0))\nPOLYGON Z ((0 0 1, 1 0 1, 1 3 1, 0 3 1, 0 0 1))",
        GEOMETRY,
        FEATURES,
        json.dumps(FEATURES),
    ],
)
def test_every_form_gives_the_same_wall(given):
    exact = signed_distance(shapely.Polygon(CORNER), POINTS)
    torch.testing.assert_close(mfot.Polygon(given).depth(POINTS), exact)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"), [("a.wkt", WKT), ("polygon (1).geojson", json.dumps(FEATURES))]
)
def test_a_file_beside_a_config_is_kept_in_the_checkpoint(name, text, encoding):
    Path("plans").mkdir()
    Path("plans", name).write_text(text.replace(", ", ",\r\n"), encoding)
    ends = {end: {"Gaussian": {"mean": [-2, 0], "cov": 1}} for end in ("initial", "target")}
    cost = [{"Kinetic": {"R": 0.5}}, {"Polygon": {"vertices": name, "weight": 7}}]
    Path("plans/hall.yaml").write_text(json.dumps({"problem": ends | {"cost": cost}}))
    direct(mfot.read_problem("plans/hall.yaml")).save("hall.ckpt")
    Path("plans", name).unlink()
    wall = mfot.load("hall.ckpt").problem.cost[1]
    assert wall.weight == 7 and torch.equal(wall.depth(POINTS), mfot.Polygon(WKT).depth(POINTS))


def test_lines_become_walls_of_the_given_thickness():
    wall = mfot.Polygon("LINESTRING (0 0, 2 0)", thickness=0.2)
    torch.testing.assert_close(wall.depth(POINTS), mfot.Box([-0.1, -0.1], [2.1, 0.1]).depth(POINTS))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([[0, 0], [1, 1]], "three or more points"),
        ([[0, 0], [1, 1], [1, 0], [0, 1]], "does not cross itself"),
        ([[0, 0], [1, 1], [2, 2]], "not a valid shape"),
        ([[0, 0], [1, float("nan")], [2, 0]], "finite"),
        ("POLYGON ((0 0, 1 0", "not WKT or GeoJSON"),
        ('{"type": "Polygon"', "not WKT or GeoJSON"),
        ({"walls": []}, 'not WKT or GeoJSON .a shape has no "type"'),
        ('{"type": "Polygon", "coordinates": [[[null, 0], [1, 0], [1, 1]]]}', "with no null"),
        ("POLYGON EMPTY", "holds no shape"),
        ("LINESTRING (0 0, 1 0)", "thickness=0.2"),
        ("missing.wkt", "missing.wkt"),
    ],
)
def test_bad_shapes_are_refused_with_the_cause(given, message):
    with pytest.raises(mfot.ProblemError, match=message):
        mfot.Polygon(given)


def test_a_polygon_needs_the_plane():
    with pytest.raises(mfot.ProblemError, match="dimension 3"):
        crossing(mfot.Polygon(CORNER), dim=3)
