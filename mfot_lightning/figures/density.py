"""Where the population is: over time, and at each snapshot beside the law that it must have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mfot_lightning.evaluation.crowding import AT_LIMIT
from mfot_lightning.figures import layout, smoothing, style
from mfot_lightning.figures.landscape import Backdrop
from mfot_lightning.figures.scene import SNAPSHOTS, Scene

_FILL, _LIMIT = "#d5d9e0", "#d62728"
#: Colour follows a power of the density in this range, so that a thin crowd shows beside a dense
#: one. It is the highest at which the thinnest crowd still gets this far up the scale.
_POWERS, _VISIBLE = (0.3, 0.6), 0.2
_DOTS = 1000
#: A longer series is thinned to so many times.
_MOST_TIMES = 9


def ceiling(curves: Sequence[np.ndarray], headroom: float = 1.08) -> float:
    """The top of an axis for these densities. A point mass is cut off, not the rest squashed."""
    peaks = [curve.max() for curve in curves if curve.any()] or [1.0]
    return headroom * float(min(max(peaks), 5 * np.median(peaks)))


def _colour_scale(densities: Sequence[np.ndarray]) -> PowerNorm:
    top = ceiling(densities, 1.0)
    thinnest = min((smoothing.level(m, 0.5) for m in densities if m.any()), default=top)
    power = np.log(_VISIBLE) / np.log(min(thinnest / top, _VISIBLE))
    return PowerNorm(np.clip(power, *_POWERS), 0, top)


def target_key(scene: Scene, label: str, handle: Any) -> dict[str, Any]:
    """The legend's entry for the target, if there is one."""
    return {} if scene.target is None else {label: handle}


def fill_key(scene: Scene) -> dict[str, Any]:
    return target_key(scene, "target", Patch(color=_FILL))


def outline_key(scene: Scene) -> dict[str, Any]:
    return target_key(scene, "90% of target", style.line(color=style.TARGET))


def fill_target(ax: Axes, scene: Scene, axis: int) -> np.ndarray:
    if scene.target is None:
        return np.zeros(1)
    m = scene.target_density([axis])
    ax.fill_between(smoothing.centres(scene.window[:, [axis]])[0], m, color=_FILL, linewidth=0)
    return m


def outline(ax: Axes, m: np.ndarray, box: np.ndarray, colour: Any) -> None:
    """The contour that holds 90% of a density on the cells of the box (2, 2)."""
    height = min(smoothing.level(m, 0.9), 0.5 * m.max())
    if m.min() < height:
        grid = smoothing.centres(box)
        ax.contour(*grid, m.T, [height], colors=[colour], linewidths=1.1, zorder=4)


def outline_target(ax: Axes, scene: Scene, axes: Sequence[int] = (0, 1)) -> None:
    if scene.target is not None:
        outline(ax, scene.target_density(axes), scene.window[:, axes], style.TARGET)


def _curves(scene: Scene, own: bool) -> Figure:
    figure, axes = layout.by_run(list(scene.flows), len(scene.coordinates))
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
    key = style.times_key(scene, SNAPSHOTS) | fill_key(scene)
    style.legend(figure, key | ({"reference": style.line(**style.REFERENCE)} if exact else {}))
    return figure


def _snapshots(scene: Scene, own: bool) -> Figure:
    (names, flows), backdrop = zip(*scene.with_reference, strict=True), Backdrop(scene)
    frames, titles = list(SNAPSHOTS), [scene.when(frame) for frame in SNAPSHOTS]
    densities = [[scene.density(flow, frame, [0, 1], own) for flow in flows] for frame in frames]
    if len(flows) == 1 and scene.target is not None:  # the sixth panel would be empty
        frames, titles = [*frames, frames[-1]], [*titles, "target"]
        densities.append([scene.target_density([0, 1])])
    scale = ScalarMappable(_colour_scale([m for each in densities for m in each]), style.MASS)
    limit = scene.problem.max_density
    figure, axes = layout.by_time(names, titles, scene.aspect)
    for (i, j), ax in np.ndenumerate(axes):
        backdrop.draw(ax, frames[i])
        colours, corners = scale.to_rgba(densities[i][j].T), tuple(scene.window.T.flat)
        ax.imshow(colours, origin="lower", extent=corners, interpolation="bilinear", zorder=1)
        if limit and (is_packed := AT_LIMIT * limit < densities[i][j].T).any():
            grid = smoothing.centres(scene.window)
            ax.contour(*grid, is_packed, [0.5], colors=[_LIMIT], linewidths=1.1, zorder=3)
        if frames[i] == SNAPSHOTS[-1]:
            outline_target(ax, scene)
        style.plane(ax, scene)
        if i < len(SNAPSHOTS):
            style.note_strays(ax, flows[j].positions[frames[i]], scene.window)
    layout.label_outer(figure)
    style.colour_bar(figure, scale, "density", cut_off=np.max(densities) > scale.norm.vmax)
    key = {"at max_density": style.line(color=_LIMIT)} if limit else {}
    style.legend(figure, outline_key(scene) | backdrop.key() | key)
    return figure


def density_figure(scene: Scene, own: bool = False) -> Figure:
    """The simulated population at five times, against the target and the reference.

    With `own`, a PDE method shows its density network instead, in up to two dimensions.
    """
    return _snapshots(scene, own) if scene.problem.dim == 2 else _curves(scene, own)


def _draw(ax: Axes, scene: Scene, given: np.ndarray, agents: np.ndarray, t: float) -> None:
    axes, colour = scene.coordinates[:2], style.TIME(t / scene.problem.horizon)
    box = scene.window[:, axes]
    if len(axes) == 1:
        (x,) = smoothing.centres(box)
        ax.fill_between(x, smoothing.density(given, box), color=style.MUTED, linewidth=0)
        ax.plot(x, smoothing.density(agents, box, scene.clumps(t, axes)), color=colour, linewidth=2)
        ax.set(xlim=box[:, 0])
    else:
        for points, look in ((given, style.MUTED), (agents, colour)):
            dots = np.unique(points[:_DOTS, axes], axis=0)
            size = style.dot_size(len(dots))
            ax.plot(*dots.T, color=look, markersize=size, alpha=0.8, **style.DOTS)
        ax.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal" if scene.to_scale else "auto")
    style.label(ax, *[*(scene.labels[i] for i in axes), "density"][:2])
    style.note_strays(ax, agents[:, axes], box)


def snapshots_figure(scene: Scene) -> Figure:
    """Agents that are followed from the start, over each later law, in up to two coordinates."""
    times, first, horizon = list(scene.given)[1:], scene.clock[0], scene.problem.horizon
    times = [
        times[k] for k in np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
    ]
    figure, axes = layout.by_run(list(scene.flows), len(times), scene.aspect)
    for row, t in zip(axes, times, strict=True):
        for ax, (name, flow) in zip(row, scene.flows.items(), strict=True):
            _draw(ax, scene, scene.given[t], flow.at_snapshots[t], t)
            style.title(ax, name * (len(row) > 1), f"t = {first + t:.6g}")
    colours = {f"simulated, t = {first + t:.6g}": style.TIME(t / horizon) for t in times}
    key = {"given": style.MUTED} | colours
    style.legend(figure, {words: Patch(color=colour) for words, colour in key.items()})
    return figure
