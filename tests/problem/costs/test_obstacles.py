"""Obstacles: their shapes, and a penalty that leads out of them."""

import math

import numpy as np
import pytest
import torch
from PIL import Image

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import images
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import (
    Attraction,
    Box,
    Disc,
    Ellipse,
    Gaussian,
    Kinetic,
    Mask,
    MovingObstacle,
    Obstacle,
    Problem,
    Quadric,
)

X = 8 * sampling.uniform((20_000, 2), sampling.generator(0)) - 4
PLAN = np.zeros((8, 8), dtype=bool)
PLAN[0, :], PLAN[2:6, 1:3], PLAN[7, 7] = True, True, True  # thin, thick, and one pixel
SHAPES = {
    "disc": (Disc([1, 0], 2), 4 * math.pi),
    "ellipse": (Ellipse([0, 1], [3, 1], angle=30), 3 * math.pi),
    "box": (Box([-3, 0], [2, 1]), 5),
    "quadric": (Quadric([0, 0], [[2, 1], [1, 2]], 6), 6 * math.pi / math.sqrt(3)),
    "mask": (Mask(PLAN, [-3, -2], [3, 2]), 17 * 24 / 64),
    "moving": (MovingObstacle(Disc([0, 0], 1), [0, 1], [[1, 1], [1, 1]]), math.pi),
}


def penalty(term, x, t=0.0):
    return term.state_cost(x.new_full(x.shape[:-1], t), x, None)


def points(*rows):
    return torch.tensor(rows, dtype=torch.float64)


@pytest.mark.parametrize("name", SHAPES)
def test_area_and_bounds(name):
    obstacle, area = SHAPES[name]
    inside = X[obstacle.contains(X)]
    assert 64 * len(inside) / len(X) == pytest.approx(area, rel=0.06)
    assert torch.allclose(torch.stack(inside.aminmax(dim=0)), obstacle.bounds(), atol=0.1)


@pytest.mark.parametrize("name", SHAPES)
def test_the_penalty_slopes_everywhere_inside_and_descent_leads_out(name):
    obstacle = SHAPES[name][0]
    x = X[obstacle.contains(X)][:500]
    for _ in range(120):
        x = x[obstacle.contains(x)].detach().requires_grad_()
        (slope,) = torch.autograd.grad(penalty(obstacle, x).sum(), x)
        assert (slope.norm(dim=-1) > 1e-3).all()
        x = x - 0.04 * slope / slope.norm(dim=-1, keepdim=True)
    assert len(x) == 0


