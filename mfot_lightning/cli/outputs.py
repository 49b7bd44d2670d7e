"""`mfot figures` and `mfot report`, which draw a saved solution."""

from argparse import Namespace
from pathlib import Path

from mfot_lightning.api import folders, load
from mfot_lightning.callbacks.monitors import FIGURES
from mfot_lightning.cli import status
from mfot_lightning.figures import standard
from mfot_lightning.figures.page import write_page
from mfot_lightning.io import ownership
from mfot_lightning.io.writing import make_folder
from mfot_lightning.solution import Solution


def check(options: Namespace) -> None:
    """Refuse what could not be drawn, before any work is done."""
    standard.checked_formats(options.format or "png")
    standard.checked_dpi(options.dpi)
    if options.animation is not None:
        standard.checked_animation(options.animation)
        make_folder(Path(options.animation).expanduser().parent)


def draw_in_run(options: Namespace, solution: Solution, run: Path) -> None:
    contents = standard.encoded_figures(solution, options.format or "png", options.dpi)
    for name, content in contents.items():
        print(f"Wrote {ownership.write_bytes(run, f'{FIGURES}/{name}', content)}")


def animate(options: Namespace, solution: Solution) -> None:
    if options.animation is not None:
        standard.save_animation(solution, path := Path(options.animation).expanduser(), options.dpi)
        print(f"Wrote {path}")


def figures(options: Namespace) -> int:
    check(options)
    checkpoint = folders.checkpoint_in(options.ckpt_path)
    solution, run = load(checkpoint, options.trust), folders.folder_of(checkpoint)
    make_folder(folder := Path(options.folder or Path(run or "", FIGURES)).expanduser())
    if run and folder.resolve() == (run / FIGURES).resolve():
        draw_in_run(options, solution, folder.parent)
    else:
        for path in standard.save_figures(solution, folder, options.format or "png", options.dpi):
            print(f"Wrote {path}")
    animate(options, solution)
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
