"""Figures and moving pictures as the bytes of a file. The same input gives the same bytes."""

import io
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import KDTree

from mfot_lightning.errors import MFOTError

#: Gives the picture at a share of the horizon.
Draw = Callable[[float], Image.Image]

#: The formats of a figure, each with the metadata that leaves the date out.
FORMATS: dict[str, dict[str, None]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}
#: Journals take TrueType (42) and refuse Type 3. Without a salt, an SVG's identifiers are random.
_SETTINGS: Any = {"pdf.fonttype": 42, "svg.hashsalt": "mfot", "svg.image_inline": True}
#: So many pictures look smooth, and take five seconds, as on the page.
PICTURES = 97
#: Milliseconds for each picture, and for the last one before the loop starts again.
_TICK, _REST = 50, 1000
#: A GIF's colours but one, which marks what has not changed; how many of them are kept exactly;
#: and from how many pictures they are chosen.
_COLOURS, _EXACT, _SAMPLED = 255, 8, 13


def still(figure: Figure, kind: str, dpi: float | None = None) -> bytes:
    """A figure in one of the `FORMATS`. In a PDF or an SVG, `dpi` is that of the dense layers."""
    file = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(file, format=kind, dpi=dpi or figure.dpi, metadata=FORMATS[kind])
    return file.getvalue()


def _palette(pictures: Iterable[Image.Image]) -> np.ndarray:
    """Colours (n, 3) for all the pictures: the commonest exactly, so that white stays white."""
    pixels = np.concatenate([_codes(each).ravel() for each in pictures])
    codes, counts = np.unique(pixels, return_counts=True)
    # By the root of its count, a thin line's colour has a say beside the background's.
    ballot = _colours(codes.repeat(np.sqrt(counts).astype(int)))
    chosen = Image.fromarray(ballot[None]).quantize(_COLOURS - _EXACT, kmeans=len(ballot) // 50)
    others = np.array(chosen.getpalette(), np.uint8).reshape(-1, 3)
    return np.unique(np.concatenate([_colours(codes[counts.argsort()[-_EXACT:]]), others]), axis=0)


def _codes(picture: Image.Image) -> np.ndarray:
    """One integer for each pixel's colour."""
    return np.asarray(picture.convert("RGBX")).view(np.uint32)[..., 0]


def _colours(codes: np.ndarray) -> np.ndarray:
    return codes.view(np.uint8).reshape(-1, 4)[:, :3]


def gif(draw: Draw, count: int = PICTURES) -> bytes:
    """A GIF that loops. Its pictures share a palette, so only the pixels that change are stored."""
    palette = _palette(map(draw, np.linspace(0, 1, _SAMPLED)))
    nearest, pictures = KDTree(palette), []
    before, indices = None, np.zeros(draw(0).size[::-1], np.uint8)
    for share in np.linspace(0, 1, count):
        now = _codes(draw(share))
        changed = now != before
        codes, places = np.unique(now[changed], return_inverse=True)
        indices[changed], before = nearest.query(_colours(codes))[1][places], now
        pictures.append(Image.fromarray(indices.copy()))
        pictures[-1].putpalette(palette.tobytes())
    file, (first, *rest) = io.BytesIO(), pictures
    durations = [_TICK] * len(rest) + [_REST]
    first.save(file, "gif", save_all=True, append_images=rest, duration=durations, loop=0)
    return file.getvalue()


def mp4(draw: Draw) -> bytes:
    """A video, made by the ffmpeg on PATH."""
    with tempfile.TemporaryDirectory() as folder:
        for i, share in enumerate(np.linspace(0, 1, PICTURES)):
            draw(share).save(Path(folder, f"{i}.png"), compress_level=1)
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
