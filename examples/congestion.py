"""The paper's congestion test: moving costs more where the crowd is dense."""

import mfot_lightning as mfot
from mfot_lightning import figures

problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[0.0], cov=0.04),
    target=mfot.Gaussian(mean=[2.0], cov=0.04),
    dynamics=mfot.LinearDynamics(sigma=0.1),
    cost=[mfot.Congestion(R=0.5, c=0.1, gamma=1.0)],
)
solution = mfot.solve(problem, "dgm")
print(solution.report())

scene = figures.Scene({"DGM": solution})
figures.density_figure(scene).savefig("congestion.png")
