"""Read points from an AnnData: from `X`, a layer, an array of `obsm`, or columns of `obs`."""

from pathlib import Path
from typing import Any

import numpy as np

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import files, frames
from mfot_lightning.io.request import (
    Request,
    Table,
    as_list,
)


def is_annotated(value: Any) -> bool:
    return frames.fields(value) is None and hasattr(value, "obs") and hasattr(value, "obsm")


def _embedding(data: Any, key: str) -> tuple[Any, list[str]]:
    values = data.obsm[key]
    if (names := frames.fields(values)) is not None:
        return np.asarray(values), list(map(str, names))
    values = values if values.ndim > 1 else values[:, None]
    return values, [f"{key}_{i}" for i in range(values.shape[1])]


def _matrix(data: Any, request: Request, source: str) -> tuple[Any, list[str]]:
    """The matrix that `key` names; or the one with the columns that are asked for; or else X."""
    layers, key = getattr(data, "layers", {}), request.key
    arrays, genes = list(data.obsm), list(map(str, data.var_names))
    if key is None and (asked := _asked(request)) and not asked <= set(genes):
        key = next((name for name in arrays if asked <= set(_embedding(data, name)[1])), None)
    if key in arrays:
        return _embedding(data, key)
    if key not in (None, "X", *layers):
        known = [*arrays, *filter(None, layers), "X"]
        raise ProblemError(f"{source} has no {key!r}.{suggestion(key, known)} It has {known}.")
    values = data.X if key in (None, "X") else layers[key]
    if values is None or not genes or (len(genes) > checks.MAX_DIM and not _asked(request)):
        raise ProblemError(
            f"{source} has {0 if values is None else len(genes):,} columns in X, and the limits "
            f"are 1 and {checks.MAX_DIM:,}. Choose some with columns=[...], or one of the arrays "
            f"{arrays} of obsm with key=."
        )
    return values, genes


def _asked(request: Request) -> set[Any]:
    return set(request.names or () if request.columns is None else as_list(request.columns))


def from_annotated(data: Any, request: Request, source: str, is_file: bool = False) -> Table:
    """The weights, the times, the labels and the columns of `where` are those of `obs`."""
    request.allow(source, "key")
    obs, asked = frames.as_frame(data.obs), _asked(request)
    if request.key is None and asked and asked <= set(obs.columns) - set(data.var_names):
        return frames.from_frame(obs, request, f"{source}'s obs", is_file)
    values, names = _matrix(data, request, source)
    return frames.from_parts(values, names, obs, request, source, f"{source}'s obs", is_file)


def read(path: Path, request: Request) -> Table:
    """X stays on the disk unless it is asked for."""
    with files.reading_with(path, "anndata", "anndata", "an AnnData") as anndata:
        data = anndata.read_h5ad(path, backed="r")
    try:
        return from_annotated(data, request, str(path), is_file=True)
    finally:
        data.file.close()
