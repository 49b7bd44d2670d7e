"""`mfot solve`."""

from argparse import Namespace
from typing import Any

from mfot_lightning.cli import fit, lineages, stating, tables
from mfot_lightning.cli.overrides import config_of
from mfot_lightning.cli.results import Results, kept_flags
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import annotated, results, rows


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


def solve(options: Namespace) -> int:
    outputs = Results(options)
    with tables.reading():
        problem, has_cells = stating.problem(options, outputs.given), stating.has_cells(options)
    if has_cells:
        with annotated.opened(options.tables[0]) as data:
            options.groups = lineages.groups_in(data.obs, options)
            rows.places(data.obs.index[:0], data.obs.index, options.tables[0])  # no name twice
    elif options.groups is not None:
        raise ProblemError("--groups is for cells: one .h5ad file, with --time.")
    # In many dimensions any other method takes minutes, so it is tried only if it is asked for.
    methods = ["bridge"] if has_cells and stating.only_moves(options) else True
    config = config_of(options, {"auto": methods, "problem": problem, "solve": kept_flags(options)})
    return fit.train(options, config, outputs.write, _summary(options, outputs.given, problem))
