"""The grid method in rooms: at its defaults, and on cells of a given size."""

import time
from typing import Any

import mfot_lightning as mfot
from benchmarking.isolation import peak_megabytes
from benchmarking.problems import make_problem

#: The optimal costs, which were computed outside this package.
OPTIMA = {"door_jam": 5.189, "door_limit": 10.47, "door_still": 10.372}
#: The last has ten times the cells of the second.
CELL_SIZES = (0.2, 0.1, 0.05, 0.1 / 10**0.5)


def solved(name: str, cell_size: float | None, seed: int) -> dict[str, Any]:
    """The loops are compiled first, off the clock. Only the defaults get a report."""
    problem = make_problem(name)
    mfot.solve(make_problem("door_jam"), "grid", max_cells=1, progress=False)
    before = peak_megabytes()
    solution = mfot.solve(problem, "grid", cell_size=cell_size, progress=False)
    run = {key: value for key, value in solution.info.items() if isinstance(value, int | float)}
    run |= {"optimum": OPTIMA[name], "megabytes": peak_megabytes() - before}
    if cell_size is None:
        start, report = time.perf_counter(), solution.report(seed=seed)
        run |= {"report_seconds": time.perf_counter() - start, "optimality": report["optimality"]}
    return run
