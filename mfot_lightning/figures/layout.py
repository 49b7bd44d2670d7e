"""Where a figure's panels go: side by side for a page or a screen, and stacked for a phone."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mfot_lightning.figures import style
from mfot_lightning.figures.style import write

DPI = 130
#: A panel's width in inches, by how many stand abreast.
_WIDTHS, _LEAST_WIDTH = {1: 6.4, 2: 4.4, 3: 3.4, 4: 2.9}, 2.4
#: Inches that fill a screen 360 pixels wide when the smallest letters are over 10 pixels high.
_PHONE = 4.0
#: Inches for a panel's ticks and labels, across and up, and for the legend.
_MARGINS, _KEY = (0.5, 0.7), 0.4

_stacked = ContextVar("stacked", default=False)


@contextmanager
def stacked() -> Iterator[None]:
    """Figures that are made within this have at most two panels abreast, and fit a phone."""
    token = _stacked.set(True)
    try:
        yield
    finally:
        _stacked.reset(token)


def _grid(count: int, columns: int, aspect: float) -> tuple[Figure, np.ndarray]:
    """A figure and its axes (count,) in reading order, each with about this height over width."""
    width = _WIDTHS.get(columns, _LEAST_WIDTH)
    if _stacked.get():
        columns = 2 if count > 2 else 1
        width = _PHONE / columns
    rows = math.ceil(count / columns)
    size = (columns * width, rows * ((width - _MARGINS[0]) * aspect + _MARGINS[1]) + _KEY)
    engine = ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08)
    figure = Figure(size, dpi=DPI, facecolor="white", layout=engine)
    FigureCanvasAgg(figure)
    places = figure.add_gridspec(rows, columns)
    axes = np.array([figure.add_subplot(places[i]) for i in range(count)], dtype=object)
    for ax in axes:
        style.tidy(ax)
    return figure, axes


def wrapped(count: int, aspect: float = 0.62) -> tuple[Figure, list[Axes]]:
    """Panels in rows of at most three."""
    figure, axes = _grid(count, 2 if count == 4 else min(count, 3), aspect)
    return figure, list(axes)


def by_run(names: Sequence[str], facets: int, aspect: float = 0.62) -> tuple[Figure, np.ndarray]:
    """Axes (facets, runs), with a titled column for each of several runs and scales shared."""
    if len(names) == 1:
        figure, each = wrapped(facets, aspect)
        return figure, np.array(each, dtype=object)[:, None]
    figure, axes = _grid(facets * len(names), len(names), aspect)
    axes = axes.reshape(facets, len(names))
    for row in axes if _stacked.get() else axes[:1]:
        for ax, name in zip(row, names, strict=True):
            style.title(ax, name)
    for first, *others in axes:
        for ax in others:
            ax.sharex(first)
            ax.sharey(first)
    return figure, axes


def by_time(names: Sequence[str], times: Sequence[str], aspect: float) -> tuple[Figure, np.ndarray]:
    """Axes (times, runs), with a titled column for each time and a named row for each run."""
    if len(names) == 1 or _stacked.get():
        figure, each = wrapped(len(times) * len(names), aspect)
        axes = np.array(each, dtype=object).reshape(len(times), len(names))
        for (i, j), ax in np.ndenumerate(axes):
            style.title(ax, names[j] * (len(names) > 1), times[i])
        return figure, axes
    figure, axes = _grid(len(times) * len(names), len(times), aspect)
    axes = axes.reshape(len(names), len(times)).T
    for ax, words in zip(axes[:, 0], times, strict=True):
        style.title(ax, words)
    for ax, name in zip(axes[0], names, strict=True):
        place = {"xycoords": (ax.yaxis.label, "axes fraction"), "textcoords": "offset points"}
        text = ax.annotate("", (0, 0.5), (-6, 0), ha="right", va="center", rotation=90, **place)
        text.set(fontsize=10.5, color=style.INK, multialignment="center")
        write(text, name, style.room(ax)[1])
    return figure, axes


def label_outer(figure: Figure) -> None:
    """Keep ticks and labels only at the left, and where no panel lies below."""
    places = [ax.get_subplotspec() for ax in figure.axes]
    for i, (ax, place) in enumerate(zip(figure.axes, places, strict=True)):
        assert place is not None
        if i + place.get_gridspec().ncols < len(places):
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
        if not place.is_first_col():
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
