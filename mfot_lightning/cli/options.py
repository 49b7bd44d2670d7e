"""Each command's own flags. Those that set a part of a config are in `settings`."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from mfot_lightning.cli import settings, status
from mfot_lightning.errors import ProblemError
from mfot_lightning.io.configs import read_value

#: The module that holds each command's function, and what the command does.
COMMANDS = {
    "fit": ("fit", "Train, or resume training, and print the report."),
    "validate": ("evaluate", "Print a checkpoint's report, and write nothing."),
    "test": ("evaluate", "Print a checkpoint's report, and write it with the figures."),
    "predict": ("predict", "Move points under a checkpoint's control, and write their paths."),
    "report": ("tools", "Write one HTML page on one or more runs."),
    "export": ("tools", "Write the control as a torch.export program."),
    "configs": ("configs", "List the shipped configs, or copy one out to edit."),
}


def text(word: str) -> str | None:
    """As in a config, null stands for no value."""
    return None if word == "null" else word


def number(word: str) -> int | None:
    return None if word == "null" else int(word)


_CONFIGURED, _RUN = "fit validate test predict", "A run's folder, a checkpoint, or last."
_SWITCH, _TEXT, _NUMBER = {"action": "store_true"}, {"type": text}, {"type": number}
#: The commands that take a flag, its names, its help, and how argparse reads it.
_FLAGS: list[tuple[str, str, str, dict[str, Any]]] = [
    (_CONFIGURED, "-c --config", "A shipped config's name, or a path. Later ones win.",
     {"action": "append", "default": []}),
    (_CONFIGURED, "--ckpt_path", _RUN, {"metavar": "RUN"}),
    (_CONFIGURED, "--seed --seed_everything", "The seed of all that is random (0).", _NUMBER),
    (f"{_CONFIGURED} report export", "--trust", "Let a checkpoint import what it names.", _SWITCH),
    ("fit validate test", "--strict", f"Exit with {status.UNCONVERGED} if not converged.", _SWITCH),
    ("fit", "--folder", "The run's folder; by default the next lightning_logs/version_N.", {}),
    ("fit", "--model", "The method, or its module's class or config.", {}),
    ("fit", "--data", "The data module's class or config.", {}),
    ("fit", "--print_config", "Print the whole config, and do not train.", _SWITCH),
    ("fit", "-h --help", "Show this, with the method's and the Trainer's options.", _SWITCH),
    ("validate test", "--agents", "How many agents to simulate.", _NUMBER),
    ("test", "--folder", "Where to write; by default the run's folder, or else a new one.", {}),
    ("predict", "--start", "A table of points; by default they are drawn.", _TEXT),
    ("predict", "--output", "An .npz or a .csv file (%(default)s).", {"default": "paths.npz"}),
    ("predict", "--steps", "Time steps (%(default)s).", {"type": int, "default": 100}),
    ("predict", "--agents", "How many points to draw (1000).", _NUMBER),
    ("predict", "--columns", "The coordinates' names, or positions from 0.", {"nargs": "+"}),
    ("predict", "--key", "The array to read from an .npz file.", _TEXT),
    ("predict", "--header", "Whether there is a header, or its row.", {"type": read_value}),
    ("predict", "--delimiter", "The character between cells.", _TEXT),
    ("predict", "--decimal", "The decimal mark.", _TEXT),
    ("predict", "--encoding", "The text's encoding.", _TEXT),
    ("report", "runs", _RUN, {"metavar": "RUN", "type": Path, "nargs": "+"}),
    ("report", "-o --output", "The page (%(default)s).", {"default": "report.html"}),
    ("export", "run", _RUN, {"metavar": "RUN", "nargs": "?"}),
    ("export", "--ckpt_path", "The same.", {"metavar": "RUN"}),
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
        for commands, names, meaning, how in _FLAGS:
            if command in commands.split():
                self.flags += self.add_argument(*names.split(), help=meaning, **how).option_strings

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}. `{self.prog} --help` lists the options.")


def parse(command: str, words: list[str]) -> argparse.Namespace:
    """The command's own options, with the others as pairs of flag and text in `settings`."""
    parser = Parser(command)
    pairs, words = settings.split(words) if parser.takes_configs else ([], words)
    options, unknown = parser.parse_known_intermixed_args(words)
    options.command, options.settings, options.flags = command, pairs, parser.flags
    settings.check(options, [word.partition("=")[0] for word in unknown if word.startswith("--")])
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if parser.takes_configs:
        settings.check_problem(options)
    return options
