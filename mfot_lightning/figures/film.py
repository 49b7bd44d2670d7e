"""What an animation shows at each frame, whether it plays on the page or from a file."""

import numpy as np
from matplotlib.axes import Axes

from mfot_lightning.figures import smoothing, style
from mfot_lightning.figures.density import (
    ceiling,
    fill_key,
    fill_target,
    outline,
    outline_key,
    outline_target,
)
from mfot_lightning.figures.flow import FRAMES, Flow
from mfot_lightning.figures.scene import Scene
from mfot_lightning.figures.terrain import Layer, Terrain

#: More dots than this hide each other, and only make the file larger.
_AGENTS = 500
#: Cells along each side of the terrain, and of one that is drawn again for every frame.
_STILL_CELLS, _MOVING_CELLS = 480, 160


def _curves(scene: Scene, flow: Flow) -> np.ndarray:
    m = np.stack([scene.density(flow, frame, [0]) for frame in range(FRAMES + 1)])
    return np.stack(np.broadcast_arrays(*smoothing.centres(scene.window), m), -1)


def _layers(terrain: Terrain) -> list[Layer]:
    scene, first = terrain.scene, terrain.layer()
    if scene.problem.dim == 1:  # its one layer spans time, so each frame is a strip of it
        rows = np.linspace(0, _STILL_CELLS - 1, FRAMES + 1).astype(int)
        return [Layer(first.depth[i, :, None], first.shade[i, :, None]) for i in rows]
    if terrain.moves:
        return list(map(Terrain(scene, _MOVING_CELLS).layer, range(FRAMES + 1)))
    return [first]


class Film:
    """A scene's frames: the density's curve in one dimension, and above that agents in a plane.

    Attributes:
        runs: points (FRAMES + 1, n, 2) for each of `scene.with_reference`.
        box: the corners (2, 2) of the view.
        ground: RGBA pictures of the terrain: none, one, or one for each frame if it moves.
        key: the legend's entries for the target, the snapshots and the terrain.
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
            self.runs = [flow.positions[:, :_AGENTS, self.axes] for flow in flows]
        terrain = Terrain(scene, _STILL_CELLS) if scene.problem.dim <= 2 else None
        features = terrain.key() if terrain else {}
        self.ground = [layer.pixels() for layer in _layers(terrain)] if terrain and features else []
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
