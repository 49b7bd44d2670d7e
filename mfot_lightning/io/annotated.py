"""Read points from an AnnData: from `X`, a layer, an array of `obsm`, or columns of `obs`."""

import shutil
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import files, frames
from mfot_lightning.io.request import Request, Table, as_list

#: Where scanpy keeps the principal components.
COMPONENTS = "X_pca"


def is_annotated(value: Any) -> bool:
    return frames.fields(value) is None and hasattr(value, "obs") and hasattr(value, "obsm")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_stored(path: Path) -> bool:
    """Whether it is an .h5ad file, or an AnnData's zarr store."""
    if path.is_dir():
        return is_zarr(path) and (path / "obs").is_dir()
    return files.magic(path).startswith(b"\x89HDF")


def _embedding(data: Any, key: str) -> tuple[Any, list[str]]:
    values = data.obsm[key]
    if (names := frames.fields(values)) is not None:
        return np.asarray(values), list(map(str, names))
    values = values if len(values.shape) > 1 else np.asarray(values)[:, None]
    return values, [f"{key}_{i}" for i in range(values.shape[1])]


def matrix(data: Any, key: str | None, source: str) -> tuple[Any, list[str]]:
    """X, a layer or an array of `obsm`, perhaps sparse or on a disk; and its columns' names."""
    layers, arrays = getattr(data, "layers", {}), list(data.obsm)
    if key is not None and key in arrays:
        return _embedding(data, key)
    if key not in (None, "X", *layers):
        known = [*arrays, *filter(None, layers), "X"]
        raise ProblemError(f"{source} has no {key!r}.{suggestion(key, known)} It has {known}.")
    values = data.X if key in (None, "X") else layers[key]
    if values is None or not len(data.var_names):
        raise _too_wide(source, 0, arrays)
    return values, list(map(str, data.var_names))


def _too_wide(source: str, width: int, arrays: list[str]) -> ProblemError:
    return ProblemError(
        f"{source} has {width:,} columns in X, and the limits are 1 and {checks.MAX_DIM:,}. Choose "
        f"some with columns=[...], or one of the arrays {arrays} of obsm with key=."
    )


def _coordinates(data: Any, request: Request, source: str) -> tuple[Any, list[str]]:
    """The matrix that `key` names; or the one with the columns that are asked for; or else X."""
    key, asked = request.key, _asked(request)
    if key is None and asked and not asked <= set(map(str, data.var_names)):
        key = next((name for name in data.obsm if asked <= set(_embedding(data, name)[1])), None)
    values, names = matrix(data, key, source)
    if key in data.obsm:
        return values[:], names  # at once, since single rows are slow to read from a disk
    if len(names) > checks.MAX_DIM and not asked:
        raise _too_wide(source, len(names), list(data.obsm))
    return values, names


def _asked(request: Request) -> set[Any]:
    return set(request.names or () if request.columns is None else as_list(request.columns))


def usual_key(data: Any) -> str | None:
    """That of the principal components, unless X is no wider than they are."""
    if files.is_path(data):
        with opened(data) as file:
            return usual_key(file)
    has_own = COMPONENTS in data.obsm
    is_wide = has_own and (data.X is None or len(data.var_names) > data.obsm[COMPONENTS].shape[1])
    return COMPONENTS if is_wide else None


def from_annotated(data: Any, request: Request, source: str, is_file: bool = False) -> Table:
    """The weights, the times, the labels and the columns of `where` are those of `obs`."""
    request.allow(source, "key")
    obs, asked = frames.as_frame(data.obs), _asked(request)
    if request.key is None and asked and asked <= set(obs.columns) - set(data.var_names):
        return frames.from_frame(obs, request, f"{source}'s obs", is_file)
    values, names = _coordinates(data, request, source)
    return frames.from_parts(values, names, obs, request, source, f"{source}'s obs", is_file)


class _Lazily(Mapping[str, Any]):
    def __init__(self, group: Any, read: Callable[[Any], Any]) -> None:
        self.group, self.read = group, read

    def __getitem__(self, key: str) -> Any:
        return self.read(self.group[key])

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and key in list(self.group)

    def __iter__(self) -> Iterator[str]:
        return iter(self.group)

    def __len__(self) -> int:
        return len(self.group)


class _OnDisk:
    """An open .h5ad file, of which only what is used is read. `backed` would read every layer."""

    def __init__(self, path: Path, file: Any, library: Any) -> None:
        self.path, self.file, self.library = path, file, library
        self.obs, genes = (library.read_elem(file[name]) for name in ("obs", "var"))
        arrays, self.layers = (_Lazily(file.get(k, {}), self._array) for k in ("obsm", "layers"))
        self.var_names, self.obsm = genes.index, ChainMap[str, Any]({}, arrays)  # type: ignore[arg-type]

    def _array(self, stored: Any) -> Any:
        if hasattr(stored, "shape"):
            return stored
        with _reading(self.path):
            is_sparse = stored.attrs.get("encoding-type") in ("csr_matrix", "csc_matrix")
            return (self.library.sparse_dataset if is_sparse else self.library.read_elem)(stored)

    @cached_property
    def X(self) -> Any:
        return self._array(self.file["X"]) if "X" in self.file else None

    def write_h5ad(self, path: Path) -> None:
        """A copy of the file, with its `obs` as that is now, and with what `obsm` has gained."""
        shutil.copyfile(self.path, path)
        with type(self.file)(path, "r+") as copy:
            self.library.write_elem(copy, "obs", self.obs)
            if "obsm" not in copy:
                self.library.write_elem(copy, "obsm", {})
            for name, table in self.obsm.maps[0].items():
                self.library.write_elem(copy["obsm"], name, table)


def _reading(path: Path) -> Any:
    return files.reading_with(path, "anndata", "anndata", "an AnnData")


@contextmanager
def opened(given: str | Path) -> Iterator[Any]:
    """What an .h5ad file or a zarr store holds, as far as this module uses an AnnData."""
    if (path := files.existing(given, whole=False, or_folder=True)).is_dir():
        with _reading(path) as anndata:
            data = anndata.read_zarr(path)
        yield data
        return
    with _reading(path) as anndata:
        import h5py  # which anndata brings

        file = h5py.File(path)
    with file:
        with _reading(path):
            is_recent = file.attrs.get("encoding-type") == "anndata"
            data = _OnDisk(path, file, anndata.io) if is_recent else anndata.read_h5ad(path)
        yield data


def read(path: Path, request: Request) -> Table:
    with opened(path) as data:
        return from_annotated(data, request, str(path), is_file=True)
