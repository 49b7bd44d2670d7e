"""`mfot figures` and `mfot report`, which draw a saved solution."""

from argparse import Namespace
from pathlib import Path

from mfot_lightning.api import folders, load
from mfot_lightning.callbacks.monitors import FIGURES
from mfot_lightning.cli import status
from mfot_lightning.figures import standard
from mfot_lightning.figures.page import write_page
from mfot_lightning.io.writing import make_folder
from mfot_lightning.solution import Solution


def check(options: Namespace) -> None:
    """Refuse what could not be drawn, before any work is done."""
    standard.checked_formats(options.format or "png")
    standard.checked_dpi(options.dpi)
    if options.animation is not None:
        standard.checked_animation(options.animation)
        make_folder(Path(options.animation).expanduser().parent)


def draw(options: Namespace, solution: Solution, folder: Path, by_default: bool) -> None:
    """The figures, if a flag or `by_default` asks for them, and the animation."""
    written = []
    if by_default or options.format or options.dpi is not None:
        written = standard.save_figures(solution, folder, options.format or "png", options.dpi)
    if options.animation is not None:
        written.append(Path(options.animation).expanduser())
        standard.save_animation(solution, written[-1], options.dpi)
    for path in written:
        print(f"Wrote {path}")


def figures(options: Namespace) -> int:
    check(options)
    checkpoint = folders.checkpoint_in(options.ckpt_path)
    solution = load(checkpoint, options.trust)
    folder = Path(options.folder or Path(folders.folder_of(checkpoint) or "", FIGURES)).expanduser()
    make_folder(folder)
    draw(options, solution, folder, by_default=True)
    return status.OK


def _labels(runs: list[str]) -> list[str]:
    """Each run's folder's or file's name, or what was given if those names are not distinct."""
    files = [folders.checkpoint_in(run).absolute() for run in runs]
    names = [(folders.folder_of(file) or Path(file.stem)).resolve().name for file in files]
    return names if len(set(names)) == len(names) else runs


def report(options: Namespace) -> int:
    solutions = [load(run, options.trust) for run in options.runs]
    write_page(dict(zip(_labels(options.runs), solutions, strict=True)), options.output)
    print(f"Wrote {options.output}")
    return status.OK
