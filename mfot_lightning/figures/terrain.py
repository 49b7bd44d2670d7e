"""The ground that the agents cross: obstacles, and other costs of position as shading."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from mfot_lightning.errors import ProblemError
from mfot_lightning.figures import smoothing, style
from mfot_lightning.figures.flow import FRAMES, tamed
from mfot_lightning.figures.scene import SNAPSHOTS, Scene
from mfot_lightning.problem import Obstacle, Problem, StateCost
from mfot_lightning.problem.crowd import ParticleCrowd

_SHADE = "#c9a66b"


@dataclass(frozen=True)
class Layer:
    """On a grid (across, up): where the `walls` are, and the `shade` from 0 to 1."""

    walls: np.ndarray
    shade: np.ndarray

    def pixels(self) -> np.ndarray:
        """An RGBA picture with values from 0 to 1 and row 0 at the top."""
        cover = gaussian_filter(self.walls.astype(float), 0.7)[..., None]
        shade = np.stack(np.broadcast_arrays(*to_rgb(_SHADE), 0.5 * self.shade), -1)
        wall = np.array([*to_rgb(style.WALL), 1.0])
        shade[self.shade == 0, :3] = wall[:3]
        return (shade + cover * (wall - shade)).clip(0, 1).swapaxes(0, 1)[::-1]


def _potentials(problem: Problem) -> list[StateCost]:
    """The terms that depend on time and place alone, other than obstacles."""
    terms = zip(problem.cost, problem.term_dependences, strict=True)
    alone = [term for term, dependence in terms if not dependence.crowd]
    return [
        term for term in alone if isinstance(term, StateCost) and not isinstance(term, Obstacle)
    ]


class Terrain:
    """Layers over a scene's plane by frame, or in one dimension a single layer over (t, x)."""

    @torch.no_grad()
    def __init__(self, scene: Scene, cells: int = 320, box: np.ndarray | None = None) -> None:
        problem, self.scene = scene.problem, scene
        self.box = scene.window if box is None else box
        if problem.dim == 1:
            self.box = np.column_stack([[0, problem.horizon], self.box])
        self._mesh = smoothing.mesh(self.box, cells)
        self._obstacles = [term for term in problem.cost if isinstance(term, Obstacle)]
        self._potentials = _potentials(problem)
        coarse = [self._look(smoothing.mesh(self.box, 64), frame) for frame in SNAPSHOTS]
        costs = np.stack([cost for _, cost in coarse])
        known = costs[np.isfinite(costs)]
        known = known if len(known) else np.zeros(1)
        self._least = float(known.min())
        self._range = float(np.quantile(known, 0.995) - self._least or np.ptp(known))
        self.moves = any(
            not np.array_equal(a, b, equal_nan=True)
            for later in coarse[1:]
            for a, b in zip(coarse[0], later, strict=True)
        )
        self._has_walls = any(walls.any() for walls, _ in coarse)
        self._layers: dict[int, Layer] = {}

    @torch.no_grad()
    def _look(self, mesh: Tensor, frame: int) -> tuple[np.ndarray, np.ndarray]:
        if self.scene.problem.dim == 1:
            t, x = mesh[:, :1, 0], mesh[..., 1:]
            rows = list(zip(t[:, 0], x, strict=True))
        else:
            t, x = mesh.new_tensor(self.scene.times[frame]), mesh
            rows = [(t, x.flatten(0, 1))]
        walls, cost = torch.zeros_like(x[..., 0]).bool(), torch.zeros_like(x[..., 0])
        for obstacle in self._obstacles:
            walls |= torch.cat([obstacle.contains(y, s) for s, y in rows]).view(walls.shape)
        for term in self._potentials:
            try:
                cost = cost + term.state_cost(t.expand(cost.shape), x, ParticleCrowd(x))
            except (ProblemError, ValueError, IndexError):  # it is not defined this far out
                continue
        return walls.numpy(), tamed(cost)

    def layer(self, frame: int = 0) -> Layer:
        frame = frame if self.moves else 0
        if frame not in self._layers:
            walls, cost = self._look(self._mesh, frame)
            shade = np.nan_to_num((cost - self._least) / (self._range or np.inf)).clip(0, 1)
            self._layers[frame] = Layer(walls, shade)
        return self._layers[frame]

    def _paint(self, ax: Axes, layer: Layer) -> None:
        if layer.walls.any() or layer.shade.any():
            ax.imshow(layer.pixels(), extent=tuple(self.box.T.flat), aspect="auto", zorder=0)

    def draw(self, ax: Axes, frame: int = 0) -> None:
        self._paint(ax, self.layer(frame))

    def draw_throughout(self, ax: Axes, frames: Sequence[int] = SNAPSHOTS) -> None:
        """Fill what never moves, and outline the rest at each of the frames, in its colour."""
        walls = {frame: self.layer(frame).walls for frame in frames}
        fixed = np.all(list(walls.values()), 0)
        self._paint(ax, Layer(fixed, self.layer(FRAMES // 2).shade))
        for frame, each in walls.items():
            if (each & ~fixed).any() and not each.all():
                smooth = gaussian_filter(1.0 * (each & ~fixed), 0.5).T
                grid = smoothing.centres(self.box, len(each))
                ax.contour(*grid, smooth, [0.5], colors=[style.colour(frame)], linewidths=1.3)

    def key(self) -> dict[str, Artist]:
        entries: dict[str, Artist] = {}
        if self._has_walls:
            entries["obstacle"] = Patch(color=style.WALL)
        if self._range:
            entries["costlier ground"] = Patch(color=_SHADE, alpha=0.5, linewidth=0)
        return entries
