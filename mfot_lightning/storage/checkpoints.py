"""The checkpoint format. Everything in it is plain data, so it loads with `weights_only=True`.

A saved solution is `{KEY: pack(solution)}`. A training checkpoint is Lightning's dictionary with
the same entry, which then also holds "training": the options and the state of the run.
"""

import io
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from mfot_lightning.errors import CheckpointError, ColumnOrderError, MFOTError, ProblemError, warn
from mfot_lightning.io.writing import write_bytes
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import memory
from mfot_lightning.problem import Problem
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.storage.building import from_plain
from mfot_lightning.storage.comparison import describe
from mfot_lightning.storage.saving import unsaved

KEY = "mfot"
FORMAT_VERSION = 1
_SECTIONS = {"method": str, "problem": dict, "policy": dict, "info": dict}
_TRAINING_SECTIONS = {"model": dict, "data": dict, "state": dict, "callbacks": list}
_FACTS = {
    "steps": int,
    "time_steps": int,
    "reason": str,
    "doubt": str,
    "history": dict,
    "legs": list,
}
_MOST_STEPS = 4096  # which bounds the work that a file can ask of the report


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


def pack(solution: ControlledProcess) -> dict[str, Any]:
    policy = solution.policy
    return {
        "format_version": FORMAT_VERSION,
        "method": solution.method,
        **describe(solution.problem),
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


def read(path: str | Path | IO[bytes]) -> dict[str, Any]:
    """Load a local checkpoint without running any code from it, and check its version."""
    if isinstance(path, str | os.PathLike) and not Path(path).is_file():
        raise CheckpointError(f"There is no file {path}. Give the path of a local .ckpt file.")
    try:
        source = Path(path).open("rb") if isinstance(path, str | os.PathLike) else nullcontext(path)  # noqa: SIM115
        with source as file, warnings.catch_warnings(action="ignore"):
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
    legs = {"legs": [_checked_info(dict(leg)) for leg in info["legs"]]} if "legs" in info else {}
    return info | capped | legs


def _without_names(data: Any) -> Any:
    """A problem's plain data, with no names for the coordinates of its `Samples`."""
    if isinstance(data, list):
        return list(map(_without_names, data))
    if not isinstance(data, dict):
        return data
    kept = data.keys() - {"names"} if "points" in data else data
    return {key: _without_names(data[key]) for key in data if key in kept}


def problem_of(entry: Mapping[str, Any], trust: bool) -> Problem:
    with restoring():
        try:
            return from_plain(entry["problem"], trust=trust)
        except ColumnOrderError as error:  # which the release that wrote it did not see
            warn(f"This was solved with its columns paired in order, which is now refused: {error}")
            return from_plain(_without_names(entry["problem"]), trust=trust)


def unpack(entry: Mapping[str, Any], problem: Problem) -> tuple[Policy, str, dict[str, Any]]:
    """The policy, the method and the facts of a solution. The policy's class must be imported."""
    with restoring():
        saved = entry["policy"]
        for each in (saved, *saved["options"].get("legs", ())):
            require_room_for_weights(each["options"])
            if each["kind"] not in Policy.kinds:
                raise CheckpointError(
                    f"The checkpoint's control is of the kind {each['kind']!r:.80}, which no "
                    "imported class has. Import the module that defines it, or upgrade "
                    "mfot-lightning."
                )
        policy = Policy.kinds[saved["kind"]](problem, **saved["options"])
        policy.load_state_dict(saved["state"], assign=True)  # which keeps the saved precision
        return policy, entry["method"], _checked_info(entry["info"])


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


def save(solution: ControlledProcess, path: str | Path) -> None:
    entry = pack(solution)
    write({KEY: entry}, path)
    if note := left_out(entry, path):
        warn(note)
