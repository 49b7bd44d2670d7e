"""Which files in a run's folder the run wrote. It replaces no other."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path

from mfot_lightning.io import writing
from mfot_lightning.io.console import notify

#: Holds a digest of each file that was written, so one that is edited becomes the user's.
LEDGER = ".mfot-files.json"
#: A folder with one of these and no ledger is a run of an earlier release, which wrote the others.
_OF_A_RUN = ("solution.ckpt", "checkpoints/last.ckpt")
_EARLIER = ("config.yaml", "resumed.yaml", "report.json", "figures/*")


def _digest(path: Path) -> str | None:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _ledger(folder: Path) -> dict[str, str | None]:
    """One that is damaged vouches for no file."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / LEDGER).read_bytes()))
    if (folder / LEDGER).exists() or not any((folder / name).exists() for name in _OF_A_RUN):
        return {}
    found = (path for pattern in _EARLIER for path in folder.glob(pattern))
    return {path.relative_to(folder).as_posix(): _digest(path) for path in found}


def _record(folder: Path, ledger: dict[str, str | None]) -> None:
    writing.write_bytes(folder / LEDGER, json.dumps(ledger, indent=0).encode())


def claim(folder: Path) -> None:
    """Begin a run here, before its first checkpoint, so that what is there stays the user's."""
    _record(folder, _ledger(folder))


def place(folder: Path, name: str) -> Path:
    """folder/NAME; or with _2, _3 and so on, while that is a file which the run did not write."""
    ledger, first = _ledger(folder), folder / name

    def is_free(path: Path) -> bool:
        own = ledger.get(path.relative_to(folder).as_posix())
        return not (path.exists() or path.is_symlink()) or (bool(own) and own == _digest(path))

    paths = (first.with_stem(f"{first.stem}_{k}") if k > 1 else first for k in count(1))
    return next(filter(is_free, paths))


def write(folder: Path, name: str, fill: Callable[[Path], object]) -> Path:
    """Have `fill` write a scratch file, and move it to the `place` of this name."""
    path = place(folder, name)
    with writing.replacing(path) as scratch:
        fill(scratch)
    _record(folder, _ledger(folder) | {path.relative_to(folder).as_posix(): _digest(path)})
    if path != folder / name:
        notify(f"{folder / name} is not as this run wrote it, so it is kept. See {path.name}.")
    return path


def write_bytes(folder: Path, name: str, content: bytes) -> Path:
    return write(folder, name, lambda scratch: scratch.write_bytes(content))
