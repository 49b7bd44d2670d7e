"""The moving population: still axes from matplotlib, and frames that player.js draws on them."""

import base64
import json
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from mfot_lightning.figures import style
from mfot_lightning.figures.film import Film
from mfot_lightning.figures.page.markup import Html, data_address, key_to, rendered, shortened, tag
from mfot_lightning.figures.scene import FRAMES, Scene

#: Coordinates are 16-bit; this value marks an agent that is out of view.
_HIDDEN = 2**16 - 1
#: The canvas's pixels to an inch of the figure.
_DPI = 200


def _packed(points: np.ndarray, box: np.ndarray) -> str:
    """Points (frames, n, 2) as shares of the box, in base64."""
    shares = (points - box[0]) / (box[1] - box[0])
    seen = ((shares >= 0) & (shares <= 1)).all(-1, keepdims=True)
    codes = np.where(seen, shares * (_HIDDEN - 1), _HIDDEN).round().astype("<u2")
    return base64.b64encode(codes.tobytes()).decode()


def _backdrop(film: Film) -> tuple[Figure, list[float]]:
    """Empty axes with the target, and where they lie: left, bottom, width and height."""
    scene = film.scene
    width = 4.0  # inches, at which its letters can be read on a phone
    figure = Figure((width, (width - 0.7) * scene.aspect + 0.6), layout="constrained")
    style.tidy(ax := figure.subplots())
    film.set_stage(ax)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return figure, [round(float(each), 5) for each in ax.get_position().bounds]


def animation(scene: Scene) -> Html:
    """A panel for each run and the reference, under one play button."""
    film, names = Film(scene), [name for name, _ in scene.with_reference]
    with style.footnotes() as notes:
        figure, place = _backdrop(film)
    packed: dict[str, Any] = {
        "backdrop": rendered(figure),
        "ground": [data_address((255 * pixels).astype(np.uint8)) for pixels in film.backdrops],
        "place": place,
        "curve": film.is_curve,
        "radius": film.dot_size * _DPI / 72 / 4,  # a marker "." is half as wide as its size
        "horizon": scene.problem.horizon,
        "start": scene.problem.start_time,
        "colours": [to_hex(style.colour(frame)) for frame in range(FRAMES + 1)],
        "runs": [_packed(each, film.box) for each in film.runs],
    }
    width, height = (round(_DPI * side) for side in figure.get_size_inches())
    canvas = tag("canvas", width=width, height=height, role="img", aria_label="The moving agents")
    panels = [tag("figure", tag("figcaption", shortened(name, 200)), canvas) for name in names]
    slider = tag("input", type="range", min=0, max=1, step="any", value=0, aria_label="Time")
    controls = tag(
        "div", tag("button", "Play", type="button"), slider, tag("span"), class_="controls"
    )
    return tag(
        "div",
        tag("noscript", "The animation needs JavaScript."),
        controls,
        tag("div", *panels, class_="screens"),
        key_to(notes),
        class_="player",
        data_film=json.dumps(packed),
    )
