import matplotlib
import numpy as np
import pytest
from scipy.stats import norm
from support.solutions import AWKWARD, direct, render, shift

from mfot_lightning import figures
from mfot_lightning.errors import ProblemError
from mfot_lightning.figures import Scene, layout, smoothing, style
from mfot_lightning.figures.landscape import Backdrop
from mfot_lightning.figures.losses import history
from mfot_lightning.figures.scene import FRAMES
from mfot_lightning.problem import (
    Box,
    Disc,
    Gaussian,
    Kinetic,
    MovingObstacle,
    Potential,
    Problem,
    Samples,
)
from mfot_lightning.reference import solve_reference
from mfot_lightning.solution import Solution

pytestmark = pytest.mark.filterwarnings("error")

DRAWINGS = (figures.density_figure, figures.control_figure, figures.paths_figure)


def optimal(problem):
    """The exact control under another method's name, so that it is drawn from its agents."""
    return Solution(problem, solve_reference(problem).policy, "direct")


def test_an_optimal_run_lies_on_the_reference_curves():
    settings = matplotlib.rcParams.copy()
    drawn = figures.standard_figures(optimal(shift(1)))
    assert set(drawn) == {"density", "control", "paths"}
    assert all(figure.canvas.manager is None for figure in drawn.values())  # pyplot holds none
    curves = [line.get_xydata() for line in drawn["density"].axes[0].lines]
    assert len(curves) == 10
    for own, exact in zip(curves[:5], curves[5:], strict=True):
        assert np.nanmax(abs(own - exact)) < 0.06 * own[:, 1].max()
    x, last = curves[4].T
    assert abs(last - norm.pdf(x, 2.0, 0.3)).max() < 0.06

    x, v = drawn["control"].axes[0].lines[0].get_xydata().T
    assert np.abs(x[np.isfinite(v)]).max() == pytest.approx(0.5 * norm.ppf(0.995), rel=0.1)
    assert all(dict.get(matplotlib.rcParams, key) == dict.get(settings, key) for key in settings)


def test_a_limit_on_the_control_is_drawn_where_it_is_in_view():
    problem = shift(1).replace(controls=Box([-50.0], [0.1]))
    (ax,) = figures.control_figure(figures.Scene({"run": direct(problem, 0.5)})).axes
    assert [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == ":"] == [0.1]


def test_arrows_follow_the_control():
    problem = Problem(Gaussian([0.0, 0.0], 0.25), Gaussian([3.0, -1.0], 0.25))
    figure = figures.control_figure(Scene({"a": optimal(problem)}, reference=False, agents=256))
    arrows = figure.axes[1].collections[0]
    assert arrows.U.min() > 0
    assert pytest.approx(-1 / 3) == arrows.V / arrows.U
    assert arrows.XY.mean(0) == pytest.approx([1.5, -0.5], abs=0.2)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_solutions_are_drawn(name):
    scene = Scene({name: AWKWARD[name]()}, reference=name == "nan 1-D", agents=64)
    assert (np.diff(scene.window, axis=0) > 0).all()
    for draw in DRAWINGS:
        figure = draw(scene)
        figure.set_layout_engine("none")  # most of the time, and checked by the page's tests
        for ax in figure.axes[1:]:  # ticks are most of the rest
            ax.set_axis_off()
        render(figure)
        warned = any("out of view" in text.get_text() for ax in figure.axes for text in ax.texts)
        assert warned == name.startswith(("nan", "runaway"))


def test_a_runaway_does_not_widen_the_window_of_the_others():
    good = {"good": optimal(shift(2))}
    alone = Scene(good, False, 64).window
    assert Scene(good | {"bad": AWKWARD["runaway 2-D"]()}, False, 64).window == pytest.approx(alone)


def test_terrain_follows_a_moving_obstacle_and_shades_a_potential():
    trolley = MovingObstacle(Disc([0.0, 1.0], 0.4), times=[0, 1], offsets=[[0, 0], [2, 0]])
    problem = shift(2, [Kinetic(0.5), trolley, Potential(lambda x: x[..., 1])])
    terrain = Backdrop(Scene({"a": direct(problem)}, False, 64), 100)
    points = smoothing.mesh(terrain.box, 100).numpy()
    for frame, centre in [(0, [0, 1]), (FRAMES, [2, 1])]:
        assert points[terrain.layer(frame).walls].mean(0) == pytest.approx(centre, abs=0.05)
    opacity = terrain.layer().pixels()[..., 3]
    assert opacity[0, -1] > 0.4 > 0.05 > opacity[-1, -1]  # the top is the costlier


def test_column_names_stay_text(monkeypatch):
    monkeypatch.setattr(style, "_family_with", lambda character: None)
    names = [r"$\frac{$ cost", "_hidden \U0001f9ff\ud800"]
    points = np.random.default_rng(0).normal(size=(50, 2))
    solution = direct(Problem(Samples(points, names=names), Samples(points + 1)))
    with pytest.warns(UserWarning, match="No font here"):
        figure = figures.paths_figure(Scene({"$a^$": solution, "b": solution}, False, 64))
    render(figure)
    assert figure.axes[0].get_xlabel() == names[0]
    assert figure.axes[0].get_ylabel().startswith("_hidden")
    assert figure.axes[0].get_title() == "$a^$"


def test_many_dimensions_show_the_coordinates_that_move():
    problem = Problem(Gaussian([0.0] * 20, 1.0), Gaussian([0.0] * 17 + [5.0] * 3, 1.0))
    figure = figures.density_figure(Scene({"a": direct(problem)}, False, 128))
    assert [ax.get_xlabel() for ax in figure.axes][3:] == ["x₁₈", "x₁₉", "x₂₀"]


def test_a_scene_refuses_solutions_of_different_dimensions():
    with pytest.raises(ProblemError, match="one Scene for each problem"):
        Scene({"a": direct(shift(1)), "b": direct(shift(2))})


def test_long_column_names_do_not_run_into_each_other():
    points = np.random.default_rng(0).normal(size=(50, 2))
    names = ["concentration of dissolved organic carbon in mg per litre", "b"]
    solution = direct(Problem(Samples(points, names=names), Samples(points + 1)))
    figure = figures.density_figure(Scene({"a": solution, "b": solution}, False, 64))
    figure.draw_without_rendering()
    first, second = (ax.xaxis.label.get_window_extent() for ax in figure.axes[5:7])
    assert first.width > 0 and first.x1 < second.x0


def test_a_wall_is_outlined_between_the_cells():
    scene = Scene({"a": direct(shift(2, [Kinetic(0.5), Disc([1.0, 1.0], 0.5)]))}, False, 64)
    _, (ax,) = layout.wrapped(1)
    Backdrop(scene, 60).draw(ax)
    ((edge,),) = ax.collections[0].allsegs
    assert np.hypot(*(edge - 1).T) == pytest.approx(0.5, abs=0.003)  # a cell is 0.07 wide


def test_losses_keep_what_is_usable():
    rows = [[1, 100.0], [2, float("nan")], "row", [3, "4"], [10**400, 1], [4, 0.1]]
    solution = direct(shift(1), history={"anneal/alpha": [[1, -1]], "loss/total": rows, 3: rows})
    assert history(solution)["loss/total"].tolist() == [[1, 100], [4, 0.1]]
    figure = figures.loss_figure({"_a": solution, "b": solution})
    shown = [(ax.get_title(), ax.get_yscale()) for ax in figure.axes]
    assert shown == [("loss/total", "log"), ("anneal/alpha", "linear")]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_a", "b"]
    assert figures.loss_figure({"a": direct(shift(1), history=[1, 2])}) is None
