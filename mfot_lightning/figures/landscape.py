"""What the agents cross: obstacles, and other costs of position as shading."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgb, to_rgba
from matplotlib.patches import Patch
from scipy.ndimage import binary_dilation
from torch import Tensor

from mfot_lightning.errors import ProblemError
from mfot_lightning.figures import smoothing, style
from mfot_lightning.figures.scene import FRAMES, SNAPSHOTS, Scene, finite_or_nan
from mfot_lightning.problem import Domain, Obstacle, Problem, StateCost
from mfot_lightning.problem.crowd import ParticleCrowd

_SHADE, _EXIT = "#c9a66b", "#8fd19e"
#: An exit is drawn so many cells wider than it is.
_EXIT_CELLS = 3
#: From white to half of the shade. An opaque picture takes far less room in a PDF.
_GROUND = LinearSegmentedColormap.from_list("ground", ["white", "#e4d3b5"])
#: The cells over which a wall fades in a picture.
_SOFT = 1.5
#: Depths are cut off here, so that there is a number where there is no wall.
_FAR = 1e50


@dataclass(frozen=True)
class Layer:
    """On a grid (across, up): the `depth` in the walls, the `shade` from 0 to 1, and `exits`.

    The depth's zero places a wall's edge between the cells' middles, so that it has no steps.
    """

    depth: np.ndarray
    shade: np.ndarray
    exits: np.ndarray | None = None

    @property
    def walls(self) -> np.ndarray:
        return self.depth > 0

    def pixels(self) -> np.ndarray:
        """An RGBA picture with values from 0 to 1 and row 0 at the top."""
        sides = [axis for axis in (0, 1) if self.depth.shape[axis] > 1]
        slope = np.sqrt(sum(np.gradient(self.depth, axis=axis) ** 2 for axis in sides))
        cover = (0.5 + self.depth / (_SOFT * slope + 1e-100)).clip(0, 1)[..., None]
        tint = (1 - cover) * 0.5 * self.shade[..., None]
        wall, shade = np.array(to_rgb(style.WALL)), np.array(to_rgb(_SHADE))
        colour = wall + (shade - wall) * tint / np.maximum(cover + tint, 1e-9)
        picture = np.concatenate([colour, cover + tint], -1).clip(0, 1)
        if self.exits is not None:
            picture[self.exits] = to_rgba(_EXIT)
        return picture.swapaxes(0, 1)[::-1]


def _potentials(problem: Problem) -> list[StateCost]:
    """The terms that depend on time and place alone, other than obstacles."""
    terms = zip(problem.cost, problem.term_dependences, strict=True)
    alone = [term for term, dependence in terms if not dependence.crowd]
    return [
        term for term in alone if isinstance(term, StateCost) and not isinstance(term, Obstacle)
    ]


def _depth_off(domain: Domain, x: Tensor) -> Tensor:
    """For a mesh (across, up, d): above 0 off the floor, and beside a wall too thin to be seen."""
    is_free = domain.floor.contains(x.flatten(0, 1)).view(x.shape[:-1])
    is_wall = ~is_free
    for axis in range(2 - domain.dim, 2):
        y, free, wall = (each.transpose(0, axis) for each in (x, is_free, is_wall))
        parted = free[:-1] & free[1:] & ~domain.is_clear(y[:-1], y[1:])
        wall[:-1] |= parted
        wall[1:] |= parted
    return (is_wall.to(x) - 0.5) * (x[0, 1] - x[0, 0]).norm()


def _at_exits(domain: Domain, x: Tensor) -> Tensor:
    """For the same mesh: whether each point is in an exit, or beside one too thin to be seen."""
    assert domain.exits
    points, is_free = x.flatten(0, 1), domain.contains(x)
    found = (domain.exits.taken(points) >= 0) & domain.floor.contains(points)
    steps = torch.stack([x[1, 0] - x[0, 0], x[0, 1] - x[0, 0]])[2 - domain.dim :]
    for step in _EXIT_CELLS * torch.cat([steps, -steps]):
        found |= is_free.flatten() & domain.exits.first_hit(points, points + step)[0].isfinite()
    return found.view(x.shape[:-1])


class Backdrop:
    """Layers over a scene's plane by frame, or in one dimension a single layer over (t, x)."""

    @torch.no_grad()
    def __init__(self, scene: Scene, cells: int = 320, box: np.ndarray | None = None) -> None:
        problem, self.scene = scene.problem, scene
        self.box = scene.window if box is None else box
        if problem.dim == 1:
            self.box = np.column_stack([scene.clock[[0, -1]], self.box])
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
        self._has_walls = any(depth.max() > 0 for depth, _ in coarse)
        self._exits = None
        if problem.domain and problem.exits:
            self._exits = _at_exits(problem.domain, self._mesh[..., 2 - problem.dim :]).numpy()
        self._layers: dict[int, Layer] = {}

    @torch.no_grad()
    def _look(self, mesh: Tensor, frame: int) -> tuple[np.ndarray, np.ndarray]:
        if self.scene.problem.dim == 1:
            t, x = mesh[:, :1, 0] - self.scene.clock[0], mesh[..., 1:]
            rows = list(zip(t[:, 0], x, strict=True))
        else:
            t, x = mesh.new_tensor(self.scene.times[frame]), mesh
            rows = [(t, x.flatten(0, 1))]
        depth, cost = torch.full_like(x[..., 0], -_FAR), torch.zeros_like(x[..., 0])
        for obstacle in self._obstacles:
            own = torch.cat([obstacle._depth_at(s, y) for s, y in rows]).view(depth.shape)
            # A user's own obstacle may move by overriding only `contains`, so that gives the sign.
            within = torch.cat([obstacle.contains(y, s) for s, y in rows]).view(depth.shape)
            own = own.abs().clamp(1 / _FAR, _FAR)
            depth = depth.fmax(own.where(within, -own))
        if (domain := self.scene.problem.domain) is not None:
            depth = depth.fmax(_depth_off(domain, x))
        for term in self._potentials:
            try:
                cost = cost + term.state_cost(t.expand(cost.shape), x, ParticleCrowd(x))
            except (ProblemError, ValueError, IndexError):  # it is not defined this far out
                continue
        return depth.numpy(), finite_or_nan(cost)

    def layer(self, frame: int = 0) -> Layer:
        frame = frame if self.moves else 0
        if frame not in self._layers:
            depth, cost = self._look(self._mesh, frame)
            shade = np.nan_to_num((cost - self._least) / (self._range or np.inf)).clip(0, 1)
            self._layers[frame] = Layer(depth, shade, self._exits)
        return self._layers[frame]

    def _paint(self, ax: Axes, layer: Layer) -> None:
        if layer.shade.any():
            corners = tuple(self.box.T.flat)
            look: dict[str, Any] = {"aspect": "auto", "interpolation": "bilinear", "zorder": 0}
            ax.imshow(
                layer.shade.T, _GROUND, vmin=0, vmax=1, origin="lower", extent=corners, **look
            )
        if layer.walls.any():
            grid, depth = self._to_the_rim(layer.depth)
            ax.contourf(
                *grid, depth, [0, 2 * depth.max()], colors=style.WALL, zorder=0.5, antialiased=True
            )
        if layer.exits is not None and layer.exits.any():
            grid, within = self._to_the_rim(layer.exits.astype(float))
            ax.contourf(*grid, within, [0.5, 2], colors=_EXIT, zorder=0.6, antialiased=True)

    def _to_the_rim(self, depth: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """A grid and its depths for a contour, which would otherwise stop half a cell short."""
        middles = smoothing.centres(self.box, len(depth))
        grid = [np.r_[low, x, high] for x, (low, high) in zip(middles, self.box.T, strict=True)]
        return grid, np.pad(depth.T, 1, "edge")

    def draw(self, ax: Axes, frame: int = 0) -> None:
        self._paint(ax, self.layer(frame))

    def draw_throughout(self, ax: Axes, frames: Sequence[int] = SNAPSHOTS) -> None:
        """Fill what never moves, and outline the rest at each of the frames, in its colour."""
        layers = {frame: self.layer(frame) for frame in frames}
        depth = np.min([each.depth for each in layers.values()], 0)
        fixed = replace(self.layer(FRAMES // 2), depth=depth)
        self._paint(ax, fixed)
        for frame, layer in layers.items():
            if (moved := layer.walls & ~fixed.walls).any() and not layer.walls.all():
                grid, depth = self._to_the_rim(layer.depth)
                near = np.pad(binary_dilation(moved, iterations=2).T, 1, "edge")
                edge = np.ma.masked_array(depth, ~near)
                ax.contour(*grid, edge, [0], colors=[style.colour(frame)], linewidths=1.3)

    def key(self) -> dict[str, Artist]:
        entries: dict[str, Artist] = {}
        if self._has_walls:
            entries["obstacle" if self._obstacles else "wall"] = Patch(color=style.WALL)
        if self._exits is not None:
            entries["exit"] = Patch(color=_EXIT)
        if self._range:
            entries["costlier ground"] = Patch(color=_SHADE, alpha=0.5, linewidth=0)
        return entries
