"""`mfot predict`."""

from argparse import Namespace
from pathlib import Path

from mfot_lightning import checks
from mfot_lightning.cli import status, tables
from mfot_lightning.cli.evaluate import open_solution
from mfot_lightning.errors import ProblemError
from mfot_lightning.io.request import Request, Table
from mfot_lightning.io.writing import make_folder, write_atomically
from mfot_lightning.problem import Problem
from mfot_lightning.simulation import path_files, paths, process

_AGENTS = 1000


def _start(options: Namespace, problem: Problem, output: Path) -> Table | None:
    arguments = tables.arguments(options)
    if options.start is None:
        for name in arguments:
            raise ProblemError(f"--{name} describes a file of points; give it as --start.")
        return None
    if options.agents is not None:
        raise ProblemError("--start decides the number of agents; leave out --agents.")
    if Path(options.start).expanduser().resolve() == output.resolve():
        raise ProblemError("--output would overwrite --start; choose another name.")
    with tables.reading():
        return process.given_points(problem, Path(options.start), "--start", Request(**arguments))


def predict(options: Namespace) -> int:
    solution, config = open_solution(options)
    output, problem = Path(options.output).expanduser(), solution.problem
    if output.suffix.lower() not in (".npz", ".csv"):
        raise ProblemError(f"--output must end in .npz or .csv; got {output}.")
    table = _start(options, problem, output)
    agents = checks.count(_AGENTS if options.agents is None else options.agents, "--agents")
    checks.size(agents, problem.dim, "The population of --agents")
    start, steps = agents if table is None else table.points, 1 if options.ends else options.steps
    stream = path_files.PathWriter(
        batches=paths.batches(solution, start, steps, config["seed"]),
        agents=agents if table is None else len(table.points),
        columns=problem.columns if table is None else table.names,
        labels=None if table is None else table.labels,
        ends=options.ends,
    )
    make_folder(output.parent)
    stream.require_room(output, problem, steps)
    if output.suffix.lower() == ".csv":
        write_atomically(output, stream.write_csv)
    else:
        write_atomically(output, lambda file: stream.write_npz(file, output.parent))
    what = "end points" if options.ends else f"paths of {steps} steps"
    print(f"Wrote {stream.agents} {what} to {output}")
    return status.OK
