"""The pictures of an animation file."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from mfot_lightning.figures import layout, style
from mfot_lightning.figures.film import Film
from mfot_lightning.figures.flow import FRAMES
from mfot_lightning.figures.scene import Scene

#: The longest side in pixels. A GIF is held in memory whole, and players refuse larger videos.
_LONGEST = 2048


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
        if film.ground:
            ax.imshow(film.ground[0], extent=tuple(film.box.T.flat), zorder=0)
        film.set_stage(ax)
        (self.crowd,) = ax.plot([], [], linewidth=2, zorder=3)
        if not film.is_curve:
            self.crowd.set(linestyle="", marker=".", markersize=5, alpha=0.7, mew=0)
        style.title(ax, scene.when(0))
        style.time_bar(figure, scene)
        style.legend(figure, film.key)

        lowest = 0 if len(film.ground) > 1 else self.crowd.zorder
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
        if len(film.ground) > 1:
            ax.images[0].set_data(film.ground[round(share * FRAMES)])
        self.crowd.set(data=between(film.runs[0], share).T, color=style.TIME(float(share)))
        horizon = film.scene.problem.horizon
        decimals = max(2 - int(np.floor(np.log10(horizon))), 0)  # so that the title keeps still
        ax.title.set_text(f"t = {share * horizon:.{decimals}f}")
        self.canvas.restore_region(self.still)
        for artist in self.moving:
            ax.draw_artist(artist)
        return Image.fromarray(np.asarray(self.canvas.buffer_rgba())).convert("RGB")
