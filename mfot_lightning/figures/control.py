"""The control, drawn only where there are agents: elsewhere nothing has trained it."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mfot_lightning.figures import layout, smoothing, style
from mfot_lightning.figures.landscape import Backdrop
from mfot_lightning.figures.scene import (
    MOMENTS,
    MOST_COORDINATES,
    SNAPSHOTS,
    Frames,
    Scene,
    extent,
    finite_or_nan,
    inside,
    symbol,
    widened,
)
from mfot_lightning.figures.smoothing import finite_rows

_ARROWS, _DOTS = 11, 500
_LIMIT: dict[str, Any] = {"color": style.MUTED, "linestyle": ":", "linewidth": 1.4}
_QUIVER: dict[str, Any] = {
    "angles": "xy",
    "scale_units": "xy",
    "scale": 1.1,
    "width": 0.007,
    "pivot": "mid",
}


@torch.no_grad()
def _control(scene: Scene, flow: Frames, frame: int, x: torch.Tensor) -> np.ndarray:
    return finite_or_nan(flow.solution.control(float(scene.clock[frame]), x))


def _curve(ax: Axes, scene: Scene, flow: Frames, frame: int, j: int) -> None:
    """v_j against x over 99% of the mass, and the reference at the same points."""
    x, m = smoothing.mesh(scene.window), scene.density(flow, frame, [0])
    shown = np.where((m >= smoothing.level(m, 0.99)) & (m > 0), 1.0, np.nan)
    looks = [(flow, {"color": style.colour(frame), "linewidth": 2.2})]
    for each, look in looks + ([(scene.reference, style.REFERENCE)] if scene.reference else []):
        ax.plot(x.numpy()[:, 0], shown * _control(scene, each, frame, x)[:, j], **look)


def _trend(flow: Frames, frame: int, i: int) -> np.ndarray:
    """The mean of v_i given x_i, as rows x and v."""
    pairs = np.column_stack([flow.positions[frame, :, i], flow.controls[frame, :, i]])
    groups = np.array_split(pairs[pairs[:, 0].argsort()], 12)
    return np.stack([group.mean(0) for group in groups], 1)


def _cloud(ax: Axes, scene: Scene, flow: Frames, frame: int, i: int) -> None:
    x, v = flow.positions[frame, :_DOTS, i], flow.controls[frame, :_DOTS, i]
    seen = (x >= scene.window[0, i]) & (x <= scene.window[1, i])
    ax.plot(x[seen], v[seen], color=style.colour(frame), markersize=3, alpha=0.45, **style.DOTS)
    if scene.reference:
        ax.plot(*_trend(scene.reference, frame, i), zorder=3, **style.REFERENCE)


def _draw_limits(ax: Axes, scene: Scene, j: int) -> None:
    """The least and the most that v_j may be, if they are in view."""
    if (controls := scene.problem.controls) is not None:
        low, high = ax.get_ylim()
        for level in controls.bounds()[:, j].tolist():
            if low <= level <= high:
                ax.axhline(level, **_LIMIT)


def _key(scene: Scene) -> dict[str, Any]:
    key = {"reference": style.line(**style.REFERENCE)} if scene.reference else {}
    return key | ({"limit": style.line(**_LIMIT)} if scene.problem.controls else {})


def _against_position(scene: Scene) -> Figure:
    d, k = scene.problem.dim, scene.problem.control_dim
    shown = list(range(min(k, MOST_COORDINATES))) if d == 1 else scene.coordinates
    frames, draw = (SNAPSHOTS, _curve) if d == 1 else (MOMENTS, _cloud)
    figure, axes = layout.by_run(list(scene.flows), len(shown))
    for row, j in zip(axes, shown, strict=True):
        i = 0 if d == 1 else j
        for ax, flow in zip(row, scene.flows.values(), strict=True):
            for frame in frames:
                draw(ax, scene, flow, frame, j)
            _draw_limits(ax, scene, j)
            ax.set_xlim(*scene.window[:, i])
            style.label(ax, scene.labels[i], f"control {symbol('v', j, k)}")
            style.note_strays(ax, flow.positions[-1][:, [i]], scene.window[:, [i]])
    style.legend(figure, style.times_key(scene, frames) | _key(scene))
    return figure


def _against_time(scene: Scene) -> Figure:
    k = scene.problem.control_dim
    figure, axes = layout.by_run(list(scene.flows), min(k, MOST_COORDINATES))
    for j, row in enumerate(axes):
        for ax, flow in zip(row, scene.flows.values(), strict=True):
            low, middle, high = np.quantile(flow.controls[..., j], [0.1, 0.5, 0.9], axis=1)
            ax.fill_between(scene.clock, low, high, color=style.RUNS[0], alpha=0.2, linewidth=0)
            ax.plot(scene.clock, middle, color=style.RUNS[0], linewidth=2)
            if scene.reference:
                exact = np.quantile(scene.reference.controls[..., j], [0.1, 0.5, 0.9], axis=1)
                ax.plot(scene.clock, exact.T, **style.REFERENCE)
            _draw_limits(ax, scene, j)
            style.label(ax, "t", f"control {symbol('v', j, k)}")
    key = {"median, and 80% of agents": style.line(color=style.RUNS[0])}
    style.legend(figure, key | _key(scene))
    return figure


def _in_view(scene: Scene, frame: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each run's positions and controls, without agents whose running away would set the scales."""
    pairs = [(flow.positions[frame], flow.controls[frame]) for _, flow in scene.with_reference]
    return [(x[seen], v[seen]) for x, v in pairs if (seen := inside(x, scene.window)).mean() > 0.1]


