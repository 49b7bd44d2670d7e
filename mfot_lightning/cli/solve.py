"""`mfot solve`."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from mfot_lightning.api import folders
from mfot_lightning.callbacks.monitors import FIGURES
from mfot_lightning.cli import fit, outputs, stating, tables
from mfot_lightning.cli.overrides import config_of
from mfot_lightning.figures.page import write_page
from mfot_lightning.io import results
from mfot_lightning.io.writing import write_atomically
from mfot_lightning.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame

PAGE, MOVED = "report.html", "moved.csv"


def _summary(given: list[stating.Snapshot], noise: float) -> str:
    first = given[0].table
    names = results.names_or_numbers(first.names, first.points.shape[1])
    labels = [] if first.labels is None else list(map(str, first.labels.columns))
    counts = (f"{len(each.table.points):,} at {each.label}" for each in given)
    lines = {"Coordinates": names, "Other columns": labels, "Rows by time": list(counts)}
    lines["Noise"] = [f"{noise:g}"]
    return "\n".join(f"{key}: {', '.join(words):.300}" for key, words in lines.items() if words)


def _moved(
    options: Namespace, given: list[stating.Snapshot], solution: Solution, seed: int
) -> Iterator["DataFrame"]:
    """The first snapshot's rows at each later time, along one path for each."""
    table, origin = given[0].table, given[0].time
    x, labels = table.points, results.with_index(table.labels)
    for k, (earlier, later) in enumerate(pairwise(given)):
        x = solution.transport(x, earlier.time - origin, later.time - origin, seed=seed + k)
        frame = results.of_points(x, table.names, labels)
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
    write_page({folder.resolve().name: solution}, folder / PAGE)
    print(f"Page:     {folder / PAGE}\nConfig:   {folder / folders.CONFIG}")
    outputs.draw(options, solution, folder / FIGURES, by_default=False)


def solve(options: Namespace) -> int:
    outputs.check(options)
    with tables.reading():
        given = stating.snapshots(options)
    config = config_of(options, {"auto": True, "problem": stating.problem(options, given)})
    if not options.print_config:
        print(_summary(given, stating.noise(options, given)), end="\n\n", flush=True)
    return fit.train(options, config, partial(_finish, options, given))
