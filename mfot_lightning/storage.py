"""The checkpoint format. Everything in it is plain data, so it loads with `weights_only=True`.

A saved solution is `{KEY: pack(solution)}`. A training checkpoint is Lightning's dictionary with
the same entry, which then also holds "training": the options and the state of the run.
"""

import os
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from mfot_lightning.errors import CheckpointError, MFOTError, ProblemError
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.problem import Problem
from mfot_lightning.problem.plain import from_plain, to_plain
from mfot_lightning.reference import POLICIES
from mfot_lightning.solution import Solution

KEY = "mfot"
FORMAT_VERSION = 1
_POLICIES: dict[str, Any] = {cls.kind: cls for cls in (ControlNetwork, FieldNetworks, *POLICIES)}


def plain_option(value: Any, name: str) -> Any:
    """A method's option as a Python scalar, which is all that a checkpoint can hold safely."""
    if isinstance(value, np.generic) or (isinstance(value, torch.Tensor) and value.ndim == 0):
        value = value.item()
    if not isinstance(value, bool | int | float | str | None):
        raise ProblemError(f"The option {name} must be a number or a string; got {value!r:.80}.")
    return value


def pack(solution: Solution) -> dict[str, Any]:
    policy = solution.policy
    return {
        "format_version": FORMAT_VERSION,
        "method": solution.method,
        "problem": to_plain(solution.problem),
        "policy": {"kind": policy.kind, "options": policy.options, "state": dict(policy.state_dict())},
        "info": solution.info,
    }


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
    return entry


def training_of(checkpoint: Any, method: str | None = None) -> dict[str, Any]:
    """The options ("model", "data") and the "state" of the run that wrote a checkpoint."""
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
    return entry["training"]


def read(path: str | Path) -> dict[str, Any]:
    """Load a local checkpoint without running any code from it, and check its version."""
    if not Path(path).is_file():
        raise CheckpointError(f"There is no file {path}. Give the path of a local .ckpt file.")
    try:
        checkpoint = torch.load(Path(path), map_location="cpu", weights_only=True)
    except Exception as error:
        raise CheckpointError(
            f"{path} is cut short, damaged, or not a checkpoint of mfot-lightning "
            f"({type(error).__name__}). Copy it again, or use another checkpoint."
        ) from None
    entry_of(checkpoint, str(path))
    return checkpoint


def unpack(entry: Mapping[str, Any], trust: bool, problem: Problem | None = None) -> Solution:
    try:
        problem = from_plain(entry["problem"], trust=trust) if problem is None else problem
        saved = entry["policy"]
        policy = _POLICIES[saved["kind"]](problem, **saved["options"])
        policy.load_state_dict(saved["state"], assign=True)  # which keeps the saved precision
        return Solution(problem, policy, str(entry["method"]), entry["info"])
    except CheckpointError:
        raise
    except (MFOTError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise CheckpointError(
            f"The checkpoint is damaged or does not fit its problem ({error!s:.400}). Use another "
            "checkpoint, or pass the problem that it was trained on as problem=."
        ) from error


def write_atomically(path: str | Path, write: Callable[[IO[bytes]], Any]) -> None:
    """Write beside `path` and then rename, so a crash or a full disk leaves the old file whole."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except (OSError, RuntimeError) as error:
        raise CheckpointError(
            f"Cannot write {path}: {error}. Any earlier file there is unchanged. Free some space, "
            "or choose another folder."
        ) from error
    finally:
        if scratch.exists():
            scratch.unlink()


def save(solution: Solution, path: str | Path) -> None:
    write_atomically(path, lambda file: torch.save({KEY: pack(solution)}, file))
