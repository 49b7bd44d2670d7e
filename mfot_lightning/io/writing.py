"""Write a file whole, or not at all."""

import errno
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mfot_lightning.errors import CheckpointError
from mfot_lightning.numerics import memory


def _remedy(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.EACCES, errno.EPERM, errno.EROFS):
        return "You have no permission to write there. Change that, or choose another place."
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None):  # PyTorch gives no code
        return "Free some space, or choose another place."
    return "Choose another place."


def _scratch_for(path: Path) -> Path:
    return path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.partial"


def make_folder(folder: Path, exclusive: bool = False) -> bool:
    """Whether the folder is now there, and is new if it has to be. It can be written to."""
    action = "make"
    try:
        folder.mkdir(parents=True, exist_ok=not exclusive)
        action = "write to"
        # On Windows, `tempfile` would try name after name where it has no permission.
        (probe := _scratch_for(folder / "probe")).touch()
        probe.unlink()
    except OSError as error:
        if exclusive and isinstance(error, FileExistsError) and folder.exists():
            return False
        raise CheckpointError(
            f"Cannot {action} the folder {folder}: {error.strerror}. {_remedy(error)}"
        ) from error
    return True


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A file to write beside `path`. It is then renamed, so a crash leaves the old one whole."""
    scratch = _scratch_for(path := Path(path))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except (OSError, RuntimeError) as error:
        if memory.has_run_out(error):
            raise
        raise CheckpointError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. Any earlier "
            f"file there is unchanged. {_remedy(error)}"
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_atomically(path: str | Path, write: Callable[[IO[bytes]], Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        write(file)


def write_bytes(path: str | Path, content: bytes) -> None:
    write_atomically(path, lambda file: file.write(content))
