"""Pictures as grids of numbers. Row 0 is the top of the picture."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import files

MAX_PIXELS = 50_000_000
#: Larger pictures are reduced to this many pixels a side.
MAX_SIDE = 1024
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "PPM", "WEBP")


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in Image.registered_extensions()


def _too_large(name: str) -> ProblemError:
    return ProblemError(f"{name} has more than {MAX_PIXELS:,} pixels; save it at a smaller size.")


def _levels(picture: Image.Image, name: str, dark: bool) -> Tensor:
    if picture.width * picture.height > MAX_PIXELS:
        raise _too_large(name)
    picture = ImageOps.exif_transpose(picture)
    if picture.mode == "F" or picture.mode.startswith("I"):  # more than 8 bits, so no fixed white
        return _from_array(np.asarray(picture), name, invert=dark)
    pixels = np.asarray(picture.convert("RGBA").convert("LA"))
    grey, opacity = pixels[..., 0], pixels[..., 1]
    return torch.from_numpy((255 - grey if dark else grey) * (opacity / 255**2))


def _from_array(values: Any, name: str, invert: bool) -> Tensor:
    grid = checks.array(values, name)
    if grid.ndim != 2 or (grid < 0).any():
        raise ProblemError(
            f"{name} must be a picture's path, or rows and columns of numbers that are zero or "
            f"positive; got shape {tuple(grid.shape)} with least value {grid.min():g}."
        )
    if grid.numel() > MAX_PIXELS:
        raise _too_large(name)
    return grid.max() - grid if invert else grid


def read(image: Any, name: str, invert: bool, dark: bool = False) -> Tensor:
    """An array's values, or a picture's brightness (its darkness, if `dark`), as (rows, columns).

    `invert` exchanges high and low. A transparent pixel is zero either way.
    """
    if isinstance(image, Image.Image):
        return _levels(image, name, dark != invert)
    if not files.is_path(image):
        return _from_array(image, name, invert)
    path = files.existing(image)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow warns of size and of damaged metadata
            with Image.open(path, formats=_FORMATS) as picture:
                return _levels(picture, str(path), dark != invert)
    except Image.DecompressionBombError:
        raise _too_large(str(path)) from None
    except ProblemError:
        raise
    except (OSError, ValueError, SyntaxError) as error:
        raise ProblemError(
            f"{name}: {path} cannot be read as a picture ({error}). Save it as one of "
            f"{', '.join(_FORMATS)}."
        ) from None


def reduced(grid: Tensor, keep_peaks: bool = False) -> Tensor:
    """The grid with at most `MAX_SIDE` cells a side, each the mean (or peak) of what it covers."""
    shape = (min(grid.shape[0], MAX_SIDE), min(grid.shape[1], MAX_SIDE))
    if shape == grid.shape:
        return grid
    if keep_peaks:
        return torch.nn.functional.adaptive_max_pool2d(grid[None], shape)[0]
    return torch.nn.functional.adaptive_avg_pool2d(grid[None], shape)[0]


def by_coordinates(grid: Tensor) -> Tensor:
    """Index a picture by [x, y], with y upwards."""
    return grid.flip(0).T.contiguous()
