"""The time that "auto" takes on one congested crowd, in any dimension."""

import time
from typing import Any

import mfot_lightning as mfot
from benchmarking.isolation import peak_megabytes

DIMENSIONS = (1, 2, 3, 4, 6, 10, 20)


def solved(dim: int, seed: int) -> dict[str, Any]:
    """thick_crowd_4d in this dimension. The mean density at the ends is 1 in all of them."""
    problem = mfot.Problem(
        initial=mfot.Gaussian([0.0] * dim, 0.08),
        target=mfot.Gaussian([1.5] * dim, 0.08),
        dynamics=mfot.LinearDynamics(sigma=0.7),
        cost=[mfot.Congestion(0.5, 0.1, 1.0)],
    )
    start = time.perf_counter()
    solution = mfot.solve(problem, "auto", seed=seed, progress=False)
    run = {"method": solution.method, **solution.report(progress=False)}
    return run | {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes()}
