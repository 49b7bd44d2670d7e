"""Read points from NumPy's files and zarr's arrays. Nothing is unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import files, frames
from mfot_lightning.io.request import (
    Request,
    Table,
    as_list,
)

_DAMAGE = (ValueError, EOFError, OSError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error)


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except _DAMAGE as error:
        raise ProblemError(f"{source} is damaged or cut short ({error}); save it again.") from None


def _load(file: IO[bytes], source: str, kinds: str = "biuf") -> np.ndarray:
    """An array in the .npy format, which is refused from its header if it is too large."""
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ProblemError(
            f"{source} holds pickled Python objects, which are never loaded. Save plain numbers, "
            "with numpy.save(path, numpy.asarray(points, dtype=float))."
        )
    if dtype.names is None and dtype.kind not in kinds:
        raise ProblemError(f"{source} holds values of type {dtype}; save real numbers.")
    width = math.prod(shape[1:]) * math.ceil(dtype.itemsize / 8)
    checks.size(shape[0] if shape else 1, width, source)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npy(path: Path, request: Request) -> Table:
    request.allow(source := str(path))
    with _reading(source), path.open("rb") as file:
        return frames.from_array(_load(file, source), request, source, is_file=True)


def read_zarr(path: Path, request: Request) -> Table:
    request.allow(source := str(path), "key")
    with files.reading_with(path, "zarr", "anndata", "a zarr store") as zarr:
        stored = zarr.open(source, mode="r")
        if not hasattr(stored, "shape"):
            keys = sorted(stored.array_keys())
            if (
                key := keys[0] if len(keys) == 1 and request.key is None else request.key
            ) not in keys:
                raise ProblemError(f"{source} holds the arrays {keys}. Choose one with key=.")
            stored = stored[key]
        if stored.dtype.kind not in "biuf":  # for which zarr might unpickle
            raise ProblemError(f"{source} holds values of type {stored.dtype}; save real numbers.")
        checks.size(stored.shape[0], math.prod(stored.shape[1:]), source)
        values = stored[...]
    return frames.from_array(values, request, source, is_file=True)


def _read_archive(archive: zipfile.ZipFile, request: Request) -> Table:
    source, key = str(archive.filename), request.key
    keys = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not keys:
        raise ProblemError(
            f"{source} is an archive without NumPy arrays. Unpack a table, save a spreadsheet as "
            ".xlsx or CSV, and save a tensor with numpy.save."
        )

    def load(name: Any, kinds: str = "biuf") -> np.ndarray:
        if name not in keys:
            raise ProblemError(
                f"{source} has no array {name!r}.{suggestion(name, keys)} It holds {keys}."
            )
        with archive.open(f"{name}.npy") as file:
            return _load(file, f"{source}, array {name!r},", kinds)

    def flat(names: list[str]) -> Any:
        each = {name: np.atleast_1d(load(name, "biufU").squeeze()) for name in names}
        if len(set(map(len, each.values()))) > 1:
            raise ProblemError(f"{source}: the arrays {names} differ in length; make them equal.")
        return frames.of_columns(each)

    where = request.where if isinstance(request.where, Mapping) else ()
    asked = (request.weights, request.time, *where)
    apart = [name for name in asked if isinstance(name, str) and (name in keys or len(keys) > 1)]
    names = [*(request.names or ())] if request.columns is None else as_list(request.columns)
    if key is None and names and all(name in keys for name in names):
        return frames.from_frame(flat(names + apart), request, source, is_file=True)
    rest = [name for name in keys if name not in apart]
    if key is None and len(rest) != 1:
        raise ProblemError(
            f"{source} holds the arrays {keys}. Choose the points with key=, or one array for "
            "each coordinate with columns=[...]."
        )
    key = rest[0] if key is None else key
    values, place = load(key), f"{source}, array {key!r},"
    if not apart:
        return frames.from_array(values, request, place, is_file=True)
    return frames.from_parts(values, None, flat(apart), request, place, source, is_file=True)


def read_npz(path: Path, request: Request) -> Table:
    request.allow(str(path), "key")
    with _reading(str(path)), zipfile.ZipFile(path) as archive:
        return _read_archive(archive, request)
