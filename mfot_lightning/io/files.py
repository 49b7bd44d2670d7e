"""Finding the files that users name, and the optional libraries that read them."""

import importlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfot_lightning.errors import ProblemError, suggestion

MAX_BYTES = 4_000_000_000
#: How WKT and GeoJSON begin, which may stand where the name of their file could.
_GEOMETRY = re.compile(
    r"\s*(\{|(SRID=\d+;)?(MULTI|GEOMETRYCOL|POLYGON|LINE|POINT)[A-Z\s]*(\(|EMPTY)[^/\\]*$)",
    re.IGNORECASE,
)
_SUFFIX = re.compile(r"\.[A-Za-z]\w*$")


def is_path(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_SUFFIX.search(value)) or not _GEOMETRY.match(value)
    return isinstance(value, os.PathLike)


def existing(value: Any, whole: bool = True, or_folder: bool = False) -> Path:
    """The path of a regular file that can be read, and is not empty.

    One that is to be read `whole` must be within the limit.
    """
    if not is_path(value):
        raise ProblemError(f"Expected a file's path; got {value!r:.80}.")
    path = Path(os.path.expanduser(value))  # noqa: PTH111 (Path.expanduser raises on "~$a.csv")
    try:
        if not path.exists():
            beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            raise ProblemError(
                f"There is no file {path.absolute()}.{suggestion(path.name, beside)} "
                "A path in a config is relative to that config."
            )
        if or_folder and path.is_dir():
            return path
        if not path.is_file():
            raise ProblemError(f"{path} is not a regular file; give the path of a file.")
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
    except OSError as error:
        raise ProblemError(f"{path} cannot be read: {error.strerror}.") from None
    if size == 0:
        raise ProblemError(f"{path} is empty; save it again.")
    check_size(path, size * whole)
    return path


def magic(path: Path) -> bytes:
    """The first bytes of a file, which tell its format."""
    with path.open("rb") as file:
        return file.read(6)


def check_size(path: Path, size: int) -> None:
    """Refuse a file that holds, or unpacks to, so many bytes."""
    if size > MAX_BYTES:
        raise ProblemError(
            f"{path} holds {size / 1e9:,.1f} GB or more, and the limit is {MAX_BYTES / 1e9:g} GB. "
            "Save a random subset of its rows."
        )


def encoding_of(head: bytes) -> str:
    """The encoding of a text that begins with these bytes.

    Legacy code pages cannot be told apart. They agree on digits, so they differ in names only.
    """
    if head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return "utf-32"
    if head.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if abs(even - odd) > len(head[:200]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        head.decode("utf-8")
    except UnicodeDecodeError as error:
        if error.reason != "unexpected end of data" and not head.startswith(b"\xef\xbb\xbf"):
            return "cp1252"
    return "utf-8-sig"


@contextmanager
def reading_with(
    path: Path, module: str, extra: str, kind: str, package: str = ""
) -> Iterator[Any]:
    """The module that reads this `kind` of file. Whatever it raises becomes a `ProblemError`."""
    try:
        library = importlib.import_module(module)
    except ImportError as error:
        raise ProblemError(
            f"{path} is {kind}, which takes the extra mfot-lightning[{extra}] ({error}). Run pip "
            f'install {package or module.split(".")[0]}; or, in a clone, pip install ".[{extra}]".'
        ) from None
    try:
        with warnings.catch_warnings():  # of styles and old encodings, which change no number
            warnings.filterwarnings("ignore", module=f"{module.partition('.')[0]}|zarr")
            yield library
    except (ProblemError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own, and passes on those of others
        raise ProblemError(
            f"{path} cannot be read as {kind} ({type(error).__name__}: {error!s:.200}). It may be "
            "damaged or cut short; save it again."
        ) from None
