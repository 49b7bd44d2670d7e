"""Measure fates of cells beside other tools. Run each in a process of its own, on one core.

    python scripts/lineages.py ours 100000       time, memory and error on synthetic cells
    python scripts/lineages.py moscot 10000      the same by moscot, which needs no PyTorch
    python scripts/lineages.py clones FILE.h5ad  fates beside clonal barcodes, and a static coupling
    python scripts/lineages.py days A.npy B.npy C.npy --times 2 3 7    each inner day left out

docs/benchmarks.md says where the measured cells are.
"""

import argparse
import resource
import time
from collections.abc import Sequence
from itertools import pairwise

import anndata
import numpy as np
import pandas as pd

TYPES, DIM = 12, 50
#: Waddington-OT's regularisation, as a share of the usual squared distance.
EPSILON = 0.05
#: Above so many cells a day, moscot is told to hold only some rows of its cost at a time.
_WHOLE, _ROWS = 20_000, 1024


def synthetic(n: int, seed: int) -> anndata.AnnData:
    """Two days of types that each drift, and grow up to fourfold. None becomes another."""
    rng, widths = np.random.default_rng(seed), (1 + np.arange(DIM)) ** -0.5
    centres, moves = rng.normal(size=(2, TYPES, DIM)) * widths * np.array([[[4]], [[1]]])
    sizes = np.geomspace(1, 4, TYPES)
    kind = np.r_[rng.choice(TYPES, n), rng.choice(TYPES, n, p=sizes / sizes.sum())]
    day = np.repeat([0, 1], n)
    x = centres[kind] + day[:, None] * moves[kind] + widths * rng.normal(size=(2 * n, DIM))
    obs = pd.DataFrame({"day": day, "type": kind.astype(str)}, np.arange(2 * n).astype(str))
    return anndata.AnnData(x.astype(np.float32), obs.astype("category"))


def by_us(data: anndata.AnnData, seed: int) -> tuple[float, pd.DataFrame]:
    """The seconds of the solve, and the table of transitions."""
    from mfot_lightning import Cells, Problem, solve

    start = time.perf_counter()
    solution = solve(Problem.from_cells(data, "day"), "bridge", seed=seed, progress=False)
    seconds = time.perf_counter() - start
    return seconds, Cells(solution, data).transitions("type", resamples=1)["share"].unstack()


def by_moscot(data: anndata.AnnData, seed: int) -> tuple[float, pd.DataFrame]:
    from moscot.problems.time import TemporalProblem

    start, rows = time.perf_counter(), _ROWS if len(data) > 2 * _WHOLE else None
    problem = TemporalProblem(data).prepare("day", joint_attr={"attr": "X"})
    problem = problem.solve(epsilon=EPSILON, tau_a=0.5, scale_cost="mean", batch_size=rows)
    seconds = time.perf_counter() - start
    return seconds, problem.cell_transition(0, 1, "type", "type", forward=True)


def at_scale(tool: str, n: int, seed: int) -> dict[str, float]:
    data, start = synthetic(n, seed), time.perf_counter()
    seconds, table = {"ours": by_us, "moscot": by_moscot}[tool](data, seed)
    return {
        "seconds to solve": seconds,
        "seconds with imports and a table": time.perf_counter() - start,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "share that changes type": 1 - np.mean([table.loc[k, k] for k in table.index]),
    }


def beside_clones(path: str, seed: int) -> dict[str, float]:
    """The correlation of predicted fates with those of each cell's clone on the last day."""
    import ot

    from mfot_lightning import Cells, Problem, solve

    data = anndata.read_h5ad(path)
    clones, day = data.obsm.pop("X_clone"), data.obs["time_info"].astype(float).to_numpy()
    x, days = data.obsm["X_pca"].astype(float), np.unique(day)
    last = pd.get_dummies(data.obs["state_info"][day == days[-1]], dtype=float)
    truth = clones @ (clones[day == days[-1]].T @ last.to_numpy())
    is_known = (day < days[-1]) & truth.any(1)
    truth = truth[is_known] / truth[is_known].sum(1, keepdims=True)

    def static(variance: float | None) -> np.ndarray:
        fates, later = np.zeros((len(x), last.shape[1])), last.to_numpy()
        for before, after in reversed([*pairwise(days)]):
            cost = ot.dist(x[day == before], x[day == after])
            reg = 2 * variance * (after - before) if variance else EPSILON * np.median(cost)
            plan = ot.sinkhorn(*map(ot.unif, cost.shape), cost, reg, method="sinkhorn_log")
            fates[day == before] = later = plan / plan.sum(1, keepdims=True) @ later
        return fates

    problem = Problem.from_cells(data, "time_info")
    fates = Cells(solve(problem, "bridge", seed=seed, progress=False), data).fates("state_info")
    guesses = {
        "ours": fates.reindex(columns=last.columns, fill_value=0).to_numpy(),
        "static, with the same noise": static(problem.sigma[0, 0].item() ** 2),
        f"static, at {EPSILON} of the median cost": static(None),
    }
    return {k: np.corrcoef(f[is_known].ravel(), truth.ravel())[0, 1] for k, f in guesses.items()}


def left_out(paths: Sequence[str], times: Sequence[float], seed: int) -> dict[str, float]:
    from mfot_lightning import Problem, leave_one_out

    problem = Problem.from_cells(dict(zip(times, paths, strict=True)))
    scores = leave_one_out(problem, "bridge", seed=seed, progress=False)
    return {f"t = {t:g}, {name}": w1 for t, row in scores.items() for name, w1 in row.items()}


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(
        None, None, __doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=["ours", "moscot", "clones", "days"])
    parser.add_argument("inputs", nargs="+", help="the cells of a day, or files")
    parser.add_argument("--times", nargs="+", type=float)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if args.job == "days":
        return left_out(args.inputs, args.times or range(len(args.inputs)), args.seed)
    if args.job == "clones":
        return beside_clones(args.inputs[0], args.seed)
    return at_scale(args.job, int(args.inputs[0]), args.seed)


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: {value:.4g}")
