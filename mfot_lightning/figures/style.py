"""Colours, panels and legends."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from mfot_lightning.figures.flow import FRAMES
from mfot_lightning.figures.scene import Scene, inside
from mfot_lightning.figures.text import write

INK, MUTED, WALL, TARGET = "#1f2733", "#8a93a0", "#aab1bc", "#9c1ab1"
TIME = LinearSegmentedColormap.from_list(
    "time", ["#1c4fb5", "#1597b8", "#45a85a", "#e3a008", "#e0501c"]
)
MASS = LinearSegmentedColormap.from_list("mass", ["#7cc4e800", "#4a9fd8c0", "#2160b5", "#111f5c"])
SPEED = LinearSegmentedColormap.from_list("speed", ["#e9a23b", "#d1436b", "#6a2c91", "#151547"])
SIGNED = LinearSegmentedColormap.from_list("signed", ["#1c4fb5", "#b4b9c2", "#c9301c"])
RUNS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
REFERENCE: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (4, 2.5))}


def colour(frame: int) -> tuple[float, float, float, float]:
    return TIME(frame / FRAMES)


def line(**look: Any) -> Line2D:
    """A legend's sample."""
    return Line2D([], [], **look)


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(which="both", color=MUTED, labelcolor=INK, labelsize=9, length=2.5)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(scilimits=(-3, 5))
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8)


def panels(rows: int, columns: int, aspect: float = 0.62) -> tuple[Figure, np.ndarray]:
    """A figure and its axes (rows, columns), each with about this height over width."""
    width = {1: 6.4, 2: 4.4, 3: 3.4, 4: 2.9}.get(columns, 2.4)
    size = (columns * width, rows * ((width - 0.5) * aspect + 0.7) + 0.4)
    figure = Figure(
        size, dpi=130, facecolor="white", layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08)
    )
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        tidy(ax)
    return figure, axes


def wrapped(count: int, aspect: float = 0.62) -> tuple[Figure, list[Axes]]:
    """Panels in rows of at most three."""
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = panels(math.ceil(count / columns), columns, aspect)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def by_run(names: Sequence[str], facets: int, aspect: float = 0.62) -> tuple[Figure, np.ndarray]:
    """Axes (facets, runs), with a titled column for each of several runs and scales shared."""
    if len(names) == 1:
        figure, each = wrapped(facets, aspect)
        return figure, np.array(each, dtype=object)[:, None]
    figure, axes = panels(facets, len(names), aspect)
    for ax, name in zip(axes[0], names, strict=True):
        title(ax, name)
    for first, *others in axes:
        for ax in others:
            ax.sharex(first)
            ax.sharey(first)
    return figure, axes


def title(ax: Axes, words: str) -> None:
    write(ax.set_title(" ", fontsize=10.5, color=INK), words)


def label(ax: Axes, across: str, up: str) -> None:
    write(ax.set_xlabel("", fontsize=10, color=INK), across)
    write(ax.set_ylabel("", fontsize=10, color=INK), up)


def plane(ax: Axes, scene: Scene, box: np.ndarray | None = None) -> None:
    """Frame the axes on a box (2, 2) of a two-dimensional problem; by default its window."""
    box = scene.window if box is None else box
    ax.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal" if scene.to_scale else "auto")
    label(ax, *scene.labels)


def name_rows(axes: np.ndarray, names: Sequence[str]) -> None:
    for ax, name in zip(axes[:, 0], names, strict=True):
        place = {"xycoords": (ax.yaxis.label, "axes fraction"), "textcoords": "offset points"}
        text = ax.annotate("", (0, 0.5), (-6, 0), ha="right", va="center", rotation=90, **place)
        text.set(fontsize=10.5, color=INK)
        write(text, name)


def times_key(scene: Scene, frames: Sequence[int]) -> dict[str, Artist]:
    return {scene.when(frame): line(color=colour(frame), linewidth=2) for frame in frames}


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """A key under the panels."""
    if not entries:
        return
    each = 0.6 + 0.075 * min(max(map(len, entries)), 36)
    rows = math.ceil(len(entries) / max(int(figure.get_figwidth() / each), 1))
    key = figure.legend(
        list(entries.values()),
        ["entry"] * len(entries),
        loc="outside lower center",
        ncols=math.ceil(len(entries) / rows),
        frameon=False,
        fontsize=9.5,
        handlelength=1.6,
        columnspacing=1.3,
    )
    for text, words in zip(key.get_texts(), entries, strict=True):
        write(text, words)


def colour_bar(figure: Figure, scale: ScalarMappable, words: str) -> None:
    """A scale to the right of the panels."""
    height = min(0.8 * figure.get_figheight(), 2.6)
    shrink = height / figure.get_figheight()
    bar = figure.colorbar(scale, ax=figure.axes, shrink=shrink, aspect=height / 0.11, pad=0.015)
    bar.set_label(words, fontsize=10, color=INK)
    bar.ax.tick_params(color=MUTED, labelcolor=INK, labelsize=9, length=2.5)
    bar.ax.spines[:].set_visible(False)


def time_bar(figure: Figure, scene: Scene) -> None:
    colour_bar(figure, ScalarMappable(Normalize(0, scene.problem.horizon), TIME), "time t")


def note_strays(ax: Axes, points: np.ndarray, box: np.ndarray) -> None:
    """Say so if many of the agents (n, d) are out of view, lest the panel mislead."""
    share = 1 - inside(points, box).mean()
    if share > 0.05:
        words = f"{share:.0%} of agents out of view"
        ax.text(
            0.5, 0.97, words, transform=ax.transAxes, ha="center", va="top", color="#b3261e", size=9
        )
