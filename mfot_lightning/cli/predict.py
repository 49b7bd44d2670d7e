"""`mfot predict`."""

import csv
import io
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from lightning.pytorch.cli import LightningArgumentParser
from torch import Tensor

from mfot_lightning import storage
from mfot_lightning.cli import status
from mfot_lightning.cli.evaluate import OnSolution
from mfot_lightning.errors import ProblemError
from mfot_lightning.problem import Problem
from mfot_lightning.problem.points import read_table
from mfot_lightning.solution import Paths

_READING = {
    "key": (str, "The array to read from an .npz file."),
    "header": (bool | int, "Whether a text file has a header, or its row's number."),
    "delimiter": (str, "The character between cells."),
    "decimal": (str, "The decimal mark."),
    "encoding": (str, "The text's encoding."),
}


def _names(problem: Problem) -> tuple[str, ...] | None:
    return getattr(problem.initial, "columns", None) or getattr(problem.target, "columns", None)


def _read_start(path: str, problem: Problem, columns: Any, reading: dict[str, Any]) -> Tensor:
    """The points, with columns matched by name where both the file and the problem have names."""
    names, mismatch = _names(problem), None
    if columns is None and names is not None:
        try:
            return read_table(path, list(names), **reading).points
        except ProblemError as error:
            mismatch = error
    table = read_table(path, columns, **reading)
    if mismatch is not None and table.names is not None:
        raise ProblemError(f"{mismatch} Give the columns for {names} in order, with --columns.")
    if table.points.shape[1] != problem.dim:
        raise ProblemError(
            f"{path} has {table.points.shape[1]} coordinates, and the problem has {problem.dim}. "
            "Choose them with --columns."
        )
    return table.points


def _write_npz(file: IO[bytes], paths: Paths, names: list[str]) -> None:
    arrays: dict[str, Any] = {name: value.numpy() for name, value in vars(paths).items()}
    np.savez(file, columns=np.array(names), **arrays)


def _write_csv(file: IO[bytes], paths: Paths, names: list[str]) -> None:
    controls = [f"control_{k}" for k in range(paths.controls.shape[-1])]
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["agent", "time", *names, *controls])
    for agent in range(paths.positions.shape[1]):
        parts = [paths.times[:, None], paths.positions[:, agent], paths.controls[:, agent]]
        writer.writerows([agent, *row] for row in torch.cat(parts, 1).tolist())
    text.detach()


_WRITERS = {".npz": _write_npz, ".csv": _write_csv}


class Predict(OnSolution):
    """Move starting points under a checkpoint's control, and write their paths."""

    name = "predict"

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--start", type=str | None, help="A table of points; by default they are drawn.")
        add("--output", type=str, default="paths.npz", help="An .npz or a .csv file.")
        add("--steps", type=int, default=100, help="Time steps.")
        add("--agents", type=int | None, help="How many points to draw; by default 1000.")
        add("--columns", nargs="+", help="The coordinates' names, or positions counting from 0.")
        for name, (kind, text) in _READING.items():
            add(f"--{name}", type=kind | None, help=text)

    def _start(self, output: Path) -> Tensor | None:
        options = self.config
        if options["start"] is None:
            for name in ("columns", *_READING):
                if options[name] is not None:
                    raise ProblemError(f"--{name} describes a file of points; give it as --start.")
            return None
        if options["agents"] is not None:
            raise ProblemError("--start decides the number of agents; leave out --agents.")
        if Path(options["start"]).expanduser().resolve() == output.resolve():
            raise ProblemError("--output would overwrite --start; choose another name.")
        chosen = options["columns"] and [int(c) if c.isdecimal() else c for c in options["columns"]]
        reading = {name: options[name] for name in _READING}
        return _read_start(options["start"], self.solution.problem, chosen, reading)

    def execute(self) -> int:
        options, problem = self.config, self.solution.problem
        output = Path(options["output"]).expanduser()
        if (write := _WRITERS.get(output.suffix.lower())) is None:
            raise ProblemError(f"--output must end in .npz or .csv; got {output}.")
        agents = 1000 if options["agents"] is None else options["agents"]
        seed, start = options["seed_everything"], self._start(output)
        paths = self.solution.simulate(agents, options["steps"], seed, start)
        names = list(_names(problem) or (f"x_{i}" for i in range(problem.dim)))
        storage.write_atomically(output, lambda file: write(file, paths, names))
        print(f"Wrote {paths.positions.shape[1]} paths of {options['steps']} steps to {output}")
        return status.OK
