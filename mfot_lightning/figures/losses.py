"""The curves that training recorded."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfot_lightning.figures import layout, style
from mfot_lightning.solution import Solution

_MOST_PANELS, _MOST_POINTS = 12, 1000


def _is_point(row: Any) -> bool:
    is_pair = isinstance(row, list | tuple) and len(row) == 2
    return is_pair and all(isinstance(z, int | float) and -1e100 < z < 1e100 for z in row)


def history(solution: Solution) -> dict[str, np.ndarray]:
    """Rows (iteration, value) by tag. Whatever else a checkpoint holds there is passed over."""
    stored, curves = solution.info.get("history"), {}
    for tag, rows in islice(stored.items(), 100) if isinstance(stored, Mapping) else ():
        if isinstance(tag, str) and isinstance(rows, list | tuple):
            points = list(filter(_is_point, rows[:: len(rows) // _MOST_POINTS + 1]))
            if points:
                curves[tag] = np.array(points, dtype=np.float64)
    return curves


def loss_figure(
    solutions: Mapping[str, Solution], tags: Sequence[str] | None = None
) -> Figure | None:
    """A panel for each tag, losses first, with a curve for each run. None if there are none."""
    runs = {str(name): history(solution) for name, solution in solutions.items()}
    known = list(dict.fromkeys(tag for curves in runs.values() for tag in curves))
    known.sort(key=lambda tag: (tag != "loss/total", not tag.startswith("loss/")))
    shown = known[:_MOST_PANELS] if tags is None else [tag for tag in tags if tag in known]
    if not shown:
        return None
    colours = {name: style.RUNS[i % len(style.RUNS)] for i, name in enumerate(runs) if runs[name]}
    figure, axes = layout.wrapped(len(shown), 0.55)
    for ax, tag in zip(axes, shown, strict=True):
        curves = {name: each[tag] for name, each in runs.items() if tag in each}
        values = np.concatenate([curve[:, 1] for curve in curves.values()])
        if values.min() > 1e-100 and values.max() > 30 * values.min():
            ax.set_yscale("log")
            ax.tick_params(which="minor", left=False, labelleft=False)
        for name, curve in curves.items():
            ax.plot(*curve.T, color=colours[name], linewidth=1.2, marker="." * (len(curve) < 20))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        ax.grid(color="#eceef2")
        style.title(ax, tag)
        style.label(ax, "iteration", "")
    if len(runs) > 1:
        style.legend(figure, {name: style.line(color=each) for name, each in colours.items()})
    return figure
