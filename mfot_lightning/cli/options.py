"""Each command's own flags. Those that set a part of a config are in `settings`."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from mfot_lightning.cli import settings, status
from mfot_lightning.errors import ProblemError
from mfot_lightning.io.configs import read_value

#: The module that holds each command's function, and what the command does.
COMMANDS = {
    "solve": ("solve", "From tables of points to a report, a page and the moved points."),
    "fit": ("fit", "Train, or resume training, and print the report."),
    "validate": ("evaluate", "Print a run's report, and write nothing."),
    "test": ("evaluate", "Print a run's report, and write it with the figures."),
    "predict": ("predict", "Move points under a run's control, and write their paths."),
    "figures": ("outputs", "Draw a run's figures as PNG, PDF or SVG, and its animation."),
    "report": ("outputs", "Write one HTML page on one or more runs."),
    "export": ("export", "Write the control as a torch.export program."),
    "configs": ("configs", "List the shipped configs, or copy one out to edit."),
}


def text(word: str) -> str | None:
    """As in a config, null stands for no value."""
    return None if word == "null" else word


def number(word: str) -> int | None:
    return None if word == "null" else int(word)


def real_or_word(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


_CONFIGURED, _RUN = "solve fit validate test predict", "A run's folder, a checkpoint, or last."
_ONE_RUN, _READS = "fit validate test predict figures export", "solve predict"
_SWITCH, _TEXT, _NUMBER = {"action": "store_true"}, {"type": text}, {"type": number}
_REAL, _WEIGHT = {"type": float}, {"type": float, "default": 0.0, "metavar": "W"}
#: The commands that take a flag, its names, its help, and how argparse reads it.
_FLAGS: list[tuple[str, str, str, dict[str, Any]]] = [
    ("solve", "tables", "A table for each time, or one with --time.",
     {"metavar": "TABLE", "nargs": "+"}),
    (_ONE_RUN, "run", _RUN, {"metavar": "RUN", "nargs": "?"}),
    (_ONE_RUN, "--ckpt_path", "The same as RUN.", {"metavar": "RUN"}),
    ("solve", "--ckpt_path", "Resume this run, or the last.", {"metavar": "RUN"}),
    ("report", "runs", _RUN, {"metavar": "RUN", "nargs": "*"}),
    ("report", "--ckpt_path", "The same as RUN.", {"metavar": "RUN", "action": "append"}),
    ("solve", "--time", "The column of times, if one table holds them all.", {"metavar": "COLUMN"}),
    ("solve", "--times", "The time of each table (0 1 ...).", _REAL | {"nargs": "+"}),
    ("solve", "--horizon", "The time from the first table to the last.", _REAL),
    ("solve", "--bins", "Group a pseudotime's rows into so many snapshots.", {"type": int}),
    ("solve", "--own_times", "Keep the tables' times, and do not count from the first.", _SWITCH),
    ("solve", "--noise --sigma", "Sigma, or auto; by default 0, but for cells or walls.",
     {"type": real_or_word, "metavar": "SIGMA"}),
    ("solve", "--growth", "Whether agents divide and die; by default off, or auto for cells.",
     {"choices": ("on", "off", "auto")}),
    ("solve", "--masses", "With growth, the total at each time.", _REAL | {"nargs": "+"}),
    ("solve", "--prior", "The expected rate of growth: a number, or with --time a column.",
     {"type": real_or_word}),
    ("solve", "--groups", "For cells, the column of obs that fates are told by.",
     {"metavar": "COLUMN"}),
    ("solve", "--congestion", "Moving costs 1 + W m times as much at the density m.", _WEIGHT),
    ("solve", "--aversion", "Add the cost W m.", _WEIGHT),
    ("solve", "--entropy", "Add the cost W log m.", _WEIGHT),
    ("solve", "--domain", "A floor whose walls hold: WKT, GeoJSON, or a picture with dark walls.",
     {"metavar": "FILE"}),
    ("solve", "--walls", "More walls on that floor, as WKT or GeoJSON.", {"metavar": "FILE"}),
    ("solve", "--max_density", "A limit on the density, where the whole crowd has mass 1.", _REAL),
    ("solve", "--floor", "Walls as a penalty: the dark parts of a picture, or WKT or GeoJSON.",
     {"metavar": "FILE"}),
    ("solve", "--extent", "The rectangle that such a picture covers.",
     _REAL | {"nargs": 4, "metavar": ("XMIN", "YMIN", "XMAX", "YMAX")}),
    ("solve", "--thickness", "That of walls which are given as lines.", _REAL),
    ("solve", "--invert", "The plan shows the floor, and all else is wall.", _SWITCH),
    ("solve", "--wall_weight", "The walls' penalty; by default it suits the tables' units.", _REAL),
    ("solve", "--weights", "The column that holds each row's weight.", {"metavar": "COLUMN"}),
    (_CONFIGURED, "-c --config", "A shipped config's name, or a path. Later ones win.",
     {"action": "append", "default": []}),
    ("solve", "--method", "The method (auto).", {"action": "append", "dest": "config"}),
    (_CONFIGURED, "--seed --seed_everything", "The seed of all that is random (0).", _NUMBER),
    ("solve fit", "--start_from", "Begin from a nearby problem's solution.", {"metavar": "RUN"}),
    (f"solve {_ONE_RUN} report", "--trust", "Let a checkpoint import what it names.", _SWITCH),
    ("solve fit validate test", "--strict", f"Exit with {status.UNCONVERGED} if not converged.",
     _SWITCH),
    ("solve fit", "--folder", "The run's folder (the next lightning_logs/version_N).", {}),
    ("fit", "--model", "The method, or its module's class or config.", {}),
    ("fit", "--data", "The data module's class or config.", {}),
    ("solve fit", "--print_config", "Print the whole config, and do not train.", _SWITCH),
    ("fit", "-h --help", "Show this, with the method's and the Trainer's options.", _SWITCH),
    ("validate test", "--agents", "How many agents to simulate.", _NUMBER),
    ("test", "--folder", "Where to write; by default the run's folder, or else a new one.", {}),
    ("predict", "--start", "A table of points; by default they are drawn.", _TEXT),
    ("predict", "-o --output", "An .npz or a .csv file (%(default)s).", {"default": "paths.npz"}),
    ("predict", "--steps", "Write the start and so many later times (%(default)s).",
     {"type": int, "default": 100}),
    ("predict", "--ends", "Write only where each point ends.", _SWITCH),
    ("predict", "--agents", "How many points to draw (1000).", _NUMBER),
    (_READS, "--columns", "The coordinates' names, or positions from 0.", {"nargs": "+"}),
    (_READS, "--where", "Keep the rows with this value; it may be given again.",
     {"action": "append", "metavar": "COLUMN=VALUE"}),
    (_READS, "--key", "The array of an .npz or .h5ad file, or a workbook's sheet.", _TEXT),
    (_READS, "--header", "Whether there is a header, or its row.", {"type": read_value}),
    (_READS, "--delimiter", "The character between cells.", _TEXT),
    (_READS, "--decimal", "The decimal mark.", _TEXT),
    (_READS, "--encoding", "The text's encoding.", _TEXT),
    ("solve figures", "--format", "The figures' formats: png, pdf or svg (png).", {"nargs": "+"}),
    ("solve figures", "--dpi", "Their resolution, in dots per inch.", _REAL),
    ("solve figures", "--animation", "A .gif or .mp4 file to write.", {"metavar": "FILE"}),
    ("figures", "--folder", "Where to write; by default figures/ in the run's folder.", {}),
    ("report", "-o --output", "The page (%(default)s).", {"default": "report.html"}),
    ("export", "-o --output", "The program (%(default)s).", {"default": "control.pt2"}),
    ("configs", "name", "The config to copy.", {"metavar": "NAME", "nargs": "?"}),
    ("configs", "copy", "A file or a folder; by default NAME.yaml here.",
     {"metavar": "TO", "nargs": "?", "type": Path, "default": Path()}),
]  # fmt: skip


class Parser(argparse.ArgumentParser):
    """One command's. It refuses with one message and no usage."""

    def __init__(self, command: str) -> None:
        super().__init__(f"mfot {command}", None, COMMANDS[command][1], add_help=command != "fit")
        self.takes_configs, self.flags = command in _CONFIGURED.split(), ["--help"]
        if self.takes_configs:
            self.allow_abbrev = False
            self.epilog = "--problem.KEY VALUE changes the problem, as in --problem.horizon 2."
        if command == "solve":  # which trains as `fit` does
            self.set_defaults(help=False)
        for commands, names, meaning, how in _FLAGS:
            if command in commands.split():
                self.flags += self.add_argument(*names.split(), help=meaning, **how).option_strings

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}. `{self.prog} --help` lists the options.")


def _name_the_run(command: str, options: argparse.Namespace) -> None:
    """A run is given bare or as --ckpt_path. Commands read `ckpt_path`, and `report` `runs`."""
    if command == "report":
        options.runs += options.ckpt_path or []
    elif getattr(options, "run", None) is not None:
        if options.ckpt_path is not None:
            raise ProblemError(f"{command} takes one run: either RUN or --ckpt_path.")
        options.ckpt_path = options.run
    may_lack = command in (*_CONFIGURED.split(), "configs")  # a config may name the run
    if not (may_lack or getattr(options, "runs", options.ckpt_path)):
        raise ProblemError(f"A run is required, as in `mfot {command} lightning_logs/version_0`.")


def parse(command: str, words: list[str]) -> argparse.Namespace:
    """The command's own options, with the others as pairs of flag and text in `settings`."""
    parser = Parser(command)
    pairs, words = settings.split(words) if parser.takes_configs else ([], words)
    options, unknown = parser.parse_known_intermixed_args(words)
    options.command, options.settings, options.flags = command, pairs, parser.flags
    settings.check(options, [word.partition("=")[0] for word in unknown if word.startswith("--")])
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    _name_the_run(command, options)
    if parser.takes_configs:
        settings.check_problem(options)
    return options
