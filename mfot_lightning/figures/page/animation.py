"""The moving population: still axes from matplotlib, and frames that player.js draws on them."""

import base64
import json
from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from mfot_lightning.figures import smoothing, style
from mfot_lightning.figures.density import ceiling, fill_target, outline_target
from mfot_lightning.figures.flow import FRAMES, Flow
from mfot_lightning.figures.page.markup import Html, data_address, rendered, shortened, tag
from mfot_lightning.figures.scene import Scene
from mfot_lightning.figures.terrain import Layer, Terrain

_AGENTS = 500
#: Coordinates are 16-bit; this value marks an agent that is out of view.
_HIDDEN = 2**16 - 1


def _packed(points: np.ndarray, box: np.ndarray) -> str:
    """Points (frames, n, 2) as shares of the box, in base64."""
    shares = (points - box[0]) / (box[1] - box[0])
    seen = ((shares >= 0) & (shares <= 1)).all(-1, keepdims=True)
    codes = np.where(seen, shares * (_HIDDEN - 1), _HIDDEN).round().astype("<u2")
    return base64.b64encode(codes.tobytes()).decode()


def _ground(scene: Scene) -> list[str]:
    """One picture of the terrain, or one for each frame if it moves."""
    if scene.problem.dim > 2:
        return []
    terrain = Terrain(scene, 480)
    if not terrain.key():
        return []
    layers = [terrain.layer()]
    if scene.problem.dim == 1:  # its one layer spans time, so each frame is a strip of it
        rows = np.linspace(0, 479, FRAMES + 1).astype(int)
        layers = [Layer(layers[0].walls[i, :, None], layers[0].shade[i, :, None]) for i in rows]
    elif terrain.moves:
        layers = list(map(Terrain(scene, 160).layer, range(FRAMES + 1)))
    return [data_address((255 * layer.pixels()).astype(np.uint8)) for layer in layers]


def _backdrop(scene: Scene, axes: list[int], box: np.ndarray) -> tuple[Figure, list[float]]:
    """Empty axes with the target, and where they lie: left, bottom, width and height."""
    width = 5.0 if len(scene.with_reference) == 1 else 3.8
    figure = Figure((width, (width - 0.7) * scene.aspect + 0.6), layout="constrained")
    style.tidy(ax := figure.subplots())
    if len(axes) == 1:
        fill_target(ax, scene, 0)
    else:
        outline_target(ax, scene, axes)
    ax.set(xlim=box[:, 0], ylim=box[:, 1], aspect="equal" if scene.to_scale else "auto")
    style.label(ax, *[*(scene.labels[i] for i in axes), "density"][:2])
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return figure, [round(float(each), 5) for each in ax.get_position().bounds]


def _curves(scene: Scene, flow: Flow) -> np.ndarray:
    m = np.stack([scene.density(flow, frame, [0]) for frame in range(FRAMES + 1)])
    return np.stack(np.broadcast_arrays(*smoothing.centres(scene.window), m), -1)


def animation(scene: Scene) -> Html:
    """A panel for each run and the reference, under one play button."""
    (names, flows), axes = zip(*scene.with_reference, strict=True), scene.coordinates[:2]
    box = scene.window[:, axes]
    if len(axes) == 1:
        frames = [_curves(scene, flow) for flow in flows]
        top = ceiling([m for each in frames for m in each[..., 1]])
        box = np.column_stack([box, [0, top]])
        frames = [np.minimum(each, box[1]) for each in frames]
    else:
        frames = [flow.positions[:, :_AGENTS, axes] for flow in flows]
    figure, place = _backdrop(scene, axes, box)
    film: dict[str, Any] = {
        "backdrop": rendered(figure),
        "ground": _ground(scene),
        "place": place,
        "curve": len(axes) == 1,
        "horizon": scene.problem.horizon,
        "colours": [to_hex(style.colour(frame)) for frame in range(FRAMES + 1)],
        "runs": [_packed(each, box) for each in frames],
    }
    width, height = (round(200 * side) for side in figure.get_size_inches())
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
        class_="player",
        data_film=json.dumps(film),
    )
