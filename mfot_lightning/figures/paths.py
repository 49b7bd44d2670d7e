"""Single agents' paths: over the plane in two dimensions, and otherwise against time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mfot_lightning.figures import layout, style
from mfot_lightning.figures.density import outline_key, outline_target, target_key
from mfot_lightning.figures.landscape import Backdrop
from mfot_lightning.figures.scene import Frames, Scene, widened

_GOAL: dict[str, Any] = {"color": style.TARGET, "linestyle": "", "marker": "_", "markersize": 7}


def draw_paths(
    ax: Axes, points: np.ndarray, box: np.ndarray, width: float = 0.8, alpha: float = 0.55
) -> None:
    """Paths (times, n, 2) coloured by time. Each is cut where it is far outside the box (2, 2)."""
    low, high = widened(box, 20 * (box[1] - box[0]))
    points = np.where((points > low) & (points < high), points, np.nan)
    # One broken line for each step draws many times faster than one line for each segment.
    steps = np.stack([points[:-1], points[1:], np.full_like(points[1:], np.nan)], 2)
    colours = style.TIME(np.linspace(0, 1, len(steps)))
    lines = list(steps.reshape(len(steps), -1, 2))
    paths = LineCollection(lines, colors=colours, linewidths=width, alpha=alpha, rasterized=True)
    ax.add_collection(paths, autolim=False)


def _in_the_plane(scene: Scene, count: int) -> Figure:
    runs, backdrop = scene.with_reference, Backdrop(scene, 480)
    beside_bar = style.BESIDE_BAR if len(runs) == 1 else 1.0
    figure, axes = layout.wrapped(len(runs), beside_bar * scene.aspect)
    for ax, (name, flow) in zip(axes, runs, strict=True):
        backdrop.draw_throughout(ax)
        draw_paths(ax, flow.positions[:, :count], scene.window)
        ax.plot(*flow.positions[0, :count].T, ".", color=style.TIME(0.0), markersize=5)
        ax.plot(*flow.positions[-1, :count].T, ".", color=style.TIME(1.0), markersize=5)
        outline_target(ax, scene)
        style.plane(ax, scene)
        style.note_strays(ax, flow.positions[-1], scene.window)
        if len(runs) > 1:
            style.title(ax, name)
    style.time_bar(figure, scene)
    style.legend(figure, outline_key(scene) | backdrop.key())
    return figure


def _in_time(ax: Axes, scene: Scene, flow: Frames, i: int, count: int) -> None:
    box = np.column_stack([scene.clock[[0, -1]], scene.window[:, i]])
    points = np.broadcast_arrays(scene.clock[:, None], flow.positions[:, :count, i])
    draw_paths(ax, np.stack(points, -1), box)
    if scene.reference:
        edges = np.quantile(scene.reference.positions[..., i], [0.05, 0.95], axis=1)
        ax.plot(scene.clock, edges.T, **style.REFERENCE)
    if scene.target is not None:
        goal = np.quantile(scene.target[:, i], np.linspace(0.01, 0.99, 40))
        ax.plot(np.full_like(goal, box[1, 0]), goal, clip_on=False, **_GOAL)
    ax.set(xlim=box[:, 0], ylim=box[:, 1])
    style.label(ax, "t", scene.labels[i])
    style.note_strays(ax, flow.positions[-1][:, [i]], box[:, 1:])


def paths_figure(scene: Scene, count: int = 96) -> Figure:
    """The paths of `count` agents, coloured by time, over the obstacles in up to two dimensions."""
    if scene.problem.dim == 2:
        return _in_the_plane(scene, count)
    backdrop = Backdrop(scene) if scene.problem.dim == 1 else None
    figure, axes = layout.by_run(list(scene.flows), len(scene.coordinates))
    for row, i in zip(axes, scene.coordinates, strict=True):
        for ax, flow in zip(row, scene.flows.values(), strict=True):
            if backdrop:
                backdrop.draw(ax)
            _in_time(ax, scene, flow, i, count)
    key = (backdrop.key() if backdrop else {}) | target_key(scene, "target", style.line(**_GOAL))
    if scene.reference:
        key["90% of reference"] = style.line(**style.REFERENCE)
    style.time_bar(figure, scene)
    style.legend(figure, key)
    return figure
