"""Read a file of points, whatever its format."""

from pathlib import Path
from typing import Any

from torch import Tensor

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import array_tables, files, text_tables
from mfot_lightning.io.columns import Table


def refuse_options(options: dict[str, Any], source: str) -> None:
    """Refuse any of these options that was given, since it would have no effect on `source`."""
    for name, value in options.items():
        if value is not None:
            kind = "an .npz file" if name == "key" else "a text file"
            raise ProblemError(f"{name} applies to {kind}, and not to {source}; leave it out.")


def read_table(
    path: str | Path, columns: Any = None, weights: Any = None, key: Any = None, **text: Any
) -> Table:
    """Like `read_points`, with the coordinates' names and an optional column of weights."""
    path = files.existing(path)
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK\x03\x04"):
        refuse_options(text, str(path))
        return array_tables.read_npz(path, columns, weights, key)
    refuse_options({"key": key}, str(path))
    if magic == b"\x93NUMPY":
        refuse_options(text, str(path))
        return array_tables.read_npy(path, columns, weights)
    if path.suffix.lower() in (".npy", ".npz"):
        raise ProblemError(
            f"{path} is not in NumPy's format, and pickles are never loaded. Save it with "
            "numpy.save or numpy.savez, or give a text table the ending .csv."
        )
    return text_tables.read(path, columns, weights, **text)


def read_points(
    path: str | Path,
    columns: Any = None,
    *,
    key: str | None = None,
    header: bool | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tensor:
    """Every row of a .npy, .npz, CSV or TSV file, in order, as float64 points (n, d).

    The options for text are detected. Where a file is ambiguous, the error says which to give.

    Args:
        path: the file.
        columns: the coordinates, by name or by position counting from 0; by default all but an
            unnamed index and columns of words. In an .npz file, they may be the names of arrays.
        key: the array to read from an .npz file that holds several.
        header: whether there is a header, or its row's number counting from 1.
        delimiter: the character between cells; " " stands for any run of blanks.
        decimal: the decimal mark, "." or ",".
        encoding: the text's encoding.
    """
    text = {"header": header, "delimiter": delimiter, "decimal": decimal, "encoding": encoding}
    return read_table(path, columns, None, key, **text).points
