"""The saved results as Markdown."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from common.output import cell, table

from benchmarking.contests import Result


def _tenths(value: float) -> str:
    return f"{math.floor(10 * value) / 10:.1f}"


def sooner(ours: Result, theirs: Result) -> str:
    """Their time to the goal over ours, if both get there."""
    if ours["reached"] is None:
        return "neither got there" if theirs["reached"] is None else "we did not get there"
    if theirs["reached"] is None:
        return "they did not get there"
    return f"{_tenths(theirs['reached'] / ours['reached'])}×"


def _megabytes(*runs: Result) -> str:
    return " / ".join(f"{run['megabytes']:.0f}" for run in runs)


def _time_to_goal(run: Result) -> str:
    if run["reached"] is not None:
        return f"{run['reached']:.2f}"
    return f"> {run['seconds']:.1f} (best error {cell(run['best_error'])})"


def _race(result: Result) -> dict[str, Any]:
    ours, theirs = result["ours"], result["theirs"]
    return {
        "control error to reach": result["goal"],
        "our seconds": _time_to_goal(ours),
        "their seconds": _time_to_goal(theirs),
        "their cap": cell(theirs["cap"], ".1f"),
        "sooner": sooner(ours, theirs),
        "peak MB, ours / theirs": _megabytes(ours, theirs),
    }


def _torchcfm(result: Result) -> dict[str, Any]:
    ours, theirs = result["ours"], result["theirs"]
    errors = {f"their best, {name}": run["best_error"] for name, run in theirs.items()}
    best = min(filter(None, errors.values()), default=None)
    share = None if None in (best, ours["error"]) else ours["error"] / best
    return {
        "seconds": cell(ours["seconds"], ".1f"),
        "our last control error": ours["error"],
        **errors,
        "ours over theirs": share,
        f"peak MB, ours / {' / '.join(theirs)}": _megabytes(ours, *theirs.values()),
    }


def _overhead(result: Result) -> dict[str, Any]:
    full, bare = result["lightning"], result["bare"]
    extra = full["seconds"] / bare["seconds"] - 1
    return {
        "steps": result["steps"],
        "Lightning, ms a step": cell(1000 * full["seconds"], ".1f"),
        "bare, ms a step": cell(1000 * bare["seconds"], ".1f"),
        "more": cell(extra, ".1%"),
        "same weights": "yes" if math.isclose(full["checksum"], bare["checksum"]) else "no",
        "peak MB, Lightning / bare": _megabytes(full, bare),
    }


def _tenfold(result: Result) -> dict[str, Any]:
    small, large = result["small"], result["large"]
    return {
        "sizes": " / ".join(map(str, result["sizes"])),
        "seconds a step": f"{small['seconds']:.3g} / {large['seconds']:.3g}",
        "slower": f"{large['seconds'] / small['seconds']:.1f}×",
        "peak MB": _megabytes(small, large),
        "MB before training": cell(small["megabytes_before"], ".0f"),
    }


def _scaling(run: Result) -> dict[str, Any]:
    ended = "finished" if run["finished"] else f"cap of {run['cap']:g} s"
    return {
        "seconds": cell(run["seconds"], ".1f"),
        "steps": run["steps"],
        "ended": "diverged" if run["reason"] else ended,
        "peak MB": _megabytes(run),
        "cost error": f"{cell(run['cost_error'], '.2%')} ± {cell(run['stderr'], '.2%')}",
        "control error": run["error"],
    }


def _samples(result: Result) -> list[dict[str, Any]]:
    return [
        {
            "contender": name,
            "seconds to its best": cell(run["best_at"], ".1f"),
            "control error, as a share of the control's energy": run["best_error"]
            and run["best_error"] / run["energy"],
            "peak MB": _megabytes(run),
        }
        for name, run in result["runs"].items()
    ]


def _cells(result: Result) -> list[dict[str, Any]]:
    return [
        {"contender": name, "seconds": cell(run["seconds"], ".1f")}
        | {
            key.replace("_", " "): run[key]
            for key in ("target_energy", "unseen_energy", "unseen_w1")
        }
        | {"peak MB": _megabytes(run)}
        for name, run in result["runs"].items()
    ]


def _auto(run: Result) -> dict[str, Any]:
    return {
        "method": run["method"],
        "components": run["components"],
        "seconds": cell(run["seconds"], ".0f"),
        "report, seconds": cell(run["report_seconds"], ".0f"),
        "peak MB": _megabytes(run),
        "converged": "yes" if run["converged"] else "no",
    }


def _shape(run: Result) -> dict[str, Any]:
    error = cell(run["cost"] / run["optimum"] - 1, "+.1%")
    return {"optimum": cell(run["optimum"], ".4g"), "cost error": error} | _auto(run)


def _congestion(run: Result) -> dict[str, Any]:
    return {
        "method": run["method"],
        "cost": cell(run["cost"], ".4g"),
        "local gap": f"{cell(run['local_gap'], '.1%')} ± {cell(run['local_gap_stderr'], '.1%')}",
        "seconds, with the report": cell(run["seconds"], ".0f"),
        "peak MB": _megabytes(run),
        "converged": "yes" if run["converged"] else "no",
        "optimality": run["optimality"],
    }


def _grid(run: Result) -> dict[str, Any]:
    return {
        "cells": f"{run['cells']:,}",
        "the grid's cost, above the optimum": cell(run["grid_cost"] / run["optimum"] - 1, "+.2%"),
        "extrapolated": cell(run["optimal_cost"] / run["optimum"] - 1, "+.2%"),
        "stated error": cell(run["discretisation_error"] / run["optimum"], ".2%"),
        "duality gap": cell(run["duality_gap"] / run["optimum"], ".2%"),
        "seconds": cell(run["seconds"], ".1f"),
        "MB more than before": _megabytes(run),
    }


def _room(run: Result) -> dict[str, Any]:
    seconds = cell(run["report_seconds"], ".0f")
    return _grid(run) | {"report, seconds": seconds, "optimality": run["optimality"]}


#: The title of each contest, and what gives a result's row or rows.
_SECTIONS: dict[str, tuple[str, Callable[[Result], Any]]] = {
    "recipes": ("The defaults against the paper's recipes", _race),
    "deepxde": ("DGM against DeepXDE, to DeepXDE's best accuracy", _race),
    "torchcfm": ("DGM against torchcfm, in the same time", _torchcfm),
    "samples": ("On samples, beside torchcfm and POT", _samples),
    "cells": ("On cells, with the middle snapshot left out", _cells),
    "shapes": ("Curved shapes, against the reference", _shape),
    "large": ("Many dimensions, and many points", _auto),
    "congestion": ("Congestion, by dimension", _congestion),
    "rooms": ("The grid method at its defaults", _room),
    "refining": ("The grid method on cells of a given size", _grid),
    "overhead": ("The Lightning step against a bare loop, on lq_1d", _overhead),
    "tenfold": ("Ten times the particles, time steps or points", _tenfold),
    "scaling": ("LQ in more dimensions", _scaling),
}


def page(results: Mapping[str, Result]) -> str:
    """A table for each contest among these results, which are by case, and a line for a failure."""
    parts = []
    for contest, (title, row_of) in _SECTIONS.items():
        own = {
            name.removeprefix(f"{contest}/").replace("/", ", "): result
            for name, result in results.items()
            if name.startswith(f"{contest}/")
        }
        if not own:
            continue
        found = {name: row_of(r) for name, r in own.items() if "failure" not in r}
        rows = [
            {"case": name} | row
            for name, each in found.items()
            for row in (each if isinstance(each, list) else [each])
        ]
        used = {
            f"seed {r['settings']['seed']}, threads {r['settings']['threads']}"
            for r in own.values()
        }
        parts += [f"## {title}", f"With {'; '.join(sorted(used))}."]
        if rows:
            parts.append(table(list(rows[0]), (list(row.values()) for row in rows)))
        parts += [f"{name} failed. {r['failure']}" for name, r in own.items() if "failure" in r]
    return "\n\n".join(parts) or "There are no results."
