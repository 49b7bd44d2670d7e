"""`mfot predict`."""

import csv
import io
from argparse import Namespace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.cli import status
from mfot_lightning.cli.evaluate import open_solution
from mfot_lightning.errors import ProblemError
from mfot_lightning.io.points import read_table
from mfot_lightning.io.writing import write_atomically
from mfot_lightning.problem import Problem
from mfot_lightning.solution import Paths

_READING = ("key", "header", "delimiter", "decimal", "encoding")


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


def _start(options: Namespace, problem: Problem, output: Path) -> Tensor | None:
    if options.start is None:
        for name in ("columns", *_READING):
            if getattr(options, name) is not None:
                raise ProblemError(f"--{name} describes a file of points; give it as --start.")
        return None
    if options.agents is not None:
        raise ProblemError("--start decides the number of agents; leave out --agents.")
    if Path(options.start).expanduser().resolve() == output.resolve():
        raise ProblemError("--output would overwrite --start; choose another name.")
    chosen = options.columns and [int(c) if c.isdecimal() else c for c in options.columns]
    return _read_start(
        options.start, problem, chosen, {name: getattr(options, name) for name in _READING}
    )


def predict(options: Namespace) -> int:
    solution, config = open_solution(options)
    output, problem = Path(options.output).expanduser(), solution.problem
    if (write := _WRITERS.get(output.suffix.lower())) is None:
        raise ProblemError(f"--output must end in .npz or .csv; got {output}.")
    agents = 1000 if options.agents is None else options.agents
    paths = solution.simulate(
        agents, options.steps, config["seed"], _start(options, problem, output)
    )
    names = list(_names(problem) or (f"x_{i}" for i in range(problem.dim)))
    write_atomically(output, lambda file: write(file, paths, names))
    print(f"Wrote {paths.positions.shape[1]} paths of {options.steps} steps to {output}")
    return status.OK
