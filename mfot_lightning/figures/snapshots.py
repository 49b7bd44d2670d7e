"""The population at the time of each snapshot, beside the law that it must have then."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mfot_lightning.figures import layout, smoothing, style
from mfot_lightning.figures.scene import Scene

_DOTS = 1000
#: A longer series is thinned to so many times.
_MOST_TIMES = 9


def _draw(ax: Axes, scene: Scene, given: np.ndarray, agents: np.ndarray, t: float) -> None:
    axes, colour = scene.coordinates[:2], style.TIME(t / scene.problem.horizon)
    box = scene.window[:, axes]
    if len(axes) == 1:
        (x,) = smoothing.centres(box)
        ax.fill_between(x, smoothing.density(given, box), color=style.WALL, linewidth=0)
        ax.plot(x, smoothing.density(agents, box, scene.clumps(t, axes)), color=colour, linewidth=2)
        ax.set(xlim=box[:, 0])
    else:
        for points, look in ((given, style.WALL), (agents, colour)):
            ax.plot(*points[:_DOTS, axes].T, color=look, markersize=3, alpha=0.6, **style.DOTS)
        ax.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal" if scene.to_scale else "auto")
    style.label(ax, *[*(scene.labels[i] for i in axes), "density"][:2])
    style.note_strays(ax, agents[:, axes], box)


def snapshots_figure(scene: Scene) -> Figure:
    """Agents that are followed from the start, over each later law, in up to two coordinates."""
    times = list(scene.given)[1:]
    times = [
        times[k] for k in np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
    ]
    figure, axes = layout.by_run(list(scene.flows), len(times), scene.aspect)
    for row, t in zip(axes, times, strict=True):
        for ax, (name, flow) in zip(row, scene.flows.items(), strict=True):
            _draw(ax, scene, scene.given[t], flow.at_snapshots[t], t)
            style.title(ax, name * (len(row) > 1), f"t = {t:.4g}")
    colours = {f"simulated, t = {t:.4g}": style.TIME(t / scene.problem.horizon) for t in times}
    key = {"given": style.WALL} | colours
    style.legend(figure, {words: Patch(color=colour) for words, colour in key.items()})
    return figure
