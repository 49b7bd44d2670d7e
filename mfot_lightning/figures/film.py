"""An animation: what it shows at each frame, on the page or in a file, and that file's pictures."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from mfot_lightning.figures import layout, smoothing, style
from mfot_lightning.figures.density import (
    ceiling,
    fill_key,
    fill_target,
    outline,
    outline_key,
    outline_target,
)
from mfot_lightning.figures.landscape import Backdrop, Layer
from mfot_lightning.figures.scene import FRAMES, Frames, Scene

#: More dots than this hide each other, and only make the file larger.
_AGENTS = 500
#: Cells along each side of the backdrop, and of one that is drawn again for every frame.
_STILL_CELLS, _MOVING_CELLS = 480, 160
#: The longest side in pixels. A GIF is held in memory whole, and players refuse larger videos.
_LONGEST = 2048


def _curves(scene: Scene, flow: Frames) -> np.ndarray:
    m = np.stack([scene.density(flow, frame, [0]) for frame in range(FRAMES + 1)])
    return np.stack(np.broadcast_arrays(*smoothing.centres(scene.window), m), -1)


def _layers(backdrop: Backdrop) -> list[Layer]:
    scene, first = backdrop.scene, backdrop.layer()
    if scene.problem.dim == 1:  # its one layer spans time, so each frame is a strip of it
        rows = np.linspace(0, _STILL_CELLS - 1, FRAMES + 1).astype(int)
        parts = [each for each in vars(first).values() if each is not None]
        return [Layer(*(each[i, :, None] for each in parts)) for i in rows]
    if backdrop.moves:
        return list(map(Backdrop(scene, _MOVING_CELLS).layer, range(FRAMES + 1)))
    return [first]


class Film:
    """A scene's frames: the density's curve in one dimension, and above that agents in a plane.

    Attributes:
        runs: points (FRAMES + 1, n, 2) for each of `scene.with_reference`.
        dot_size: that of an agent, in points.
        box: the corners (2, 2) of the view.
        backdrops: RGBA pictures of the backdrop: none, one, or one for each frame if it moves.
        key: the legend's entries for the target, the snapshots and the backdrop.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self.axes = scene, scene.coordinates[:2]
        self.is_curve, self.box = len(self.axes) == 1, scene.window[:, self.axes]
        flows = [flow for _, flow in scene.with_reference]
        if self.is_curve:
            curves = [_curves(scene, flow) for flow in flows]
            top = ceiling([m for each in curves for m in each[..., 1]])
            if scene.target is not None:  # which a run that falls short would cut off
                top = max(top, min(ceiling([scene.target_density([0])]), 2 * top))
            self.box = np.column_stack([self.box, [0, top]])
            self.runs = [np.minimum(each, self.box[1]) for each in curves]
        else:
            self.runs = [flow.dots[:, :_AGENTS, self.axes] for flow in flows]
        self.dot_size = style.dot_size(max(len(np.unique(each[-1], axis=0)) for each in self.runs))
        backdrop = Backdrop(scene, _STILL_CELLS) if scene.problem.dim <= 2 else None
        features = backdrop.key() if backdrop else {}
        self.backdrops = (
            [layer.pixels() for layer in _layers(backdrop)] if backdrop and features else []
        )
        self.key = (fill_key if self.is_curve else outline_key)(scene) | features
        if scene.problem.snapshots:
            words = "snapshots" if self.is_curve else "90% of a snapshot"
            self.key[words] = style.line(color=style.MUTED, linewidth=1.1)

    def set_stage(self, ax: Axes) -> None:
        """Frame and label the axes, and draw the target and the snapshots."""
        scene = self.scene
        if self.is_curve:
            fill_target(ax, scene, 0)
        else:
            outline_target(ax, scene, self.axes)
        box = scene.window[:, self.axes]
        for t in scene.problem.snapshots:
            m = smoothing.density(scene.given[t][:, self.axes], box)
            if self.is_curve:
                ax.plot(*smoothing.centres(box), m, color=style.MUTED, linewidth=1.1)
            else:
                outline(ax, m, box, style.MUTED)
        aspect = "equal" if scene.to_scale else "auto"
        ax.set(xlim=self.box[:, 0], ylim=self.box[:, 1], aspect=aspect)
        style.label(ax, *[*(scene.labels[i] for i in self.axes), "density"][:2])


def between(frames: np.ndarray, share: float) -> np.ndarray:
    """The points of frames (FRAMES + 1, ...) at this share of the horizon."""
    first = min(int(share * FRAMES), FRAMES - 1)
    part = share * FRAMES - first
    return (1 - part) * frames[first] + part * frames[first + 1]


class Movie:
    """A scene's first run at any time. What does not move is drawn once."""

    def __init__(self, scene: Scene, dpi: float | None = None) -> None:
        self.film = film = Film(scene)
        figure, (ax,) = layout.wrapped(1, style.BESIDE_BAR * scene.aspect)
        figure.set_dpi(min(dpi or figure.dpi, _LONGEST / figure.get_size_inches().max()))
        if film.backdrops:
            ax.imshow(film.backdrops[0], extent=tuple(film.box.T.flat), zorder=0)
        film.set_stage(ax)
        (self.crowd,) = ax.plot([], [], linewidth=2, zorder=3)
        if not film.is_curve:
            self.crowd.set(linestyle="", marker=".", markersize=film.dot_size, alpha=0.85, mew=0)
        style.title(ax, scene.when(0))
        style.time_bar(figure, scene)
        style.legend(figure, film.key)

        lowest = 0 if len(film.backdrops) > 1 else self.crowd.zorder
        layers: list[Artist] = [*ax.images, *ax.collections, *ax.lines, ax.title]
        self.moving = sorted((a for a in layers if a.zorder >= lowest), key=Artist.get_zorder)
        self.ax, self.canvas = ax, FigureCanvasAgg(figure)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for artist in self.moving:
            artist.set_animated(True)
        self.canvas.draw()
        self.still = self.canvas.copy_from_bbox(figure.bbox)

    def draw(self, share: float) -> Image.Image:
        """The picture at this share of the horizon."""
        film, ax = self.film, self.ax
        if len(film.backdrops) > 1:
            ax.images[0].set_data(film.backdrops[round(share * FRAMES)])
        self.crowd.set(data=between(film.runs[0], share).T, color=style.TIME(float(share)))
        horizon = film.scene.problem.horizon
        decimals = max(2 - int(np.floor(np.log10(horizon))), 0)  # so that the title keeps still
        ax.title.set_text(f"t = {film.scene.clock[0] + share * horizon:.{decimals}f}")
        self.canvas.restore_region(self.still)
        for artist in self.moving:
            ax.draw_artist(artist)
        return Image.fromarray(np.asarray(self.canvas.buffer_rgba())).convert("RGB")
