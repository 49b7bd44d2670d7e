"""`mfot report` and `mfot export`."""

from argparse import Namespace
from pathlib import Path

from mfot_lightning.api import folders, load
from mfot_lightning.cli import status


def _labels(runs: list[str]) -> list[str]:
    """Each run's folder's or file's name, or what was given if those names are not distinct."""
    files = [folders.checkpoint_in(run).absolute() for run in runs]
    names = [(folders.folder_of(file) or Path(file.stem)).resolve().name for file in files]
    return names if len(set(names)) == len(names) else runs


def report(options: Namespace) -> int:
    from mfot_lightning.figures.page import write_page  # matplotlib is slow to load

    solutions = [load(run, options.trust) for run in options.runs]
    write_page(dict(zip(_labels(options.runs), solutions, strict=True)), options.output)
    print(f"Wrote {options.output}")
    return status.OK


def export(options: Namespace) -> int:
    load(options.ckpt_path, options.trust).export(options.output)
    print(f"Wrote {options.output}")
    return status.OK
