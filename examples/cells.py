"""Synthetic cells are measured on four days, and part into two fates. No cell is seen twice."""

import numpy as np
from matplotlib.figure import Figure

import mfot_lightning as mfot

rng = np.random.default_rng(0)
day = np.repeat([0, 2, 4, 6], 1200)
fate = rng.choice([-1, 1, 1], len(day))  # about a third are bound for the lower fate
genes = 0.25 * rng.normal(size=(len(day), 5))
genes[:, 0] += day
genes[:, 1] += fate * np.maximum(day - 2, 0) ** 0.7 * 0.7

problem = mfot.Problem.from_snapshots(genes, time=day, dynamics=mfot.LinearDynamics(sigma=0.15))
solution = mfot.solve(problem, "bridge")
print(solution.report())

first, last = genes[day == 0], genes[day == 6]
before = np.where(first[:, 1] > 0, "high", "low")
print(solution.transitions(before, after=np.where(last[:, 1] > 0, "upper", "lower")))

paths = solution.simulate(start=first[:60], steps=120).positions
figure = Figure(figsize=(8, 4.4), layout="constrained")
ax = figure.subplots()
dots = ax.scatter(*genes[:, :2].T, c=day, s=8, linewidths=0)
ax.plot(paths[..., 0], paths[..., 1], color="black", linewidth=0.5, alpha=0.5)
ax.legend(*dots.legend_elements(), title="day", loc="upper left")
ax.set(xlabel="gene 1", ylabel="gene 2")
figure.savefig("cells.png")
