"""A crowd finds its way through a maze that is drawn as text."""

from matplotlib.figure import Figure

import mfot_lightning as mfot

plan = """
#####################
#...#.......#.......#
#...#.......#.......#
#...#.......#.......#
#...#...#...#####...#
#.......#.......#...#
#.......#.......#...#
#.......#.......#...#
#...#########...#...#
#...........#.......#
#...........#.......#
#...........#.......#
#####################
"""
cells = [[cell == "#" for cell in row] for row in plan.split()]
walls = mfot.Mask(cells, low=[0, 0], high=[10.5, 6.5], weight=1000, sharpness=30)

problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[1.25, 5.0], cov=0.04),
    target=mfot.Gaussian(mean=[8.75, 5.25], cov=0.04),
    dynamics=mfot.LinearDynamics(sigma=0.5),
    cost=[mfot.Kinetic(R=0.5), walls],
    horizon=4.0,
)
solution = mfot.solve(problem, "direct")
print(solution.report())

x = solution.simulate(n=150, steps=400).positions
figure = Figure(figsize=(7.5, 4.7), layout="constrained")
ax = figure.subplots()
ax.imshow(cells, extent=(0, 10.5, 0, 6.5), cmap="Greys", vmax=2)
ax.plot(x[..., 0], x[..., 1], color="steelblue", linewidth=0.5, alpha=0.3)
ax.plot(*x[0].T, ".", *x[-1].T, ".")
figure.savefig("maze.png")
