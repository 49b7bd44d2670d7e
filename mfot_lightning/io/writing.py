"""Write a file whole, or not at all."""

import errno
import os
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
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


def make_folder(folder: Path, exclusive: bool = False) -> bool:
    """Whether the folder is now there, and is new if it has to be. It can be written to."""
    action = "make"
    try:
        folder.mkdir(parents=True, exist_ok=not exclusive)
        action = "write to"
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if exclusive and isinstance(error, FileExistsError) and folder.exists():
            return False
        raise CheckpointError(
            f"Cannot {action} the folder {folder}: {error.strerror}. {_remedy(error)}"
        ) from error
    return True


def write_atomically(path: str | Path, write: Callable[[IO[bytes]], Any]) -> None:
    """Write beside `path` and then rename, so a crash or a full disk leaves the old file whole."""
    path = Path(path)
    scratch = path.parent / f".{path.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch.open("wb") as file:
            write(file)
            file.flush()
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


def write_bytes(path: str | Path, content: bytes) -> None:
    write_atomically(path, lambda file: file.write(content))
