"""Train each method at its defaults on the shipped problems, and compare with their optima.

    make accuracy
    python scripts/accuracy.py --only congestion_1d dgm/lq_2d

A case is named PROBLEM/METHOD, and accuracy.yaml holds its limits. The control and the reference
solution move the same agents through the same noise, so that sampling error cancels.

    cost_error     |cost - the reference's cost| / |optimum|
    control_error  the integral over time of E|v - v*|^2 along the optimal flow
    w2             W2 between the two final populations: exact in 1-D, and else an upper bound

Among walls the same noise does not lead along the same route, and a terminal cost may have no
reference. The figures are then the report's: its cost against the optimum, and W2 to any target.
So they are for congestion above two dimensions, where the report's `local_gap` has a limit too.

It exits with status 1 if a figure is over its limit.
"""

import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from common import options, products
from common.output import cell, read_json, table, write_json

import mfot_lightning as mfot
from mfot_lightning.api import shipped
from mfot_lightning.evaluation import density
from mfot_lightning.evaluation.outcome import simulate
from mfot_lightning.evaluation.report import AGENTS, STEPS

FIGURES = ("cost_error", "control_error", "w2")
_TIMES = ("seconds", "report_seconds")
_PROBLEMS = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text("utf-8"))
#: The limits of each case, in the order of `FIGURES`.
LIMITS = {
    f"{name}/{method}": limits
    for name, case in _PROBLEMS.items()
    for method, limits in case["limits"].items()
}
#: The cases that take seconds, which the tests run too.
QUICK = [f"{name}/{method}" for name, case in _PROBLEMS.items() for method in case.get("quick", ())]


def _control_error(solution: mfot.Solution, reference: mfot.Solution) -> float:
    """For an optimum that the report does not know."""
    paths = reference.simulate(AGENTS, STEPS)
    flow = zip(paths.times, paths.positions, paths.controls, strict=True)
    errors = [(solution.control(t, x) - v).square().sum(-1).mean() for t, x, v in flow]
    return torch.trapezoid(torch.stack(errors), paths.times).item()


def judge(
    solution: mfot.Solution, optimum: float, mirror: list[float] | None = None, alone: bool = False
) -> dict[str, float]:
    """`alone` says that there is no reference to compare it with."""
    if alone or solution.problem.structure.rough or solution.problem.target is None:
        report = solution.report()
        figures = {key: report.get(key, math.nan) for key in FIGURES}
        return figures | {"cost_error": abs(report["cost"] / optimum - 1)}
    problem = solution.problem
    reference = products.solve(problem, mirror) if mirror else mfot.solve(problem, "reference")
    ours, best = (
        density.refined(each, simulate(each, AGENTS, STEPS, 0), 0) for each in (solution, reference)
    )
    error = _control_error(solution, reference) if mirror else solution.report()["control_error"]
    x, y = ours.final, best.final
    if solution.problem.dim == 1:
        x, y = x.sort(0).values, y.sort(0).values
    return {
        "cost_error": abs((ours.path_costs - best.path_costs).mean().item() / optimum),
        "control_error": error,
        "w2": (x - y).square().sum(-1).mean().sqrt().item(),
    }


def measure(case: str, seed: int = 0) -> dict[str, Any]:
    name, method = case.split("/")
    solution = mfot.solve(mfot.read_problem(shipped.find(name)), method, seed=seed, progress=False)
    start = time.perf_counter()
    facts = {key: solution.report().get(key) for key in ("converged", "optimality", "local_gap")}
    facts |= {"seconds": solution.info["seconds"], "report_seconds": time.perf_counter() - start}
    known = _PROBLEMS[name]
    return judge(solution, known["optimum"], known.get("mirror"), "local_gap" in known) | facts


def faults(case: str, result: dict[str, Any]) -> list[str]:
    """The figures that are over their limits or not finite, and a report that does not pass."""
    limits = dict(zip(FIGURES, LIMITS[case], strict=True))
    limits["local_gap"] = _PROBLEMS[case.partition("/")[0]].get("local_gap", math.inf)
    over = [
        f"{key} is over {limit:g}"
        for key, limit in limits.items()
        if limit < math.inf and (result[key] is None or not result[key] <= limit)
    ]
    return over + ["not converged"] * (not result["converged"])


def main(argv: Sequence[str] | None = None) -> int:
    parser = options.make_parser(__doc__)
    args = parser.parse_args(argv)
    cases = options.select(parser, LIMITS, args.only or (QUICK if args.quick else ()))
    if args.list:
        print("\n".join(cases))
        return 0
    torch.set_num_threads(args.threads)
    folder, rows, failed = args.results / "accuracy" / f"seed-{args.seed}", [], False
    for case in cases:
        path = folder / f"{case.replace('/', '-')}.json"
        if not args.tables:
            print(case, file=sys.stderr, flush=True)
            write_json(path, measure(case, args.seed))
        if result := read_json(path):
            found = faults(case, result)
            figures = [result[key] for key in FIGURES] + [result.get("local_gap")]
            verdict = ", ".join(found) or "within limits"
            times = [cell(result.get(key), ".1f") for key in _TIMES]
            rows.append([*case.split("/"), *figures, *times, result.get("optimality"), verdict])
            failed = failed or bool(found)
    print(
        table(["problem", "method", *FIGURES, "local_gap", *_TIMES, "optimality", "verdict"], rows)
    )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
