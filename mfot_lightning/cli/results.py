"""What `mfot solve` writes besides a run's own files, also after `mfot fit` has resumed it."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from mfot_lightning.api import folders
from mfot_lightning.cli import lineages, outputs, stating, tables
from mfot_lightning.cli.options import Parser
from mfot_lightning.errors import ProblemError, refuse_unknown
from mfot_lightning.figures.page import page_of
from mfot_lightning.io import ownership, results
from mfot_lightning.simulation.transport import transport
from mfot_lightning.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame

PAGE, MOVED = "report.html", "moved.csv"
#: The flags that decide these files. A run's config keeps them, under the key "solve".
_KEPT = (
    "tables", "time", "times", "horizon", "bins", "prior", "groups", *tables.FLAGS, "format", "dpi",
    "animation",
)  # fmt: skip


def kept_flags(options: Namespace) -> dict[str, Any]:
    def anywhere(path: str) -> str:
        return str(Path(path).expanduser().absolute())

    paths: dict[str, Any] = {"tables": list(map(anywhere, options.tables))}
    paths |= {"animation": anywhere(options.animation)} if options.animation else {}
    return {name: x for name in _KEPT if (x := getattr(options, name)) is not None} | paths


class Results:
    """Those of the tables that `options` name."""

    def __init__(self, options: Namespace) -> None:
        outputs.check(options)
        with tables.reading():
            self.options, self.given = options, stating.snapshots(options)

    @classmethod
    def of_config(cls, flags: Any) -> "Results":
        if not isinstance(flags, dict) or "tables" not in flags:
            raise ProblemError("The config's key solve is damaged. Delete it, or restore it.")
        refuse_unknown(flags, _KEPT, "The config's key solve")
        return cls(Namespace(**vars(Parser("solve").parse_args([""])) | flags))

    def _moved(self, solution: Solution, seed: int) -> Iterator["DataFrame"]:
        """The first snapshot's rows at each later time, along one path for each."""
        problem, (first, *rest), column = solution.problem, self.given, self.options.time
        x, labels = first.table.points, results.with_index(first.table.labels)
        times = [min(each.time - first.time, problem.horizon) for each in self.given]
        masses = torch.ones(())
        for k, (later, (start, end)) in enumerate(zip(rest, pairwise(times), strict=True)):
            x, grown = transport(solution, x, start, end, 1, seed + k)
            masses = masses * grown
            frame = results.of_points(
                x, first.table.names, labels, masses if problem.growth else None
            )
            if column is not None or len(rest) > 1:
                name = column if column and not column.isdecimal() else "time"
                frame.insert(0, results.distinct([*frame.columns, name])[-1], later.label)
            yield frame

    def write(self, solution: Solution, folder: Path, seed: int) -> None:
        frames = self._moved(solution, seed)
        moved = ownership.write(folder, MOVED, lambda file: results.write_csv(file, frames))
        print(f"Moved:    {moved}")
        if stating.has_cells(self.options):
            lineages.write(self.options, solution, folder, seed)
        page = ownership.write_bytes(folder, PAGE, page_of({folder.resolve().name: solution}))
        print(f"Page:     {page}\nConfig:   {ownership.place(folder, folders.CONFIG)}")
        if self.options.format or self.options.dpi is not None:
            outputs.draw_in_run(self.options, solution, folder)
        outputs.animate(self.options, solution)