def _close_up(scene: Scene, frame: int) -> np.ndarray:
    """A box around the agents at this frame; a square, if the plane is drawn to scale."""
    box = extent([x for x, _ in _in_view(scene, frame)], 0.005)
    if box is None:
        return scene.window
    sides = scene.window[1] - scene.window[0]
    spans = np.maximum(1.25 * (box[1] - box[0]), 0.05 * sides)
    return widened(box, np.full(2, spans.max()) if scene.to_scale else spans)


def _arrows(
    ax: Axes, scene: Scene, flow: Frames, frame: int, box: np.ndarray, scale: ScalarMappable
) -> None:
    """One arrow in each cell that holds agents, at their mean, so a thin population gets some."""
    points = flow.positions[frame][inside(flow.positions[frame], box)]
    cell = (box[1] - box[0]) / _ARROWS
    codes = ((points - box[0]) // cell) @ [1, 2 * _ARROWS]
    cells, counts = np.unique(codes, return_counts=True)
    means = [points[codes == code].mean(0) for code in cells[counts > 0.002 * len(points)]]
    if not means:
        return
    ax.plot(*points[: 3 * _DOTS].T, color=style.MUTED, markersize=2, alpha=0.3, **style.DOTS)
    x = np.stack(means)
    x, v = np.split(
        finite_rows(np.hstack([x, _control(scene, flow, frame, torch.from_numpy(x))])), 2, 1
    )
    usual = extent([np.abs(each) for _, each in _in_view(scene, frame)], 0.05)
    if len(x) and usual is not None and usual[1].any():
        steps = v / (usual[1] / cell).max()
        steps /= np.maximum(np.hypot(*(steps / cell).T) / 1.5, 1)[:, None]
        ax.quiver(*x.T, *steps.T, color=scale.to_rgba(np.hypot(*v.T)), zorder=3, **_QUIVER)


def _in_the_plane(scene: Scene) -> Figure:
    """Arrows for a control of two components; otherwise agents coloured by its value or size."""
    (names, flows), k = zip(*scene.with_reference, strict=True), scene.problem.control_dim

    def value(v: np.ndarray) -> np.ndarray:
        return v if k == 1 else np.linalg.norm(v, axis=-1, keepdims=True)

    limits = extent([value(v) for frame in MOMENTS for _, v in _in_view(scene, frame)], 0.01)
    top = 1.0 if limits is None else np.abs(limits).max() or 1.0
    scale = ScalarMappable(Normalize(-top * (k == 1), top), style.SIGNED if k == 1 else style.SPEED)
    figure, axes = layout.by_time(names, [scene.when(frame) for frame in MOMENTS], 0.85)
    for column, frame in zip(axes, MOMENTS, strict=True):
        box = _close_up(scene, frame)
        backdrop = Backdrop(scene, 240, box)
        for ax, flow in zip(column, flows, strict=True):
            backdrop.draw(ax, frame)
            if k == 2:
                _arrows(ax, scene, flow, frame, box, scale)
            else:
                dots = np.hstack([flow.positions[frame], value(flow.controls[frame])])[:1500]
                dots = finite_rows(dots)
                colours = scale.to_rgba(dots[:, 2])
                ax.scatter(*dots[:, :2].T, s=7, color=colours, linewidths=0, rasterized=True)
            style.plane(ax, scene, box)
            style.note_strays(ax, flow.positions[frame], box)
    words = "control v" if k == 1 else "size of the control"
    style.colour_bar(figure, scale, words)
    return figure


def control_figure(scene: Scene) -> Figure:
    """The control at several times, against the reference."""
    d, k = scene.problem.dim, scene.problem.control_dim
    if d == 2:
        return _in_the_plane(scene)
    return _against_position(scene) if d in (1, k) else _against_time(scene)
