"""`mfot solve`."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from mfot_lightning.api import folders
from mfot_lightning.callbacks.monitors import FIGURES
from mfot_lightning.cli import fit, lineages, outputs, stating, tables
from mfot_lightning.cli.overrides import config_of
from mfot_lightning.errors import ProblemError
from mfot_lightning.figures.page import write_page
from mfot_lightning.io import annotated, results, rows
from mfot_lightning.io.writing import write_atomically
from mfot_lightning.simulation.transport import transport
from mfot_lightning.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame

PAGE, MOVED = "report.html", "moved.csv"


def _summary(options: Namespace, given: list[stating.Snapshot], problem: dict[str, Any]) -> str:
    first = given[0].table
    names = results.names_or_numbers(first.names, first.points.shape[1])
    labels = [] if first.labels is None else list(map(str, first.labels.columns))
    counts = (f"{len(each.table.points):,} at {each.label}" for each in given)
    lines = {"Coordinates": names, "Other columns": labels, "Rows by time": list(counts)}
    lines["Noise"] = [f"{problem['dynamics']['sigma']:g}"]
    if "growth" in problem or stating.has_cells(options):
        lines["Growth"] = ["on" if "growth" in problem else "off"]
    lines["Groups"] = [options.groups] if options.groups else []
    return "\n".join(f"{key}: {', '.join(words):.300}" for key, words in lines.items() if words)


def _moved(
    options: Namespace, given: list[stating.Snapshot], solution: Solution, seed: int
) -> Iterator["DataFrame"]:
    """The first snapshot's rows at each later time, along one path for each."""
    problem, table = solution.problem, given[0].table
    x, labels, masses = table.points, results.with_index(table.labels), torch.ones(())
    times = [min(each.time - given[0].time, problem.horizon) for each in given]
    for k, (later, (start, end)) in enumerate(zip(given[1:], pairwise(times), strict=True)):
        x, grown = transport(solution, x, start, end, 1, seed + k)
        masses = masses * grown
        frame = results.of_points(x, table.names, labels, masses if problem.growth else None)
        if options.time is not None or len(given) > 2:
            name = options.time if options.time and not options.time.isdecimal() else "time"
            frame.insert(0, results.distinct([*frame.columns, name])[-1], later.label)
        yield frame


def _finish(
    options: Namespace, given: list[stating.Snapshot], solution: Solution, folder: Path, seed: int
) -> None:
    parts = _moved(options, given, solution, seed)
    write_atomically(folder / MOVED, partial(results.write_csv, parts=parts))
    print(f"Moved:    {folder / MOVED}")
    if stating.has_cells(options):
        lineages.write(options, solution, folder, folder / FIGURES, seed)
    write_page({folder.resolve().name: solution}, folder / PAGE)
    print(f"Page:     {folder / PAGE}\nConfig:   {folder / folders.CONFIG}")
    outputs.draw(options, solution, folder / FIGURES, by_default=False)


def solve(options: Namespace) -> int:
    outputs.check(options)
    with tables.reading():
        given = stating.snapshots(options)
        problem, has_cells = stating.problem(options, given), stating.has_cells(options)
    if has_cells:
        with annotated.opened(options.tables[0]) as data:
            options.groups = lineages.groups_in(data.obs, options)
            rows.places(data.obs.index[:0], data.obs.index, options.tables[0])  # no name twice
    elif options.groups is not None:
        raise ProblemError("--groups is for cells: one .h5ad file, with --time.")
    # In many dimensions any other method takes minutes, so it is tried only if it is asked for.
    methods = ["bridge"] if has_cells and stating.only_moves(options) else True
    config = config_of(options, {"auto": methods, "problem": problem})
    if not options.print_config:
        print(_summary(options, given, problem), end="\n\n", flush=True)
    return fit.train(options, config, partial(_finish, options, given))
