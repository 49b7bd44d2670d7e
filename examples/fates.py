"""From an AnnData to fates: stem cells become two types, and one of those divides quickly."""

import anndata
import numpy as np
import pandas as pd

import mfot_lightning as mfot

rng = np.random.default_rng(0)
days, rate = np.array([2, 4, 6, 8]), 0.3

# Follow many cells. A primed one matures at its own pace, and a blood cell then divides.
day = np.repeat(days, 20_000)
primed, pace = rng.normal(size=len(day)), rng.uniform(0, 0.4, len(day))
age = pace * (day - 2)
kind = np.where(age < 0.6, "stem", np.where(primed > 0, "blood", "bone"))
mass = np.exp(rate * (primed > 0) * np.maximum(day - 2 - 0.6 / pace, 0))
genes = 0.3 * rng.normal(size=(len(day), 10))
genes[:, :2] += np.column_stack([2 * age, 0.5 * primed + np.sign(primed) * age])

# Measure 1,500 of them on each day. A score of proliferation is a noisy guide to who divides.
chances = [mass * (day == each) for each in days]
seen = np.concatenate([rng.choice(len(day), 1500, False, p / p.sum()) for p in chances])
score = rate * (kind == "blood") + 0.1 * rng.normal(size=len(day))
obs = pd.DataFrame({"day": day, "type": kind, "score": score}).iloc[seen].rename(index=str)
adata = anndata.AnnData(genes[seen], obs)

problem = mfot.Problem.from_cells(adata, "day", growth=mfot.Growth(prior="score"))
solution = mfot.solve(problem, "bridge")
print(solution.report())

cells = mfot.Cells(solution, adata)
cells.annotate("type")
print(adata.obs.groupby("type", observed=True)["mfot_growth_rate"].mean())
print(cells.transitions("type", start=4, end=8))
print(cells.drivers("type", "blood", time=2).head(3))
cells.sankey("type").savefig("fates.png")
