"""The "training" section of a checkpoint: the options and the state of a run."""

import inspect
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import IO, Any

import lightning as L
import torch

from mfot_lightning.errors import CheckpointError, ProblemError, refuse_unknown
from mfot_lightning.io.configs import read_yaml
from mfot_lightning.problem import Problem
from mfot_lightning.solution import Solution
from mfot_lightning.storage import checkpoints
from mfot_lightning.storage.comparison import describe, is_described_by

_COMMON = ("iteration", "finished", "best_score", "seconds", "facts", "history")


def _slots(value: Any) -> dict[str, Any]:
    """The owner of each field of a dataclass, or of a tuple of them, by the field's name.

    Keyword-only fields are left out: they are settings, which follow the options.
    """
    owners = filter(is_dataclass, value if isinstance(value, tuple) else [value])
    return {field.name: each for each in owners for field in fields(each) if not field.kw_only}


def _plain(value: Any) -> Any:
    return {name: getattr(owner, name) for name, owner in _slots(value).items()} or value


def _described(callback: L.Callback) -> dict[str, Any]:
    """A callback's class, and its numeric arguments if it keeps them under their own names."""
    cls = type(callback)
    given = {name: getattr(callback, name, None) for name in inspect.signature(cls).parameters}
    numbers = {name: value for name, value in given.items() if type(value) in (int, float, bool)}
    return {"class_path": f"{cls.__module__}.{cls.__qualname__}", "init_args": numbers}


def section(module: Any) -> dict[str, Any]:
    return {
        "model": module.options,
        "data": getattr(module.data_module, "options", {}),
        "callbacks": [_described(each) for each in module.trainer.callbacks],
        "leg": module.leg,
        "precision": module.trainer.precision,
        "state": {name: _plain(getattr(module, name)) for name in _COMMON + module.resumable},
    }


def check(module: Any, checkpoint: Mapping[str, Any], precision: str) -> None:
    """Refuse to continue a checkpoint's run with a change that could not take effect."""
    training = checkpoints.training_of(checkpoint, module.method)
    for name, value in module.options.items():
        if name not in module.adjustable and (old := training["model"].get(name, value)) != value:
            raise CheckpointError(
                f"The checkpoint has {name}={old!r}, which cannot become {value!r} in a "
                f"resumed run. Start a new run, or change only {', '.join(module.adjustable)} "
                "and the data's options."
            )
    if training.get("precision") == "64-true" != precision:
        raise CheckpointError("The checkpoint has precision 64-true; resume it with the same.")
    with checkpoints.restoring():
        if not is_described_by(module.whole, checkpoint[checkpoints.KEY]):
            raise CheckpointError(
                "The checkpoint is for a different problem. Resume with the problem and its "
                "functions as they were written then, or start a new run."
            )


def require_one_problem(module: Any) -> None:
    """A run's weights, scales and schedule are all for one problem, and mislead on another."""
    own, of_data = module.whole, module.data_module.problem
    if module.is_foreign:
        raise CheckpointError(
            "This module was loaded from a run on a different problem, so it cannot be trained. "
            "Build a new module for this problem."
        )
    if of_data is not own and not is_described_by(of_data, describe(own)):
        raise ProblemError("The data module is for a different problem. Give both the same one.")


def restore(module: Any, checkpoint: Mapping[str, Any]) -> None:
    """Take up the run's state, and ready the module and the checkpoint for Lightning's part."""
    training = checkpoints.training_of(checkpoint, module.method)
    entry, leg = checkpoint[checkpoints.KEY], training.get("leg", 0)
    with checkpoints.restoring():
        if leg != module.leg:
            module.go_to(leg)
        module.solved, shape = [], entry["policy"]["options"]
        if leg:
            saved = checkpoints.unpack(entry, module.whole)
            module.solved += Solution(module.whole, *saved, module.declared.advice).legs[:leg]
        module.rebuild(
            training["state"], shape["legs"][leg]["options"] if "legs" in shape else shape
        )
    for name in set(_COMMON + module.resumable) & set(training["state"]):
        saved, slots = training["state"][name], _slots(getattr(module, name))
        if not slots:
            setattr(module, name, saved)
        for key in (key for key in slots if key in saved):
            setattr(slots[key], key, saved[key])
    old, new = training["model"], module.options
    if any(old.get(name) != new.get(name) for name in ("iterations", "tolerance")):
        module.finished = False
    for optimiser in checkpoint.get("optimizer_states", ()):
        for group in optimiser["param_groups"]:
            if group["lr"] == old.get("learning_rate"):
                group["lr"] = new["learning_rate"]
    stored = checkpoint["state_dict"]
    for name, parameter in module.named_parameters():
        if name in stored and stored[name].dtype == torch.float64:
            parameter.data = parameter.data.double()


def loaded(
    cls: Any,
    path: str | Path | IO[bytes],
    hparams_file: str | Path | None,
    strict: bool | None,
    trust: bool,
    problem: Problem | None,
    options: dict[str, Any],
) -> Any:
    """What `MethodModule.load_from_checkpoint` gives."""
    checkpoint = checkpoints.read(path)
    saved = checkpoints.training_of(checkpoint, cls.method)["model"]
    entry = checkpoint[checkpoints.KEY]
    if hparams_file is not None:  # which holds the data's options too
        saved = saved | {k: v for k, v in read_yaml(hparams_file).items() if k in saved}
    refuse_unknown(options, {**saved, **inspect.signature(cls).parameters}, cls.__name__)
    whole = problem or checkpoints.problem_of(entry, trust)
    with nullcontext() if options else checkpoints.restoring():
        module = cls(whole, **saved | options)
    with checkpoints.restoring():
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict is not False)
        module.is_foreign = problem is not None and not is_described_by(whole, entry)
    module.finished &= not module.is_foreign
    return module
