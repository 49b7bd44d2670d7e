"""The pictures of an animation file."""

from collections.abc import Iterator

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from mfot_lightning.figures import style
from mfot_lightning.figures.film import Film
from mfot_lightning.figures.flow import FRAMES
from mfot_lightning.figures.scene import Scene

#: Two pictures to each of a flow's frames look smooth, and take five seconds as on the page.
PICTURES = 2 * FRAMES + 1
#: The longest side in pixels. A GIF is held in memory whole, and players refuse larger videos.
_LONGEST = 2048


def between(frames: np.ndarray, share: float) -> np.ndarray:
    """The points of frames (FRAMES + 1, ...) at this share of the horizon."""
    first = min(int(share * FRAMES), FRAMES - 1)
    part = share * FRAMES - first
    return (1 - part) * frames[first] + part * frames[first + 1]


def pictures(scene: Scene, dpi: float | None) -> Iterator[Image.Image]:
    """The first run's population at `PICTURES` evenly spaced times."""
    film = Film(scene)
    figure, (ax,) = style.wrapped(1, 0.87 * scene.aspect)
    figure.set_dpi(min(dpi or figure.dpi, _LONGEST / figure.get_size_inches().max()))
    ground = None
    if film.ground:
        ground = ax.imshow(film.ground[0], extent=tuple(film.box.T.flat), zorder=0)
    film.set_stage(ax)
    if film.is_curve:
        (crowd,) = ax.plot([], [], linewidth=2, zorder=3)
    else:
        (crowd,) = ax.plot([], [], ".", markersize=5, alpha=0.7, mew=0, zorder=3)
    style.title(ax, scene.when(0))
    style.time_bar(figure, scene)
    style.legend(figure, film.key)

    # Only what lies above the lowest moving layer is drawn again for each picture.
    lowest = 0 if len(film.ground) > 1 else crowd.zorder
    layers: list[Artist] = [*ax.images, *ax.collections, *ax.lines, ax.title]
    moving = sorted((each for each in layers if each.zorder >= lowest), key=Artist.get_zorder)
    canvas = FigureCanvasAgg(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    still = canvas.copy_from_bbox(figure.bbox)
    for share in np.linspace(0, 1, PICTURES):
        if ground and len(film.ground) > 1:
            ground.set_data(film.ground[round(share * FRAMES)])
        crowd.set(data=between(film.runs[0], share).T, color=style.TIME(share))
        ax.title.set_text(f"t = {share * scene.problem.horizon:.2g}")
        canvas.restore_region(still)
        for artist in moving:
            ax.draw_artist(artist)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
