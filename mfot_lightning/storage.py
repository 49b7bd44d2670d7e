"""The checkpoint format. Everything in it is plain data, so it loads with `weights_only=True`.

A saved solution is `{KEY: pack(solution)}`. A training checkpoint is Lightning's dictionary with
the same entry, which then also holds "training": the options and the state of the run.
"""

import io
import os
import uuid
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from mfot_lightning.errors import CheckpointError, MFOTError, ProblemError
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import memory
from mfot_lightning.problem import Problem
from mfot_lightning.problem.plain import from_plain, to_plain, unsaved
from mfot_lightning.reference import POLICIES
from mfot_lightning.solution import Solution

KEY = "mfot"
FORMAT_VERSION = 1
_SECTIONS = {"method": str, "problem": dict, "policy": dict, "info": dict}
_TRAINING_SECTIONS = {"model": dict, "data": dict, "state": dict, "callbacks": list}
_FACTS = {"steps": int, "time_steps": int, "reason": str, "doubt": str, "history": dict}
_MOST_STEPS = 4096  # which bounds the work that a file can ask of the report
_CLASSES: tuple[Any, ...] = (ControlNetwork, FieldNetworks, *POLICIES)
_POLICIES = {cls.kind: cls for cls in _CLASSES}


def plain_option(value: Any, name: str) -> Any:
    """A method's option as a Python scalar, which is all that a checkpoint can hold safely."""
    if isinstance(value, np.generic) or (isinstance(value, torch.Tensor) and value.ndim == 0):
        value = value.item()
    if not isinstance(value, bool | int | float | str | None):
        raise ProblemError(f"The option {name} must be a number or a string; got {value!r:.80}.")
    return value


def require_room_for_weights(options: Mapping[str, Any]) -> None:
    """Refuse networks that would exhaust the memory while they are being built."""
    width, depth = options.get("width"), options.get("depth")
    if isinstance(width, int) and isinstance(depth, int) and width > 0:
        job = f"{depth} layers of width {width}"
        memory.require(64 * width**2 * (depth - 1), job, "a smaller width or depth")


def pack(solution: Solution) -> dict[str, Any]:
    policy = solution.policy
    return {
        "format_version": FORMAT_VERSION,
        "method": solution.method,
        "problem": to_plain(solution.problem),
        "policy": {
            "kind": policy.kind,
            "options": policy.options,
            "state": dict(policy.state_dict()),
        },
        "info": solution.info,
    }


def _require_sections(data: Any, sections: Mapping[str, type], source: str) -> None:
    for name, kind in sections.items():
        if not (isinstance(data, dict) and isinstance(data.get(name), kind)):
            raise CheckpointError(f'{source} is damaged: it lacks "{name}". Use another one.')


def entry_of(checkpoint: Any, source: str = "The checkpoint") -> dict[str, Any]:
    """This package's entry of a loaded checkpoint, if this release can read it."""
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format_version"), int):
        raise CheckpointError(
            f"{source} was not written by mfot-lightning. Give a file from `mfot fit` or "
            "`Solution.save`."
        )
    if entry["format_version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"{source} has format version {entry['format_version']}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade mfot-lightning."
        )
    _require_sections(entry, _SECTIONS, source)
    return entry


def training_of(checkpoint: Any, method: str | None = None) -> dict[str, Any]:
    """The options ("model", "data", "callbacks") and the "state" of a checkpoint's run."""
    entry = entry_of(checkpoint)
    if "training" not in entry:
        raise CheckpointError(
            "This file holds a solution but no training state, so it cannot be resumed. Resume "
            "from checkpoints/last.ckpt in a run's folder."
        )
    if method not in (None, entry["method"]):
        raise CheckpointError(
            f'The checkpoint is from the "{entry["method"]}" method, not "{method}". Resume with '
            "the same method, or start a new run."
        )
    _require_sections(entry["training"], _TRAINING_SECTIONS, "The checkpoint")
    return entry["training"]


def same_data(one: Any, other: Any) -> bool:
    """Whether two problems' plain forms agree, wherever their code lives now."""
    if any(isinstance(each, dict) and set(each) == {"unsaved"} for each in (one, other)):
        return True
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same_data(one[k], other[k]) for k in one)
    if isinstance(one, str) and isinstance(other, str):
        return one.partition("@")[0] == other.partition("@")[0]
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(same_data, one, other))
    one, other = (each.numpy() if torch.is_tensor(each) else each for each in (one, other))
    return np.array_equal(one, other)


def read(path: str | Path) -> dict[str, Any]:
    """Load a local checkpoint without running any code from it, and check its version."""
    if not Path(path).is_file():
        raise CheckpointError(f"There is no file {path}. Give the path of a local .ckpt file.")
    try:
        with Path(path).open("rb") as file, warnings.catch_warnings(action="ignore"):
            if zipfile.ZipFile(file).testzip():  # torch.load does not look at the checksums
                raise zipfile.BadZipFile
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise CheckpointError(f"You may not read {path}. Change its permissions.") from None
    except Exception as error:
        raise CheckpointError(
            f"{path} is cut short, damaged, or not a checkpoint of mfot-lightning "
            f"({type(error).__name__}). Copy it again, or use another checkpoint."
        ) from None
    entry_of(checkpoint, str(path))
    return checkpoint


@contextmanager
def restoring() -> Iterator[None]:
    """Blame the checkpoint for whatever goes wrong while objects are rebuilt from it."""
    try:
        yield
    except CheckpointError:
        raise
    except (MFOTError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise CheckpointError(
            f"The checkpoint is damaged or does not fit its problem ({error!s:.400}). Use another "
            "checkpoint, or pass the problem that it was trained on as problem=."
        ) from error


def _checked_info(info: dict[str, Any]) -> dict[str, Any]:
    """The facts of a run, with those that the report relies on fit for it."""
    for name, kind in _FACTS.items():
        if name in info and not isinstance(info[name], kind):
            raise TypeError(f"its {name} is {info[name]!r:.40}")
    capped = {"time_steps": min(info["time_steps"], _MOST_STEPS)} if "time_steps" in info else {}
    return info | capped


def unpack(entry: Mapping[str, Any], trust: bool, problem: Problem | None = None) -> Solution:
    with restoring():
        problem = from_plain(entry["problem"], trust=trust) if problem is None else problem
        saved = entry["policy"]
        require_room_for_weights(saved["options"])
        policy = _POLICIES[saved["kind"]](problem, **saved["options"])
        policy.load_state_dict(saved["state"], assign=True)  # which keeps the saved precision
        return Solution(problem, policy, entry["method"], _checked_info(entry["info"]))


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
        raise CheckpointError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. Any earlier "
            "file there is unchanged. Free some space, or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_bytes(path: str | Path, content: bytes) -> None:
    write_atomically(path, lambda file: file.write(content))


def write(checkpoint: Mapping[str, Any], path: str | Path) -> None:
    buffer = io.BytesIO()  # torch.save would hide the system's reason for a failed write
    torch.save(checkpoint, buffer)
    write_bytes(path, buffer.getvalue())


def left_out(entry: Mapping[str, Any], path: str | Path) -> str | None:
    """What to tell the user if the file cannot hold the whole problem."""
    if not (missing := unsaved(entry["problem"])):
        return None
    return (
        f"{path} holds the control, but not {', '.join(missing)}, which no module exports by "
        "name. Open it with mfot.load(path, problem=...), or move that code into a module."
    )


def save(solution: Solution, path: str | Path) -> None:
    entry = pack(solution)
    write({KEY: entry}, path)
    if note := left_out(entry, path):
        warnings.warn(note, stacklevel=3)
