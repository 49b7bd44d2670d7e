"""Figures of labelled cells: a Sankey diagram of their groups, and their flow on an embedding."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from mfot_lightning.figures import layout, style

#: A bar's width, as a share of the way between two days; and the room between a day's bars.
_BAR, _GAPS = 0.07, 0.15
#: A band that holds less than this share of the largest day is too thin to see.
_THINNEST = 1e-3
#: Arrows along each side, the cells that one needs beside the usual one, and the most dots.
_ARROWS, _FEWEST, _DOTS = 26, 0.15, 20_000


def _colours(groups: Sequence[Any]) -> dict[Any, Any]:
    palette = [*colormaps["tab10"].colors, *colormaps["tab20"].colors[1::2]]  # type: ignore[attr-defined]
    palette += colormaps["tab20b"].colors  # type: ignore[attr-defined]
    return {group: palette[k % len(palette)] for k, group in enumerate(groups)}


def _with_key(figure: Figure, colours: dict[Any, Any]) -> Figure:
    style.legend(figure, {str(group): Patch(color=colour) for group, colour in colours.items()})
    return figure


def _tops(sizes: pd.Series, room: float) -> pd.Series:
    """The upper edge of each of a day's bars, which are centred on 0."""
    gap = room / max(len(sizes) - 1, 1) * (len(sizes) > 1)
    return (sizes.sum() + gap * (len(sizes) - 1)) / 2 - ((sizes + gap).cumsum() - sizes - gap)


def sankey_figure(
    times: Sequence[float], sizes: Sequence[pd.Series], flows: Sequence[pd.DataFrame], order: list
) -> Figure:
    """`sizes` are the masses of each day's groups, and `flows` what descends from one in another.

    A band is as wide at each end as its share of the bar there, so it widens where cells divide.
    """
    figure, (ax,) = layout.wrapped(1, 0.68)
    colours, largest = _colours(order), max(each.sum() for each in sizes)
    tops, s = [_tops(each, _GAPS * largest) for each in sizes], np.linspace(0, 1, 32)
    for k, (size, top) in enumerate(zip(sizes, tops, strict=True)):
        ax.bar(k, -size, _BAR, top, color=[colours[group] for group in size.index], zorder=2)
    for k, flow in enumerate(flows):
        leaving = flow.div(flow.sum(axis=1), axis=0).mul(sizes[k], axis=0).fillna(0)
        arriving = flow.div(flow.sum(axis=0), axis=1).mul(sizes[k + 1], axis=1).fillna(0)
        left = (-leaving.cumsum(axis=1)).add(tops[k], axis=0).to_numpy()
        right = (-arriving.cumsum(axis=0)).add(tops[k + 1], axis=1).to_numpy()
        x, bend = k + _BAR / 2 + (1 - _BAR) * s, s**2 * (3 - 2 * s)
        for i, j in np.argwhere(np.maximum(leaving, arriving).to_numpy() > _THINNEST * largest):
            low = left[i, j] + bend * (right[i, j] - left[i, j])
            width = leaving.iat[i, j] + bend * (arriving.iat[i, j] - leaving.iat[i, j])
            ax.fill_between(x, low, low + width, color=colours[flow.columns[j]], alpha=0.4, lw=0)
    ax.use_sticky_edges = False
    ax.set_xticks(range(len(times)), [f"{t:g}" for t in times])
    ax.set_yticks([])
    ax.spines[["left", "bottom"]].set_visible(False)
    style.label(ax, "time", "mass")
    return _with_key(figure, colours)


def flow_figure(
    points: np.ndarray,
    labels: pd.Categorical,
    tails: np.ndarray,
    moves: np.ndarray,
    names: Sequence[str],
) -> Figure:
    """Points (n, 2) by their labels, and the local mean of `moves` (k, 2) from `tails`."""
    figure, (ax,) = layout.wrapped(1, 0.8)
    colours = _colours(list(labels.categories))
    shown = np.random.default_rng(0).permutation(len(points))[:_DOTS]
    looks = [colours[label] for label in labels[shown]]
    size = np.clip(3e4 / len(shown), 2, 16)
    ax.scatter(
        points[shown, 0], points[shown, 1], size, looks, alpha=0.6, linewidths=0, rasterized=True
    )

    box = np.stack([points.min(0), points.max(0) + 1e-12], 1)
    count, *sums = (
        gaussian_filter(np.histogramdd(tails, _ARROWS, box.tolist(), weights=w)[0], 0.7)
        for w in (None, *moves.T)
    )
    held = count > _FEWEST * (count**2).sum() / count.sum()
    cell = np.diff(box)[:, 0] / _ARROWS
    places, arrows = box[:, 0] + (np.argwhere(held) + 0.5) * cell, np.stack(sums, -1)[held]
    arrows = arrows / count[held][:, None]
    lengths = np.linalg.norm(arrows / cell, axis=1, keepdims=True)
    arrows = arrows / np.maximum(lengths, np.quantile(lengths, 0.8) or 1.0)
    look: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 0.8, "pivot": "mid"}
    ax.quiver(*places.T, *arrows.T, color=style.INK, width=0.003, **look)
    style.label(ax, *names[:2])
    return _with_key(figure, colours)