@pytest.mark.parametrize("name", SHAPES)
def test_the_penalty_follows_x_and_vanishes_far_away(name):
    obstacle = SHAPES[name][0]
    x = torch.tensor([[[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [90.0, -90.0]]], requires_grad=True)
    value = penalty(obstacle, x)
    assert (value.shape, value.dtype) == ((1, 4), torch.float32)
    assert value[0, 3] < 1e-9
    assert torch.autograd.grad(value.sum(), x)[0].isfinite().all()
    assert penalty(obstacle, x.to("meta")).device.type == "meta"


def test_a_box_and_its_mask_measure_distance_to_the_edge():
    x = points([0.5, 0.25], [2, 0.5], [-3, -4], [0.5, 0.5])
    assert Box([0, 0], [1, 1]).depth(x).tolist() == [0.25, -1, -5, 0.5]
    drawn = Mask(np.pad([[1]], 4), [-4, -4], [5, 5])
    assert drawn.depth(x).tolist() == pytest.approx([0.25, -1, -5, 0.5])


def test_an_ellipse_turns_anticlockwise():
    inside = Ellipse([0, 0], [3, 0.5], angle=45).contains(points([2, 2], [2, -2]))
    assert inside.tolist() == [True, False]


def test_the_default_penalty_is_the_same_in_any_units():
    assert torch.allclose(penalty(Disc([1, 0], 2), X), penalty(Disc([1e3, 0], 2e3), 1e3 * X))


def test_an_open_quadric_has_infinite_bounds():
    assert Quadric([0, 0], [5, -1], -0.36).bounds().isinf().all()


def test_dark_pixels_are_walls_and_survive_reduction(tmp_path, monkeypatch):
    path = tmp_path / "plan.png"
    Image.fromarray(np.where(PLAN, 20, 240).astype(np.uint8)).save(path)
    assert np.array_equal(Mask(path, [0, 0], [8, 8]).walls, PLAN)
    assert np.array_equal(Mask(path, [0, 0], [8, 8], invert=True).walls, ~PLAN)
    monkeypatch.setattr(images, "MAX_SIDE", 4)
    x = points([4, 7.5], [7.5, 0.5], [4, 0.5])
    assert Mask(path, [0, 0], [8, 8]).contains(x).tolist() == [True, True, False]


def test_a_moving_obstacle_follows_its_timetable_and_then_rests():
    moving = MovingObstacle(Disc([0, 0], 1), [0.2, 0.4, 0.8], [[0, 0], [2, 0], [2, 2]])
    for t, center in ((0, [0, 0]), (0.3, [1, 0]), (0.6, [2, 1]), (1, [2, 2])):
        assert torch.allclose(penalty(moving, X, t), penalty(Disc(center, 1), X))
        assert torch.equal(moving.contains(X, t), Disc(center, 1).contains(X))
    assert moving.bounds().tolist() == [[-1, -1], [3, 3]]


def test_attraction():
    x = points([1, 1])
    assert penalty(Attraction([1, 3], 2), x, 5.0).item() == 8
    assert penalty(Attraction([[0, 0], [4, 8]], [0, 4], [0, 2]), x, 0.5).item() == 1


def test_a_subclass_needs_only_depth_and_bounds():
    class Slab(Obstacle):
        def depth(self, x):
            return 1 - x[..., 0].abs()

        def bounds(self):
            return points([-1], [1])

    problem = Problem(Gaussian([-3], 1), Gaussian([3], 1), cost=[Kinetic(1), Slab(2, 50)])
    assert penalty(problem.cost[1], points([0])).item() == pytest.approx(100)


def on_a_line(term):
    return Problem(Gaussian([0], 1), Gaussian([1], 1), cost=[Kinetic(1), term])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Disc([0, 0], 0), "Disc radius must be greater than 0"),
        (lambda: Disc([0, 0], 1, weight=-1), "Disc weight must be at least 0"),
        (lambda: Disc([0, 0], 1, sharpness=0), "Disc sharpness"),
        (lambda: Ellipse([0, 0], [1]), "Ellipse radii must be 2 positive"),
        (lambda: Ellipse([0, 0, 0], [1, 1, 1], 10), "angle needs two dimensions"),
        (lambda: Box([0, 1], [1, 0]), "low < high"),
        (lambda: Quadric([0], 1, -1), "covers nothing"),
        (lambda: Quadric([0], -1, 1), "covers everything"),
        (lambda: Quadric([0], [1, 1], 1), "Quadric Q has shape"),
        (lambda: Mask(np.ones((2, 2)), [0, 0], [1, 1]), "same all over"),
        (lambda: Mask(PLAN, [0, 0], [1, 1], invert="no"), "true or false"),
        (lambda: MovingObstacle(Kinetic(1), [0, 1], [0, 1]), "must be an Obstacle"),
        (lambda: MovingObstacle(Disc([0], 1), [1, 0], [0, 1]), "increasing"),
        (lambda: MovingObstacle(Disc([0], 1), [0, 1], [0, 1, 2]), "each of the 2 times"),
        (lambda: MovingObstacle(Disc([0], 1), [0, 1], [[0, 0], [1, 1]]), "needs 1 coordinates"),
        (lambda: Attraction([[0], [1]]), "give their times"),
        (lambda: on_a_line(Disc([0, 0], 1)), "Disc has 2 coordinates, but the state"),
        (lambda: on_a_line(Attraction([0, 0])), "Attraction center has 2 coordinates"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ProblemError, match=message):
        build()
