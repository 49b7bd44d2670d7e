"""Read points from arrays, data frames, and NumPy's files. Nothing is unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import columns
from mfot_lightning.io.columns import Table

_DAMAGE = (ValueError, EOFError, OSError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error)


def from_array(values: Any, chosen: Any, weights: Any, source: str) -> Table:
    """Points from rows (n, d) or numbers (n,), or from a data frame or a structured array."""
    fields = getattr(values, "columns", getattr(getattr(values, "dtype", None), "names", None))
    if fields is None:
        values = checks.array(values, source)
        if values.ndim not in (1, 2):
            raise ProblemError(
                f"{source} must have shape (n, d), with one point in each row, or (n,) in one "
                f"dimension; got {tuple(values.shape)}."
            )
        values = values.reshape(len(values), -1)
    keys = range(values.shape[1]) if fields is None else list(fields)
    names = [str(key) for key in keys] if any(isinstance(key, str) for key in keys) else None
    where = (names, len(keys), source)
    heavy = None if weights is None else columns.position(weights, *where)
    everything = [i for i in range(len(keys)) if i != heavy]
    used = everything if chosen is None else columns.positions(chosen, *where)
    checks.size(len(values), len(used), source)

    def take(indices: list[int]) -> Tensor:
        if fields is None:
            return values if indices == list(keys) else values[:, indices]
        each = [checks.vector(values[keys[i]], f"{source}, column {keys[i]!r},") for i in indices]
        return torch.stack(each, 1)

    labels = columns.names_of(used, names, source)
    return Table(take(used), labels, None if heavy is None else take([heavy])[:, 0])


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except _DAMAGE as error:
        raise ProblemError(f"{source} is damaged or cut short ({error}); save it again.") from None


def _load(file: IO[bytes], source: str) -> np.ndarray:
    """An array in the .npy format, which is refused from its header if it is too large."""
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ProblemError(
            f"{source} holds pickled Python objects, which are never loaded. Save plain numbers, "
            "with numpy.save(path, numpy.asarray(points, dtype=float))."
        )
    if dtype.names is None and dtype.kind not in "biuf":
        raise ProblemError(f"{source} holds values of type {dtype}; save real numbers.")
    width = math.prod(shape[1:]) * math.ceil(dtype.itemsize / 8)
    checks.size(shape[0] if shape else 1, width, source)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npy(path: Path, chosen: Any, weights: Any) -> Table:
    with _reading(str(path)), path.open("rb") as file:
        return from_array(_load(file, str(path)), chosen, weights, str(path))


def _read_archive(archive: zipfile.ZipFile, chosen: Any, weights: Any, key: Any) -> Table:
    source = str(archive.filename)
    keys = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not keys:
        raise ProblemError(
            f"{source} is an archive without NumPy arrays. Save a spreadsheet as CSV, and a "
            "tensor with numpy.save."
        )

    def load(name: Any) -> np.ndarray:
        if name not in keys:
            raise ProblemError(
                f"{source} has no array {name!r}.{suggestion(name, keys)} It holds {keys}."
            )
        with archive.open(f"{name}.npy") as file:
            return _load(file, f"{source}, array {name!r},")

    apart = weights if isinstance(weights, str) and (weights in keys or len(keys) > 1) else None
    separate = None if apart is None else checks.vector(load(apart), f"{source}, array {apart!r},")
    names = [] if chosen is None else columns.as_list(chosen)
    rest = [name for name in keys if name != apart]
    if key is None and names and all(name in keys for name in names):
        each = [checks.vector(load(name), f"{source}, array {name!r},") for name in names]
        if len({len(column) for column in each}) > 1:
            raise ProblemError(f"{source}: the arrays {names} differ in length; make them equal.")
        table = Table(torch.stack(each, 1), tuple(names))
        if weights is not None and apart is None:
            raise ProblemError(f"{source}: weights must name one of its arrays, {keys}.")
    elif key is None and len(rest) != 1:
        raise ProblemError(
            f"{source} holds the arrays {keys}. Choose the points with key=, or one array for "
            "each coordinate with columns=[...]."
        )
    else:
        key = rest[0] if key is None else key
        column = weights if apart is None else None
        table = from_array(load(key), chosen, column, f"{source}, array {key!r},")
    return table if separate is None else replace(table, weights=separate)


def read_npz(path: Path, chosen: Any, weights: Any, key: Any) -> Table:
    with _reading(str(path)), zipfile.ZipFile(path) as archive:
        return _read_archive(archive, chosen, weights, key)
