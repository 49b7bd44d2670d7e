"""Where the population is: curves in one dimension, snapshots in two, and marginals above."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mfot_lightning.figures import smoothing, style
from mfot_lightning.figures.scene import SNAPSHOTS, Scene
from mfot_lightning.figures.terrain import Terrain

_FILL = "#d5d9e0"


def ceiling(curves: Sequence[np.ndarray]) -> float:
    """The top of an axis for these densities. A point mass is cut off, not the rest squashed."""
    peaks = [curve.max() for curve in curves if curve.any()] or [1.0]
    return 1.08 * float(min(max(peaks), 5 * np.median(peaks)))


def target_key(scene: Scene, label: str, handle: Any) -> dict[str, Any]:
    """The legend's entry for the target, if there is one."""
    return {} if scene.target is None else {label: handle}


def fill_target(ax: Axes, scene: Scene, axis: int) -> np.ndarray:
    if scene.target is None:
        return np.zeros(1)
    m = scene.target_density([axis])
    ax.fill_between(smoothing.centres(scene.window[:, [axis]])[0], m, color=_FILL, linewidth=0)
    return m


def outline_target(ax: Axes, scene: Scene, axes: Sequence[int] = (0, 1)) -> None:
    """The contour that holds 90% of the target, if there is one."""
    if scene.target is None:
        return
    m = scene.target_density(axes)
    height = min(smoothing.level(m, 0.9), 0.5 * m.max())
    if m.min() < height:
        grid = smoothing.centres(scene.window[:, axes])
        ax.contour(*grid, m.T, [height], colors=style.TARGET, linewidths=1.1, zorder=4)


def _curves(scene: Scene, own: bool) -> Figure:
    figure, axes = style.by_run(list(scene.flows), len(scene.coordinates))
    for row, i in zip(axes, scene.coordinates, strict=True):
        (x,), drawn = smoothing.centres(scene.window[:, [i]]), []
        exact = [scene.density(scene.reference, k, [i]) for k in SNAPSHOTS if scene.reference]
        for ax, flow in zip(row, scene.flows.values(), strict=True):
            drawn.append(fill_target(ax, scene, i))
            for frame in SNAPSHOTS:
                drawn.append(scene.density(flow, frame, [i], own))
                ax.plot(x, drawn[-1], color=style.colour(frame), linewidth=2)
            for m in exact:
                ax.plot(x, np.where(m > 1e-3 * m.max(), m, np.nan), **style.REFERENCE)
            style.label(ax, scene.labels[i], "density")
            style.note_strays(ax, flow.positions[-1][:, [i]], scene.window[:, [i]])
        row[0].set(xlim=scene.window[:, i], ylim=(0, ceiling(drawn + exact)))
    key = style.times_key(scene, SNAPSHOTS) | target_key(scene, "target", Patch(color=_FILL))
    style.legend(figure, key | ({"reference": style.line(**style.REFERENCE)} if exact else {}))
    return figure


def _snapshots(scene: Scene, own: bool) -> Figure:
    (names, flows), terrain = zip(*scene.with_reference, strict=True), Terrain(scene)

    def paint(ax: Axes, m: np.ndarray, top: float, frame: int) -> None:
        terrain.draw(ax, frame)
        colours = style.MASS((m.T / (top or 1.0)).clip(0, 1) ** 0.7)
        corners = tuple(scene.window.T.flat)
        ax.imshow(colours, origin="lower", extent=corners, interpolation="bilinear")
        if frame == SNAPSHOTS[-1]:
            outline_target(ax, scene)
        style.plane(ax, scene)

    if len(flows) == 1 and scene.target is None:
        figure, each = style.wrapped(len(SNAPSHOTS), scene.aspect)
        axes = np.array([each], dtype=object)
    elif len(flows) == 1:
        figure, (*each, last) = style.wrapped(len(SNAPSHOTS) + 1, scene.aspect)
        axes, target = np.array([each], dtype=object), scene.target_density([0, 1])
        paint(last, target, target.max(), SNAPSHOTS[-1])
        style.title(last, "target")
    else:
        figure, axes = style.panels(len(flows), len(SNAPSHOTS), scene.aspect)
        style.name_rows(axes, names)
    for column, frame in zip(axes.T, SNAPSHOTS, strict=True):
        densities = [scene.density(flow, frame, [0, 1], own) for flow in flows]
        for ax, m, flow in zip(column, densities, flows, strict=True):
            paint(ax, m, ceiling(densities) / 1.08, frame)
            style.note_strays(ax, flow.positions[frame], scene.window)
        style.title(column[0], scene.when(frame))
    for ax in figure.axes:
        ax.label_outer()
    key = target_key(scene, "90% of target", style.line(color=style.TARGET))
    style.legend(figure, {"density": Patch(color=style.MASS(0.6))} | key | terrain.key())
    return figure


def density_figure(scene: Scene, own: bool = False) -> Figure:
    """The simulated population at five times, against the target and the reference.

    With `own`, a PDE method shows its density network instead, in up to two dimensions.
    """
    return _snapshots(scene, own) if scene.problem.dim == 2 else _curves(scene, own)
