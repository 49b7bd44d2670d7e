"""Read a table of points, whatever its format."""

import zipfile
from collections.abc import Mapping
from contextlib import suppress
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
    cells,
    files,
    frames,
    rows,
    text_tables,
    workbooks,
)
from mfot_lightning.io.request import Request, Table, is_column

#: The endings by which a config's text is taken for a file of points, and not for code.
SUFFIXES = (
    ".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz", ".npy", ".npz", ".xls", ".xlsx", ".xlsm",
    ".parquet", ".pq", ".h5ad",
)  # fmt: skip
_HDF = b"\x89HDF"


def _read_parquet(path: Path, request: Request) -> Table:
    request.allow(source := str(path))
    with (
        files.reading_with(path, "pyarrow.parquet", "parquet", "a Parquet file") as parquet,
        parquet.ParquetFile(path) as file,
    ):
        checks.size(file.metadata.num_rows, min(file.metadata.num_columns, checks.MAX_DIM), source)
        frame = file.read().to_pandas()
    return frames.from_frame(frame, request, source, is_file=True)


def _is_workbook(path: Path) -> bool:
    with suppress(zipfile.BadZipFile, OSError, ValueError), zipfile.ZipFile(path) as archive:
        return workbooks.MARK in archive.namelist()
    return False


def _magic(path: Any) -> bytes:
    with files.existing(path, whole=False).open("rb") as file:
        return file.read(6)


def _read_file(given: Any, request: Request) -> Table:
    path, magic = files.existing(given, whole=False), _magic(given)
    if magic.startswith(_HDF):
        return annotated.read(path, request)
    files.check_size(path, path.stat().st_size)
    if magic.startswith(b"PK\x03\x04"):
        return (workbooks.read if _is_workbook(path) else array_tables.read_npz)(path, request)
    if magic == b"\x93NUMPY":
        return array_tables.read_npy(path, request)
    if magic.startswith(b"PAR1\x15"):  # PAR1 alone may be a gene, at the head of a text table
        return _read_parquet(path, request)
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
    if files.is_path(data):
        return _read_file(data, request)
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
        path: a text table, which may be compressed, or a NumPy, Excel, Parquet or AnnData file.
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
    return _read_file(path, request).points


def for_each_row(table: Table, values: Any, name: str) -> np.ndarray:
    """The values as an array in the order of the table's rows."""
    values = rows.matched(values, table.index, name)
    values = np.ravel(values.detach().cpu() if isinstance(values, Tensor) else values)
    if len(values) != len(table.points):
        raise ProblemError(
            f"There are {len(table.points):,} rows and {len(values):,} {name}; give one for each."
        )
    return values


def read_with_times(data: Any, time: Any, weights: Any = None, **options: Any) -> Table:
    """`time` and `weights` are columns, or values for each row."""
    named = {key: x for key, x in (("time", time), ("weights", weights)) if is_column(x)}
    table = read_table(data, Request(**named, **options), "The table of snapshots")
    if table.times is None:
        given = for_each_row(table, time, "times").astype(str)
        different, places = np.unique(given, return_inverse=True)
        table = replace(table, times=np.array([*map(cells.value, different)], dtype=object)[places])
    if weights is not None and table.weights is None:
        own = checks.column(for_each_row(table, weights, "weights"), "weights")
        table = replace(table, weights=own)
    return table


def is_annotated(data: Any) -> bool:
    """Whether it is an AnnData or the path of one; or several of those, by their times."""
    if isinstance(data, Mapping):
        return all(map(is_annotated, data.values()))
    return _magic(data).startswith(_HDF) if files.is_path(data) else annotated.is_annotated(data)
