"""The paper's printed figures beside ours."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from common import printed
from common.output import cell, read_json, table

from reproduction.plan import CONGESTION, LQ, RECIPES, RUNS, Run
from reproduction.training import RESULT

Results = dict[Run, dict[str, Any]]
_SOURCES = {"paper": "paper's recipe", "defaults": "defaults"}
_COLUMNS = ["cost", "relative error", "control error", "W2", "W2 floor", "density error"]
_COLUMNS += ["steps", "seconds", "ended"]


def _figures(report: dict[str, Any]) -> list[Any]:
    cost, relative = cell(report.get("cost"), ".5g"), cell(report.get("relative_error"), ".2%")
    others = ("control_error", "w2", "w2_floor", "density_error")
    return [cost, relative, *(report.get(key) for key in others)]


def _measured(result: dict[str, Any]) -> list[Any]:
    effort = [result["info"]["steps"], cell(result["info"]["seconds"], ".1f"), result["ended"]]
    return _figures(result["report"]) + effort


def _lq_rows(results: Results) -> Iterator[list[Any]]:
    for case in LQ:
        blank = [None] * (len(_COLUMNS) - 1)
        yield [case, "optimum", "printed", cell(printed.OPTIMAL_COSTS[case], ".5g"), *blank]
        optima = (r["report"].get("optimal_cost") for run, r in results.items() if run.case == case)
        if exact := next(filter(None, optima), None):
            yield [case, "optimum", "exact", cell(exact, ".5g"), *blank]
        for method in printed.METHODS:
            yield [case, method, "printed", *_figures(printed.FIGURES[case, method]), *[None] * 3]
            for recipe in RECIPES:
                if result := results.get(Run(recipe, case, method)):
                    yield [case, method, _SOURCES[recipe], *_measured(result)]


def _congestion_rows(results: Results) -> Iterator[list[Any]]:
    for (number, case), method, recipe in product(
        enumerate(CONGESTION, 1), printed.METHODS, RECIPES
    ):
        if result := results.get(Run(recipe, case, method)):
            optimum = cell(result["report"].get("optimal_cost"), ".5g")
            yield [number, result["problem"], method, _SOURCES[recipe], optimum, *_measured(result)]


def page(root: Path, seed: int) -> str:
    """Both tables, from all the runs that have ended under `root`."""
    results = {
        run: saved for name, run in RUNS.items() if (saved := read_json(root / name / RESULT))
    }
    threads = ", ".join(map(str, sorted({result["threads"] for result in results.values()})))
    crowd_columns = ["case", "problem", "method", "source", "optimum", *_COLUMNS]
    parts = [
        "# The paper's results",
        f"Seed {seed}; threads: {threads or 'none'}; {len(results)} of {len(RUNS)} runs. Seconds "
        "are those of training. The W2 floor is the distance between two samples of the target.",
        "## Linear-quadratic tests",
        "Printed relative errors are against the printed optimum, and ours against the exact one.",
        table(["problem", "method", "source", *_COLUMNS], _lq_rows(results)),
        "## Congestion",
        "The paper prints no costs here. A kernel problem has another cost than its local form.",
        table(crowd_columns, _congestion_rows(results)),
    ]
    return "\n\n".join(parts) + "\n"
