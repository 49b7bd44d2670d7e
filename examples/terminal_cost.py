"""A crowd with no target passes a hill, and pays for how far from a goal it ends."""

import mfot_lightning as mfot
from mfot_lightning import figures

hill = mfot.Hill(mfot.Gaussian(mean=[0.0, 0.0], cov=0.4), weight=40.0)
problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[-3.0, 0.0], cov=0.15),
    dynamics=mfot.LinearDynamics(sigma=0.5),
    cost=[mfot.Kinetic(R=0.5), hill],
    terminal_cost=[mfot.Attraction(center=[3.0, 0.0], weight=4.0)],
)
solution = mfot.solve(problem, "direct")
print(solution.report())

scene = figures.Scene({"direct": solution}, reference=False)
figure = figures.paths_figure(scene)
figure.axes[0].plot(3.0, 0.0, "k*", markersize=12)
figure.savefig("terminal_cost.png")
