"""Draw the README's picture: a two-dimensional crowd's paths, coloured by time.

python scripts/readme_picture.py lightning_logs/version_0 docs/s_tunnel.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from PIL import Image

from mfot_lightning import load
from mfot_lightning.errors import MFOTError, ProblemError
from mfot_lightning.figures import smoothing
from mfot_lightning.figures.flow import FRAMES
from mfot_lightning.figures.scene import Scene, extent, widened
from mfot_lightning.problem import Obstacle
from mfot_lightning.solution import Solution

WIDTH, HEIGHT, MOST_BYTES = 1600, 600, 290_000
NIGHT, WALL, EDGE = "#0d1424", "#222c44", "#46547a"
TIME = LinearSegmentedColormap.from_list(
    "time", ["#4f8cff", "#2fd3e8", "#7be88b", "#ffd34e", "#ff6f4e"]
)


def draw(solution: Solution) -> Image.Image:
    if solution.problem.dim != 2:
        raise ProblemError("The picture needs a two-dimensional problem, such as s_tunnel.")
    scene = Scene({"crowd": solution}, reference=False, agents=1024)
    x = scene.flows["crowd"].positions
    box = extent([scene.target, *x])
    assert box is not None
    shape = np.array([WIDTH, HEIGHT])
    box = widened(box, shape * ((box[1] - box[0]) * [1.08, 1.25] / shape).max())

    figure = Figure(shape / 100, dpi=200, facecolor=NIGHT)
    ax = figure.add_axes((0, 0, 1, 1), xlim=box[:, 0], ylim=box[:, 1])
    ax.set_axis_off()
    ground = widened(box, 1.05 * (box[1] - box[0]))
    grid, mesh = smoothing.centres(ground, 600), smoothing.mesh(ground, 600)
    for term in solution.problem.cost:
        if isinstance(term, Obstacle) and (depth := term.depth(mesh).numpy().T).max() > 0:
            ax.contourf(*grid, depth, [0, 2 * depth.max()], colors=WALL)
            ax.contour(*grid, depth, [0], colors=EDGE, linewidths=1.5)
    segments = np.stack([x[:-1, :400], x[1:, :400]], 2).reshape(-1, 2, 2)
    colours = TIME(np.linspace(0, 1, FRAMES).repeat(400))
    ax.add_collection(LineCollection(list(segments), colors=colours, linewidths=0.7, alpha=0.17))
    for frame in range(0, FRAMES + 1, FRAMES // 4):
        colour, (across, up) = TIME(frame / FRAMES), x[frame, :400].T
        ax.scatter(across, up, s=13, color=colour, edgecolors=NIGHT, linewidths=0.4, zorder=3)
    for words, points, share in (("start", x[0], 0.0), ("target", scene.target, 1.0)):
        side = 1 if points[:, 1].mean() > box[:, 1].mean() else -1
        place = points.mean(0) + [0, side * 3.9 * points[:, 1].std()]
        ax.text(place[0], place[1], words, color=TIME(share), size=19, ha="center", va="center")

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    return picture.resize((WIDTH, HEIGHT), Image.Resampling.LANCZOS)


def save(picture: Image.Image, path: Path) -> None:
    """As a PNG, with as many colours as the limit on its size allows."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for colours in (256, 128, 64, 32, 16):
        picture.quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=2000).save(
            path, "png", optimize=True
        )
        if path.stat().st_size <= MOST_BYTES:
            return


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw a two-dimensional crowd's paths.")
    parser.add_argument("run", type=Path, help="a run's folder, or a checkpoint")
    parser.add_argument("out", type=Path, help="the PNG file to write")
    given = parser.parse_args()
    try:
        save(draw(load(given.run)), given.out)
    except MFOTError as error:
        parser.error(str(error))
    print(f"{given.out}: {given.out.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
