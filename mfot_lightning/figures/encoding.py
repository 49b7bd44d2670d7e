"""Figures and moving pictures as the bytes of a file. The same input gives the same bytes."""

import io
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

from mfot_lightning.errors import MFOTError

#: The formats of a figure, each with the metadata that leaves the date out.
FORMATS: dict[str, dict[str, None]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}
#: Journals take TrueType (42) and refuse Type 3. Without a salt, an SVG's identifiers are random.
_SETTINGS: Any = {"pdf.fonttype": 42, "svg.hashsalt": "mfot", "svg.image_inline": True}
#: Milliseconds for each picture, and for the last one before the loop starts again.
_TICK, _REST = 50, 1000


def still(figure: Figure, kind: str, dpi: float | None = None) -> bytes:
    """A figure in one of the `FORMATS`. In a PDF or an SVG, `dpi` is that of the dense layers."""
    file = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(file, format=kind, dpi=dpi or figure.dpi, metadata=FORMATS[kind])
    return file.getvalue()


def gif(pictures: Iterable[Image.Image]) -> bytes:
    """A GIF that loops."""
    first, *rest = (each.quantize(method=Image.Quantize.MAXCOVERAGE) for each in pictures)
    file, durations = io.BytesIO(), [_TICK] * len(rest) + [_REST]
    first.save(file, "gif", save_all=True, append_images=rest, duration=durations, loop=0)
    return file.getvalue()


def mp4(pictures: Iterable[Image.Image]) -> bytes:
    """A video, made by the ffmpeg on PATH."""
    with tempfile.TemporaryDirectory() as folder:
        for i, picture in enumerate(pictures):
            picture.save(Path(folder, f"{i}.png"), compress_level=1)
        command = (
            f"ffmpeg -nostdin -loglevel error -framerate {1000 / _TICK:g} -i %d.png "
            # Most players need this pixel format, which needs sides of even length.
            "-pix_fmt yuv420p -vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white "
            "-movflags +faststart film.mp4"
        )
        try:
            subprocess.run(command.split(), cwd=folder, capture_output=True, check=True)
            return Path(folder, "film.mp4").read_bytes()
        except (OSError, subprocess.CalledProcessError) as error:
            said = getattr(error, "stderr", b"").decode(errors="replace").strip()[-300:] or error
            raise MFOTError(
                f"ffmpeg could not write the video: {said}. Install a full build of ffmpeg, or "
                "ask for a .gif file, which needs none."
            ) from error
