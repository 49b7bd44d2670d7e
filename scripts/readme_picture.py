"""Draw the README's moving picture: a two-dimensional crowd and its trails, coloured by time.

python scripts/readme_picture.py lightning_logs/version_0 docs/s_tunnel.gif
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from PIL import Image

from mfot_lightning import load
from mfot_lightning.errors import MFOTError, ProblemError
from mfot_lightning.figures import encoding, smoothing
from mfot_lightning.figures.film import between
from mfot_lightning.figures.scene import FRAMES, Scene, extent, widened
from mfot_lightning.io.writing import write_bytes
from mfot_lightning.problem import Obstacle
from mfot_lightning.solution import Solution

#: In pixels: about the width of a README's column. With these agents, the file is under 1 MB.
SHAPE, AGENTS, PICTURES = np.array([960, 380]), 320, 81
NIGHT, WALL, EDGE = "#0d1424", "#222c44", "#46547a"
TIME = LinearSegmentedColormap.from_list(
    "time", ["#4f8cff", "#2fd3e8", "#7be88b", "#ffd34e", "#ff6f4e"]
)


class Picture:
    """The crowd at any time, over the walls and the trails that it has left."""

    def __init__(self, solution: Solution) -> None:
        if solution.problem.dim != 2 or solution.problem.target is None:
            raise ProblemError("The picture needs a plane and a target, as s_tunnel has.")
        scene = Scene({"crowd": solution}, reference=False, agents=1024)
        self.x = x = scene.flows["crowd"].positions[:, :AGENTS]
        box = extent([scene.target, *x])
        box = widened(box, SHAPE * ((box[1] - box[0]) * [1.08, 1.25] / SHAPE).max())

        figure = Figure(SHAPE / 100, dpi=100, facecolor=NIGHT)
        self.ax = ax = figure.add_axes((0, 0, 1, 1), xlim=box[:, 0], ylim=box[:, 1])
        ax.set_axis_off()
        ground = widened(box, 1.05 * (box[1] - box[0]))
        grid, mesh = smoothing.centres(ground), smoothing.mesh(ground)
        for term in solution.problem.cost:
            if isinstance(term, Obstacle) and (depth := term.depth(mesh).numpy().T).max() > 0:
                ax.contourf(*grid, depth, [0, 2 * depth.max()], colors=WALL)
                ax.contour(*grid, depth, [0], colors=EDGE, linewidths=1.2)
        for words, points, share in (("start", x[0], 0.0), ("target", scene.target, 1.0)):
            colour, side = TIME(share), 1 if points[:, 1].mean() > box[:, 1].mean() else -1
            place = points.mean(0) + [0, side * 3.9 * points[:, 1].std()]
            ax.text(*place, words, color=colour, size=13, ha="center", va="center")
            m = smoothing.density(points, ground)
            ax.contour(*grid, m.T, [smoothing.level(m, 0.95)], colors=[colour], linewidths=1)
        (self.trail,) = ax.plot(
            [], [], linewidth=0.6, alpha=0.16, solid_capstyle="butt", animated=True
        )
        (self.crowd,) = ax.plot([], [], "o", markersize=3.4, mec=NIGHT, mew=0.4, animated=True)

        self.canvas = FigureCanvasAgg(figure)
        self.canvas.draw()
        self.trails = [self.canvas.copy_from_bbox(figure.bbox)]
        for frame in range(FRAMES):
            self._extend_trails(frame, x[frame + 1])
            self.trails.append(self.canvas.copy_from_bbox(figure.bbox))

    def _extend_trails(self, frame: int, ends: np.ndarray) -> None:
        """Draw each path from this frame on, one at a time, so that where many pass is brighter."""
        self.trail.set_color(TIME(frame / FRAMES))
        for step in np.stack([self.x[frame], ends], -1):
            self.trail.set_data(step)
            self.ax.draw_artist(self.trail)

    def draw(self, share: float) -> Image.Image:
        frame, points = int(share * FRAMES), between(self.x, share)
        self.canvas.restore_region(self.trails[frame])
        self._extend_trails(frame, points)
        self.crowd.set(data=points.T, color=TIME(float(share)))
        self.ax.draw_artist(self.crowd)
        return Image.fromarray(np.asarray(self.canvas.buffer_rgba())).convert("RGB")


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw a two-dimensional crowd on its way.")
    parser.add_argument("run", type=Path, help="a run's folder, or a checkpoint")
    parser.add_argument("out", type=Path, help="the GIF file to write")
    given = parser.parse_args()
    try:
        write_bytes(given.out, encoding.gif(Picture(load(given.run)).draw, PICTURES))
    except MFOTError as error:
        parser.error(str(error))
    print(f"{given.out}: {given.out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
