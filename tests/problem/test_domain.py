"""Domains: what they read, how their walls reflect, and what is refused before any work."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import shapely
import torch

import mfot_lightning as mfot
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.storage.building import from_plain
from mfot_lightning.storage.saving import to_plain

ROOM = "POLYGON ((0 0, 8 0, 8 6, 0 6, 0 0))"
PARTITION = "LINESTRING (4 0, 4 4.5)"
WEST, EAST = mfot.Gaussian([2.0, 2.0], 0.2), mfot.Gaussian([6.0, 2.0], 0.2)


def points(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def file(name, text):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize(
    "make",
    [
        lambda: mfot.Domain(mfot.Box([0, 0], [8, 6]), [PARTITION]),
        lambda: mfot.Domain([[0, 0], [8, 0], [8, 6], [0, 6]], [[[4, 0], [4, 4.5]]]),
        lambda: mfot.Domain(shapely.box(0, 0, 8, 6), shapely.from_wkt(PARTITION)),
        lambda: mfot.Domain(f"GEOMETRYCOLLECTION ({ROOM}, {PARTITION})"),
        lambda: mfot.Domain(file("a.wkt", f"SRID=25832;{ROOM}\nSRID=25832;{PARTITION}\n")),
        lambda: mfot.Domain("POLYGON ((0 0, 4 0, 4 4.5, 4 0, 8 0, 8 6, 0 6, 0 0))"),
        lambda: mfot.Domain(f"{ROOM[:-1]}, (3.9 0, 4.1 0, 4.1 4.5, 3.9 4.5, 3.9 0))"),
        lambda: mfot.Domain("MULTILINESTRING ((0 0, 8 0, 8 6, 0 6, 0 0), (4 0, 4 4.5))"),
        lambda: mfot.Domain(
            file("a.geojson", shapely.to_geojson(shapely.from_wkt(ROOM))),
            [mfot.Box([3.9, -1], [4.1, 3]), mfot.Box([3.95, 2], [4.2, 4.5])],
        ),
        lambda: mfot.Domain(mfot.Mask(np.pad([[1]] * 9, [(3, 0), (8, 7)]) > 0, [0, 0], [8, 6])),
    ],
)
def test_one_plan_in_many_forms(make):
    for domain in (
        make(),
        from_plain(to_plain(mfot.Problem(WEST, EAST, domain=make())), trust=False).domain,
    ):
        x = points([2, 2], [6, 2], [2, 5.5], [6, 5.5], [9, 2])
        assert domain.contains(x).tolist() == [True] * 4 + [False]
        assert domain.is_clear(x[[0, 2, 1]], x[[1, 3, 4]]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "outline, walls, words",
    [
        (ROOM, [mfot.Box([-1, -1], [9, 9])], "leave no floor"),
        (PARTITION, [], "encloses no area"),
        ("POLYGON ((0 0, 4 4, 4 0, 0 4, 0 0))", [], "not a valid shape"),
        (ROOM, [mfot.Ellipse([1, 1], [1, 2])], "cannot be a Ellipse"),
        (mfot.Box([0] * 3, [1] * 3), [PARTITION], "3 coordinates"),
        ('{"type": "GeometryCollection", "geometries": [' * 5000, [], "nested too deeply"),
    ],
    ids=range(6),
)
def test_a_bad_plan_is_refused(outline, walls, words):
    with pytest.raises(ProblemError, match=words):
        mfot.Domain(outline, walls)


@pytest.mark.parametrize("seed", range(3))
def test_no_step_crosses_a_wall_however_long(seed):
    rng = np.random.default_rng(seed)
    lines = shapely.linestrings(rng.uniform(0, 6, (6, 2, 2)))
    domain = mfot.Domain(mfot.Disc([3, 3], 4), [*lines, mfot.Disc([3, 3], 0.4)])
    x = torch.from_numpy(rng.uniform(0, 6, (400, 2)))
    x = x[domain.contains(x)]
    for size in np.geomspace(1e-3, 30, 12):
        y = domain.reflect(x, x + size * torch.from_numpy(rng.normal(size=x.shape)))
        steps = shapely.linestrings(torch.stack([x, y], 1).numpy())
        assert not shapely.intersects(steps, shapely.union_all(lines)).any()
        assert ((x := y) - 3).norm(dim=1).sub(2.2).abs().max() <= 1.801


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_a_wall_is_a_mirror_with_a_mirrors_derivative(dim):
    wall = mfot.Box([1] + [-9] * (dim - 1), [1.001] + [9] * (dim - 1))
    domain = mfot.Domain(mfot.Box([-5] * dim, [5] * dim), [wall])
    y = torch.full((1, dim), 1.5, dtype=torch.float64, requires_grad=True)
    end = domain.reflect(0 * y.detach(), y)
    assert end[0].tolist() == pytest.approx([0.5] + [1.5] * (dim - 1), abs=1e-4)
    assert torch.autograd.grad(end.sum(), y)[0][0].tolist() == [-1] + [1] * (dim - 1)


def test_a_density_is_cut_to_the_domain_and_scaled():
    line = mfot.Domain(mfot.Box([0], [9]))
    law = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([4.0], 1.0), domain=line).initial
    m = law.log_density(points([-0.1], [1.0])).exp()
    assert m.tolist() == pytest.approx([0, 2 * math.exp(-0.5) / math.sqrt(2 * math.pi)], rel=1e-3)
    x = law.sample(20_000, sampling.generator(0))
    assert x.min() > 0 and x.mean() == pytest.approx(math.sqrt(2 / math.pi), abs=0.015)


def test_points_a_hair_outside_are_moved_in_with_a_note():
    given = mfot.Samples([[1.0, 1.0], [2.0, -0.01], [0.0, 3.0]])
    with pytest.warns(UserWarning, match="2 of the 3 points of the initial law were just outside"):
        problem = mfot.Problem(given, EAST, domain=mfot.Domain(ROOM))
    assert problem.domain.contains(problem.initial.points).all()
    assert (problem.initial.points - given.points).abs().max() < 0.011


@pytest.mark.parametrize(
    "parts, words",
    [
        ({"initial": mfot.Samples([[200.0, 200], [210, 190]])}, "well outside.*same units"),
        ({"target": mfot.Gaussian([600.0, 200], 100)}, "Under 1% of the target.*same units"),
        ({"domain": mfot.Domain(ROOM, ["LINESTRING (4 0, 4 6)"])}, "No route leads"),
        ({"max_density": 0.5}, "initial law is denser already: it reaches about 0.7"),
        ({"max_density": 0}, "max_density"),
        ({"domain": mfot.Domain(mfot.Box([0], [1]))}, "1 coordinates"),
        ({"domain": ROOM}, "must be a Domain"),
    ],
    ids=range(7),
)
def test_what_no_control_could_do_is_refused_at_once(parts, words):
    with pytest.raises(ProblemError, match=words):
        mfot.Problem(**{"initial": WEST, "target": EAST, "domain": mfot.Domain(ROOM)} | parts)


def test_a_limit_is_compared_with_the_density_behind_points():
    ends = [mfot.Samples(np.random.default_rng(k).uniform(k, k + 2, (500, 2))) for k in (0, 1)]
    assert mfot.Problem(*ends, max_density=0.26).max_density == 0.26
    with pytest.raises(ProblemError, match="denser already"):
        mfot.Problem(*ends, max_density=0.12)


@pytest.mark.parametrize("method", ["dgm", "admm", "bridge", "reference"])
def test_other_methods_say_why_they_take_no_domain(method):
    problem = mfot.Problem(WEST, EAST, mfot.LinearDynamics(sigma=0.5), domain=mfot.Domain(ROOM))
    with pytest.raises(UnsupportedProblemError, match='(?s)domain\'s walls.*the "grid" method'):
        mfot.solve(problem, method)


def test_only_the_grid_method_takes_a_limit():
    with pytest.raises(UnsupportedProblemError, match='max_density. Use the "grid" method'):
        mfot.solve(mfot.Problem(WEST, EAST, max_density=1), "direct")
    cost = [mfot.Kinetic(0.5), mfot.Interaction(mfot.GaussianKernel())]
    with pytest.raises(UnsupportedProblemError, match='"grid" method: .* kernel'):
        mfot.solve(mfot.Problem(WEST, EAST, cost=cost, max_density=1), "auto")


def test_a_config_names_its_plan_beside_it():
    Path("site").mkdir()
    file("site/floor.wkt", ROOM), file("site/walls.wkt", PARTITION)
    ends = {name: {"Gaussian": {"mean": [2, 2], "cov": 0.2}} for name in ("initial", "target")}
    parts = {"domain": {"outline": "floor.wkt", "walls": ["walls.wkt"]}, "max_density": 2}
    problem = mfot.read_problem(file("site/a.yaml", json.dumps({"problem": ends | parts})))
    assert problem.max_density == 2 and not problem.domain.is_clear(points(2, 2), points(6, 2))


def test_a_crowd_outside_a_floor_that_is_a_penalty_is_named_before_training():
    ends = (mfot.Gaussian([x, 200.0], 900) for x in (200, 600))
    problem = mfot.Problem(*ends, cost=[mfot.Kinetic(0.5), mfot.Polygon(ROOM, invert=True)])
    with pytest.warns(UserWarning, match="100% of the initial law is outside.*same units"):
        mfot.solve(problem, max_steps=1, routes=False, progress=False)
