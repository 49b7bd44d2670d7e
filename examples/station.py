"""A crowd leaves a platform through two gates, and may nowhere pack too tightly."""

import numpy as np
import torch
from matplotlib.figure import Figure

import mfot_lightning as mfot

outline = [(0, 0), (20, 0), (20, 7), (15, 12), (0, 12)]
fence = [[(9, 0), (9, 2)], [(9, 2.9), (9, 8)], [(9, 9.6), (9, 12)]]  # lines, with two gaps
kiosk = [(12, 4), (14, 4), (14, 6), (12, 6)]
people = 120  # the crowd has mass 1, so 3 people on a square metre are the density 3 / 120
problem = mfot.Problem(
    initial=mfot.Uniform(low=[0.5, 0.5], high=[7, 8]),
    target=mfot.Uniform(low=[14.5, 0], high=[20, 9]),
    dynamics=mfot.LinearDynamics(sigma=0.3),
    cost=[mfot.Congestion(R=0.5 * people, c=1 / people, gamma=1.0)],
    horizon=20.0,
    domain=mfot.Domain(outline, walls=[*fence, kiosk]),
    max_density=3 / people,
)
solution = mfot.solve(problem, "auto")
print(solution.report())

figure = Figure(figsize=(9, 5.6), layout="constrained")
*panels, flows = figure.subplots(2, 2).flat
x = torch.cartesian_prod(torch.linspace(0, 20, 300), torch.linspace(0, 12, 180))
for ax, t in zip(panels, (4, 10, 16), strict=True):
    m = people * solution.density(t, x).view(300, 180).T.numpy()
    image = ax.imshow(m, "Blues", vmin=0, vmax=3, origin="lower", extent=(0, 20, 0, 12))
    for corners in ([*outline, outline[0]], [*kiosk, kiosk[0]], *fence):
        ax.plot(*np.transpose(corners), color="black", clip_on=False)
    ax.set_title(f"after {t} seconds")
    ax.set_axis_off()
figure.colorbar(image, ax=panels[1], label="people per square metre", shrink=0.8)
for name, gate in {"narrow gate": [(9, 2), (9, 2.9)], "wide gate": [(9, 8), (9, 9.6)]}.items():
    flow = solution.flow_through(gate)
    flows.plot(flow.time, people * flow.passed, label=name)
flows.set(xlabel="seconds", ylabel="people who have passed")
flows.legend(frameon=False)
figure.savefig("station.png")
