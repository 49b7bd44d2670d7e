"""`mfot report`, `mfot export` and `mfot configs`."""

import itertools
import textwrap
from collections.abc import Callable
from pathlib import Path

from mfot_lightning import storage
from mfot_lightning.api import folders, load, shipped
from mfot_lightning.cli import status
from mfot_lightning.cli.command import PlainParser
from mfot_lightning.errors import ProblemError

_RUN = "A run's folder, or a checkpoint."


def _parser(command: Callable[..., int], output: str | None = None) -> PlainParser:
    parser = PlainParser(f"mfot {command.__name__}", description=command.__doc__)
    if output is not None:
        parser.add_argument("-o", "--output", type=Path, default=output, help=f"Default: {output}")
        text = "Let a checkpoint import the code that it names."
        parser.add_argument("--trust", action="store_true", help=text)
    return parser


def _labels(runs: list[Path]) -> list[str]:
    """Each run's folder's or file's name, or whole paths if those names are not distinct."""
    places = [run.resolve() if run.is_dir() else folders.folder_of(run) for run in runs]
    names = [place.name if place else run.stem for place, run in zip(places, runs, strict=True)]
    return names if len(set(names)) == len(names) else list(map(str, runs))


def report(arguments: list[str]) -> int:
    """Write one HTML page on one or more runs."""
    from mfot_lightning.evaluation.page import write_page  # matplotlib is slow to load

    parser = _parser(report, "report.html")
    parser.add_argument("runs", metavar="RUN", type=Path, nargs="+", help=_RUN)
    options = parser.parse_intermixed_args(arguments)
    solutions = [load(run, options.trust) for run in options.runs]
    write_page(dict(zip(_labels(options.runs), solutions, strict=True)), options.output)
    print(f"Wrote {options.output}")
    return status.OK


def export(arguments: list[str]) -> int:
    """Write the control as a torch.export program."""
    parser = _parser(export, "control.pt2")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("run", metavar="RUN", nargs="?", help=_RUN)
    source.add_argument("--ckpt_path", metavar="RUN", help="The same.")
    options = parser.parse_args(arguments)
    load(options.run or options.ckpt_path or "", options.trust).export(options.output)
    print(f"Wrote {options.output}")
    return status.OK


def _summary(path: Path) -> str:
    """The first sentence of a config's opening comment."""
    lines = itertools.takewhile(lambda line: line[:1] == "#", path.read_text("utf-8").splitlines())
    sentence = " ".join(line.lstrip("# ") for line in lines).partition(". ")[0].rstrip(".")
    return textwrap.shorten(sentence, 96, placeholder="...")


def configs(arguments: list[str]) -> int:
    """List the shipped configs, or copy one out to edit."""
    parser = _parser(configs)
    parser.add_argument("name", metavar="NAME", nargs="?", help="The config to copy.")
    text = "A file or a folder; by default NAME.yaml here."
    parser.add_argument("copy", metavar="TO", nargs="?", type=Path, default=Path(), help=text)
    options = parser.parse_args(arguments)
    if options.name is None:
        for group in shipped.GROUPS:
            print(f"{group}:")
            for name, path in shipped.names(group).items():
                print(f"  {name:<22}{_summary(path)}")
        return status.OK
    source, copy = shipped.find(options.name), options.copy
    if copy.is_dir():
        copy /= f"paper_{source.name}" if source.parent.name == "paper" else source.name
    if copy.exists():
        raise ProblemError(f"{copy} exists. Delete it, or give another name after {options.name}.")
    storage.write_bytes(copy, source.read_bytes())
    print(f"Wrote {copy}")
    return status.OK
