"""A crowd that dislikes being packed queues at a narrow door."""

from matplotlib.figure import Figure

import mfot_lightning as mfot

walls = [mfot.Box(low=[-0.3, 0.3], high=[0.3, 9]), mfot.Box(low=[-0.3, -9], high=[0.3, -0.3])]
problem = mfot.Problem(
    initial=mfot.Gaussian(mean=[-2.0, 0.0], cov=[0.15, 0.5]),
    target=mfot.Gaussian(mean=[2.0, 0.0], cov=[0.15, 0.5]),
    dynamics=mfot.LinearDynamics(sigma=0.6),
    cost=[mfot.Kinetic(R=0.5), mfot.Aversion(weight=30.0), *walls],
)
solution = mfot.solve(problem, "direct")
print(solution.report())

paths = solution.simulate(n=1500, steps=200)
figure = Figure(figsize=(9, 4.6), layout="constrained")
panels = figure.subplots(2, 3, sharex=True, sharey=True)
for ax, step in zip(panels.flat, range(0, 201, 40), strict=True):
    x = paths.positions[step]
    ax.scatter(*x.T, s=4, linewidths=0)
    ax.fill_between([-0.3, 0.3], 0.3, 9, color="darkgrey")
    ax.fill_between([-0.3, 0.3], -9, -0.3, color="darkgrey")
    ax.set_title(f"t = {paths.times[step]:.1f}: {(x[:, 0] > 0).double().mean():.0%} are through")
    ax.set(xlim=(-4, 4), ylim=(-2.8, 2.8), aspect="equal")
figure.savefig("door.png")
