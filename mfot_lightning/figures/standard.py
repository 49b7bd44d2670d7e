"""One solution's standard figures and its animation, and the files that hold them."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.figures import encoding
from mfot_lightning.figures.control import control_figure
from mfot_lightning.figures.density import density_figure, snapshots_figure
from mfot_lightning.figures.film import Movie
from mfot_lightning.figures.paths import paths_figure
from mfot_lightning.figures.scene import Scene
from mfot_lightning.io.writing import write_bytes
from mfot_lightning.solution import Solution

#: Below the least, fonts cannot be drawn. The most is what journals ask of line art.
_LEAST_DPI, _MOST_DPI = 30, 1200
_ENCODERS = {".gif": encoding.gif, ".mp4": encoding.mp4}


def checked_formats(formats: str | Iterable[str]) -> list[str]:
    """The formats in lower case, each once."""
    is_several = isinstance(formats, Iterable) and not isinstance(formats, str)
    given = [str(each).lower().lstrip(".") for each in (formats if is_several else [formats])]
    if not given:
        raise ProblemError(f"formats is empty; give some of {', '.join(encoding.FORMATS)}.")
    return [checks.choice(each, "A format", encoding.FORMATS) for each in dict.fromkeys(given)]


def checked_dpi(dpi: float | None) -> float | None:
    value = None if dpi is None else checks.number(dpi, "dpi")
    if value is not None and not _LEAST_DPI <= value <= _MOST_DPI:
        raise ProblemError(
            f"dpi must be from {_LEAST_DPI} to {_MOST_DPI}, such as 300 for print; got {value:g}."
        )
    return value


def checked_animation(path: str | Path) -> str:
    """The suffix of an animation's file, if one can be written here."""
    suffix = Path(path).suffix.lower()
    if suffix not in _ENCODERS:
        raise ProblemError(f"An animation's name must end in .gif or .mp4; got {str(path)!r}.")
    if suffix == ".mp4" and shutil.which("ffmpeg") is None:
        raise ProblemError(
            "An .mp4 file needs the program ffmpeg, which is not on PATH. Install it, as with "
            "`apt install ffmpeg` or `brew install ffmpeg`, or ask for a .gif file instead."
        )
    return suffix


def standard_figures(solution: Solution) -> dict[str, Figure]:
    """The "density", "control" and "paths" figures, and "snapshots" if the problem has some."""
    scene = Scene({solution.method: solution})
    return {
        "density": density_figure(scene),
        "control": control_figure(scene),
        "paths": paths_figure(scene),
        **({"snapshots": snapshots_figure(scene)} if solution.problem.snapshots else {}),
    }


def encoded_figures(
    solution: Solution, formats: str | Iterable[str] = "png", dpi: float | None = None
) -> dict[str, bytes]:
    """The `standard_figures` as files' contents, by the files' names."""
    formats, dpi = checked_formats(formats), checked_dpi(dpi)
    return {
        f"{name}.{kind}": encoding.still(figure, kind, dpi)
        for name, figure in standard_figures(solution).items()
        for kind in formats
    }


def save_figures(
    solution: Solution,
    folder: str | Path,
    formats: str | Iterable[str] = ("png",),
    dpi: float | None = None,
) -> list[Path]:
    """Write each of the `standard_figures` as folder/NAME.FORMAT, and return the files' paths.

    Args:
        formats: any of "png", "pdf" and "svg".
        dpi: dots per inch of a PNG, and of the dense layers of a PDF or an SVG; by default 130.
    """
    contents = encoded_figures(solution, formats, dpi)
    for name, content in contents.items():
        write_bytes(Path(folder, name), content)
    return [Path(folder, name) for name in contents]


def save_animation(solution: Solution, path: str | Path, dpi: float | None = None) -> None:
    """Write the moving population as a .gif file, or as an .mp4 file if ffmpeg is on PATH.

    Args:
        dpi: dots per inch, by default 130. No side gets more than 2048 pixels.
    """
    encode, dpi = _ENCODERS[checked_animation(path)], checked_dpi(dpi)
    scene = Scene({solution.method: solution}, reference=False)
    write_bytes(path, encode(Movie(scene, dpi).draw))
