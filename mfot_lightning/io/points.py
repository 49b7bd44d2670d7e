"""Read a table of points, whatever its format."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import (
    annotated,
    array_tables,
    files,
    frames,
    parquet,
    rows,
    text_tables,
    workbooks,
)
from mfot_lightning.io.request import Request, Table, flat_name, is_column

#: The endings by which a config's text is taken for a file of points, and not for code.
SUFFIXES = (
    ".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz", ".npy", ".npz", ".xls", ".xlsx", ".xlsm",
    ".ods", ".parquet", ".pq", ".h5ad", ".zarr",
)  # fmt: skip
_PARQUET = b"PAR1\x15"  # PAR1 alone may be a gene, at the head of a text table


def located(given: Any) -> Path:
    """A table's file, or its folder."""
    return files.existing(given, whole=False, or_folder=True)


def _read_folder(path: Path, request: Request) -> Table:
    if annotated.is_zarr(path):
        return array_tables.read_zarr(path, request)
    parts = (each for each in path.rglob("[!._]*") if each.is_file())
    if (first := next(parts, None)) is None or not files.magic(first).startswith(_PARQUET):
        raise ProblemError(
            f"{path} is not a regular file, nor a folder of only Parquet files, nor a zarr store; "
            "give the path of a file."
        )
    return parquet.read(path, request)


def _read_file(path: Path, request: Request) -> Table:
    if annotated.is_stored(path):
        return annotated.read(path, request)
    if path.is_dir():
        return _read_folder(path, request)
    files.check_size(path, path.stat().st_size)
    if kind := workbooks.format_of(path, magic := files.magic(path)):
        return workbooks.read(path, kind, request)
    if magic.startswith(b"PK\x03\x04"):
        return array_tables.read_npz(path, request)
    if magic == b"\x93NUMPY":
        return array_tables.read_npy(path, request)
    if magic.startswith(_PARQUET):
        return parquet.read(path, request)
    if path.suffix.lower() in (".npy", ".npz"):
        raise ProblemError(
            f"{path} is not in NumPy's format, and pickles are never loaded. Save it with "
            "numpy.save or numpy.savez, or give a text table the ending .csv."
        )
    return text_tables.read(path, request)


def is_table(value: Any) -> bool:
    """Whether it may have names and labels, as an array has not."""
    return files.is_path(value) or frames.fields(value) is not None or annotated.is_annotated(value)


def read_table(data: Any, request: Request, name: str = "The table") -> Table:
    """From a file, a data frame, an AnnData or an array. Errors call what is no file `name`."""
    if isinstance(data, Table):
        return data
    if files.is_path(data):
        return replace(_read_file(path := located(data), request), file=path.name)
    if annotated.is_annotated(data):
        return annotated.from_annotated(data, request, "The AnnData")
    request.allow("an array or a data frame")
    return frames.from_array(data, request, name)


def read_points(
    path: str | Path,
    columns: Any = None,
    *,
    where: Any = None,
    key: str | None = None,
    header: bool | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """The rows of a table, in order, as float64 points (n, d).

    The options for text are detected. Where a file is ambiguous, the error says which to give.

    Args:
        path: a text table, which may be compressed, or a workbook; or NumPy, Parquet, zarr or
            AnnData data.
        columns: the coordinates, by name or by position counting from 0; by default all but an
            unnamed index and columns of words. In an .npz file, they may be the names of arrays.
        where: the value, or the list of values, that a row must have in each of these columns.
        key: the array of an .npz file, the sheet of a workbook, or an AnnData's layer or array of
            `obsm`.
        header: whether there is a header, or its row's number counting from 1.
        delimiter: the character between cells; " " stands for any run of blanks.
        decimal: the decimal mark, "." or ",".
        encoding: the text's encoding.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "days.csv")
        ...     _ = path.write_text("day;x\\n0;0,5\\n2;1,5\\n2;2,5\\n")
        ...     read_points(path, where={"day": 2}).tolist()
        [[1.5], [2.5]]
    """
    request = Request(columns, None, where, None, key, header, delimiter, decimal, encoding)
    return _read_file(located(path), request).points


def for_each_row(table: Table, values: Any, name: str) -> Any:
    """The values as an array in the order of the table's rows."""
    values = rows.matched(values, table.index, name)
    values = getattr(values, "array", values)  # a Series' values, which keep their type
    if not hasattr(values, "factorize"):
        values = np.ravel(values.detach().cpu() if isinstance(values, Tensor) else values)
    if len(values) != len(table.points):
        raise ProblemError(
            f"There are {len(table.points):,} rows and {len(values):,} {name}; give one for each."
        )
    return values


def column_in(data: Any, given: Any) -> Any:
    """The name or the position that `given` is, or None if it holds a value for each row."""
    is_key = isinstance(given, tuple) and getattr(getattr(data, "columns", 0), "nlevels", 1) > 1
    return flat_name(given) if is_key else given if is_column(given) else None


def read_with_times(data: Any, time: Any, weights: Any = None, **options: Any) -> Table:
    """`time` and `weights` are columns, or values for each row."""
    import pandas as pd  # which is slow to load

    request = Request(time=column_in(data, time), weights=column_in(data, weights), **options)
    table = read_table(data, request, "The table of snapshots")
    if table.times is None:
        table = replace(table, times=pd.Series(for_each_row(table, time, "times")))
    if weights is not None and table.weights is None:
        own = checks.column(np.asarray(for_each_row(table, weights, "weights")), "weights")
        table = replace(table, weights=own)
    return table


def is_annotated(data: Any) -> bool:
    """Whether it is an AnnData or the path of one; or several of those, by their times."""
    if isinstance(data, Mapping):
        return all(map(is_annotated, data.values()))
    return (
        annotated.is_stored(located(data)) if files.is_path(data) else annotated.is_annotated(data)
    )
