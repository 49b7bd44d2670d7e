"""`mfot configs`."""

import itertools
import textwrap
from argparse import Namespace

import yaml

from mfot_lightning.api import shipped
from mfot_lightning.cli import status
from mfot_lightning.errors import ProblemError
from mfot_lightning.io.writing import write_bytes
from mfot_lightning.methods import TRAINED


def _file(name: str) -> tuple[str, bytes]:
    """The name and the content of a copy of a config."""
    if method := shipped.method_called(name):
        text = f"# {method.summary}.\n"
        text += f"# `mfot fit --config {method.name} --help` lists what init_args takes.\n"
        text += yaml.safe_dump(shipped.defaults(method), sort_keys=False)
        return f"{method.name}.yaml", text.encode()
    path = shipped.find(name)
    return f"paper_{path.name}" if path.parent.name == "paper" else path.name, path.read_bytes()


def _summary(content: bytes) -> str:
    """The first sentence of a config's opening comment."""
    lines = itertools.takewhile(lambda line: line[:1] == "#", content.decode().splitlines())
    sentence = " ".join(line.lstrip("# ") for line in lines).partition(". ")[0].rstrip(".")
    return textwrap.shorten(sentence, 96, placeholder="...")


def configs(options: Namespace) -> int:
    if options.name is None:
        for group in shipped.GROUPS:
            print(f"{group}:")
            for name in [*(TRAINED if group == "methods" else ()), *shipped.names(group)]:
                print(f"  {name:<22}{_summary(_file(name)[1])}")
        return status.OK
    name, content = _file(options.name)
    copy = options.copy / name if options.copy.is_dir() else options.copy
    if copy.exists():
        raise ProblemError(f"{copy} exists. Delete it, or give another name after {options.name}.")
    write_bytes(copy, content)
    print(f"Wrote {copy}")
    return status.OK
