"""Walkers cross a room with a partition, with and without a top speed."""

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import mfot_lightning as mfot

partition = mfot.Box([2.9, 0.0], [3.1, 2.5])
problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[1.2, 1.2], cov=0.2),
    terminal_cost=mfot.Attraction(center=[5.0, 1.0], weight=2.0),
    dynamics=mfot.LinearDynamics(sigma=0.35),
    cost=[mfot.Kinetic(0.5), mfot.Aversion(1.0)],
    horizon=3.0,
    domain=mfot.Domain(mfot.Box([0, 0], [6, 4]), walls=[partition]),
    controls=mfot.Disc(center=[0, 0], radius=1.4),
)
runs = {
    "at most 1.4": mfot.solve(problem, "auto"),
    "no top speed": mfot.solve(problem.replace(controls=None), "auto"),
}
print(runs["at most 1.4"].report())

figure = Figure(figsize=(9, 3.2), layout="constrained")
rooms = figure.subplots(1, 2, sharey=True)
for room, (name, solution) in zip(rooms, runs.items(), strict=True):
    paths = solution.simulate(n=150, steps=30)
    x, speeds = paths.positions.flatten(0, 1), paths.controls.flatten(0, 1).norm(dim=1)
    dots = room.scatter(*x.T, c=speeds, s=2, vmin=0.5, vmax=2.2, cmap="plasma")
    room.scatter(*paths.positions[-1].T, color="black", s=5)
    room.add_patch(Rectangle(partition.low, *(partition.high - partition.low), color="0.3"))
    room.set(title=name, xlim=(0, 6), ylim=(0, 4), aspect="equal")
figure.colorbar(dots, ax=rooms, label="speed")
figure.savefig("walkers.png")
