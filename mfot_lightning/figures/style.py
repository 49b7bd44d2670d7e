"""Colours, labels, legends and colour bars. Users' words are drawn as written."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from mfot_lightning.errors import warn
from mfot_lightning.figures.scene import FRAMES, Scene, inside

INK, MUTED, WALL, TARGET = "#1f2733", "#8a93a0", "#aab1bc", "#9c1ab1"
TIME = LinearSegmentedColormap.from_list(
    "time", ["#1c4fb5", "#1597b8", "#45a85a", "#e3a008", "#e0501c"]
)
MASS = LinearSegmentedColormap.from_list(
    "mass", ["#7cc4e800", "#4a9fd8c0", "#2160b5", "#111f5c"], N=1024
)
SPEED = LinearSegmentedColormap.from_list("speed", ["#e9a23b", "#d1436b", "#6a2c91", "#151547"])
SIGNED = LinearSegmentedColormap.from_list("signed", ["#1c4fb5", "#b4b9c2", "#c9301c"])
RUNS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
REFERENCE: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (4, 2.5))}
#: Dots go into a PDF or an SVG as one picture, which keeps the file small.
DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "mew": 0, "rasterized": True}
#: The share of a single panel's width that a colour bar leaves it.
BESIDE_BAR = 0.87
#: Inches: what ticks take from a panel; and the width below which a colour bar lies underneath,
#: with the height that it adds there.
_TICKS, _NARROW, _BAR = 0.55, 4.2, 0.6
_FAMILY = "DejaVu Sans"
#: The most letters in a line and lines in a text, and the letters that fit an inch at 10 points.
LONGEST, _LINES, _PER_INCH = 36, 3, 12
_footnotes: ContextVar[list[str] | None] = ContextVar("footnotes", default=None)


def colour(frame: int) -> tuple[float, float, float, float]:
    return TIME(frame / FRAMES)


def dot_size(count: int) -> float:
    """In points. A few dots are drawn larger, so that they show as well as many."""
    return float(np.clip(110 / math.sqrt(max(count, 1)), 3.5, 12))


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


def room(ax: Axes) -> np.ndarray:
    """About how many inches a panel has for words, across and up."""
    place = ax.get_subplotspec()
    assert place is not None
    figure = place.get_gridspec().figure  # type: ignore[attr-defined]
    return figure.get_size_inches() / place.get_geometry()[1::-1] - _TICKS


def title(ax: Axes, words: str, time: str = "") -> None:
    """The words over a panel, and any time on a line of its own."""
    write(ax.set_title(" ", fontsize=10.5, color=INK), words, room(ax)[0])
    ax.title.set_text("\n".join(filter(None, [ax.get_title(), time])))


def label(ax: Axes, across: str, up: str) -> None:
    write(ax.set_xlabel("", fontsize=10, color=INK), across, room(ax)[0])
    write(ax.set_ylabel("", fontsize=10, color=INK), up, room(ax)[1])


def plane(ax: Axes, scene: Scene, box: np.ndarray | None = None) -> None:
    """Frame the axes on a box (2, 2) of a two-dimensional problem; by default its window."""
    box = scene.window if box is None else box
    ax.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal" if scene.to_scale else "auto")
    label(ax, *scene.labels)


def times_key(scene: Scene, frames: Sequence[int]) -> dict[str, Artist]:
    return {scene.when(frame): line(color=colour(frame), linewidth=2) for frame in frames}


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """A key under the panels."""
    if not entries:
        return
    each = 0.6 + 0.075 * min(max(map(len, entries)), LONGEST)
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


def colour_bar(figure: Figure, scale: ScalarMappable, words: str, cut_off: bool = False) -> None:
    """A scale beside the panels, or under narrow ones. With `cut_off`, values go beyond its top."""
    width, height = figure.get_size_inches()
    side = width if width < _NARROW else height
    length = min(0.8 * side, 2.6)
    look: dict[str, Any] = {"shrink": length / side, "aspect": length / 0.11, "pad": 0.015}
    if width < _NARROW:
        figure.set_figheight(height + _BAR)
        look |= {"location": "bottom", "pad": 0.05 / height}
    bar = figure.colorbar(scale, ax=figure.axes, extend="max" if cut_off else "neither", **look)
    bar.set_label(words, fontsize=10, color=INK)
    bar.ax.tick_params(color=MUTED, labelcolor=INK, labelsize=9, length=2.5)
    bar.ax.ticklabel_format(scilimits=(-3, 5))
    bar.locator = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
    if isinstance(scale.norm, PowerNorm):  # on which even values would leave the low end bare
        bar.set_ticks([float(f"{each:.1g}") for each in scale.norm.inverse(np.arange(5) / 4.5)])
    bar.ax.spines[:].set_visible(False)


def time_bar(figure: Figure, scene: Scene) -> None:
    colour_bar(figure, ScalarMappable(Normalize(*scene.clock[[0, -1]]), TIME), "time t")


def note_strays(ax: Axes, points: np.ndarray, box: np.ndarray) -> None:
    """Say so if many of the agents (n, d) are out of view, lest the panel mislead."""
    share = 1 - inside(points, box).mean()
    if share > 0.05:
        words = f"{share:.0%} of agents out of view"
        ax.text(
            0.5, 0.97, words, transform=ax.transAxes, ha="center", va="top", color="#b3261e", size=9
        )


@lru_cache(maxsize=1024)
def _family_with(character: str) -> str | None:
    """An installed font that can draw the character, with matplotlib's own first."""
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400) and not font.name.startswith("Last Resort")
    ]
    for font in sorted(fonts, key=lambda font: (font.name != _FAMILY, font.name)):
        try:
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):  # the font was removed after matplotlib listed it
            continue
    return None


@contextmanager
def footnotes() -> Iterator[list[str]]:
    """Words that no font here can draw become [1], [2] and so on, and are listed in this."""
    token = _footnotes.set(notes := list[str]())
    try:
        yield notes
    finally:
        _footnotes.reset(token)


def _drawable(words: str) -> str:
    if all(c.isascii() or not c.isprintable() or _family_with(c) for c in words):
        return words
    if (notes := _footnotes.get()) is None:
        warn("No font here can draw some of your names. Install one, such as Noto Sans CJK.")
        return words
    notes += [words] * (words not in notes)
    return f"[{notes.index(words) + 1}]"


def write(text: Text, words: str, inches: float | None = None) -> None:
    """Set a text with no markup, in one line or in a few that are so many inches long.

    A long one loses its middle, and a missing glyph shows its code.
    """
    words = _drawable(words)
    width = LONGEST if inches is None else max(int(inches * _PER_INCH), 12)
    most = width if inches is None else min(_LINES * width * 5 // 6, 2 * LONGEST)
    if len(words) > most:
        words = f"{words[: most // 3]}…{words[-most * 2 // 3 + 1 :]}"
    words = "".join(c if c.isprintable() else " " for c in words)
    words = textwrap.fill(words, width)
    families = {c: _FAMILY if c.isascii() else _family_with(c) for c in words}
    text.set_text("".join(c if families[c] else ascii(c)[1:-1] for c in words))
    text.set_fontfamily(list(dict.fromkeys([_FAMILY, *filter(None, families.values())])))
    text.set_parse_math(False)
    text.set_usetex(False)
