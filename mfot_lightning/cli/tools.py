"""`mfot report` and `mfot export`."""

from argparse import Namespace
from pathlib import Path

from mfot_lightning.api import folders, load
from mfot_lightning.cli import status
from mfot_lightning.errors import ProblemError


def _labels(runs: list[Path]) -> list[str]:
    """Each run's folder's or file's name, or whole paths if those names are not distinct."""
    places = [run.resolve() if run.is_dir() else folders.folder_of(run) for run in runs]
    names = [place.name if place else run.stem for place, run in zip(places, runs, strict=True)]
    return names if len(set(names)) == len(names) else list(map(str, runs))


def report(options: Namespace) -> int:
    from mfot_lightning.figures.page import write_page  # matplotlib is slow to load

    solutions = [load(run, options.trust) for run in options.runs]
    write_page(dict(zip(_labels(options.runs), solutions, strict=True)), options.output)
    print(f"Wrote {options.output}")
    return status.OK


def export(options: Namespace) -> int:
    if (options.run is None) == (options.ckpt_path is None):
        raise ProblemError("export needs one run, as in `mfot export lightning_logs/version_0`.")
    load(options.run or options.ckpt_path, options.trust).export(options.output)
    print(f"Wrote {options.output}")
    return status.OK
