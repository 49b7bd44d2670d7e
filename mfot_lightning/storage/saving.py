"""Turn a problem into plain data.

Besides parts, numbers, strings, lists and tensors, the data may hold these one-purpose mappings:

    {"function_path": name}               a function or a class, by its importable name
    {"file_path": path}                   a `Path`
    {"plain_type": name, "value": ...}    a tuple, an array, rows' names, or a dict or str as it is
    {"unsaved": description}              something that cannot be named
"""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.problem.laws import torch_distribution
from mfot_lightning.problem.laws.torch_distribution import TorchDistribution
from mfot_lightning.problem.part import Part
from mfot_lightning.problem.problem import Problem
from mfot_lightning.storage import catalogue, imports

#: Numbers that YAML 1.1 reads as strings, such as 1e-3.
NUMBER_AS_TEXT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+|[-+]\.\d+")


def _marker(value: Any) -> dict[str, str]:
    code = value if isinstance(getattr(value, "__qualname__", None), str) else type(value)
    name = f"{getattr(code, '__module__', None)}.{code.__qualname__}"
    return {"unsaved": name if code is value else f"an instance of {name}"}


def _part(value: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    is_own = type(value) in catalogue.NAMES
    name = catalogue.NAMES[type(value)] if is_own else imports.name_of(type(value))
    if name is None:
        return _marker(value)
    saved = {key: _encode(item, keep_types=not is_own) for key, item in arguments.items()}
    return {"class_path": name, "init_args": saved}


def _convert(value: Any, keep_types: bool) -> Any:
    def typed(name: str, plain: Any) -> Any:
        return {"plain_type": name, "value": plain} if keep_types else plain

    if value is None or type(value) in (bool, int, float):
        return value
    if type(value) is str:
        return {"plain_type": "str", "value": value} if NUMBER_AS_TEXT.fullmatch(value) else value
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True).as_subclass(Tensor).contiguous()
    if isinstance(value, np.generic):
        return _encode(float(value) if isinstance(value, np.floating) else value.item())
    if isinstance(value, np.ndarray):
        native = value.dtype.newbyteorder("=") if keep_types else np.float64
        return typed("ndarray", torch.from_numpy(np.array(value, dtype=native, order="C")))
    if type(value) in (list, tuple):
        items = [_encode(item, keep_types) for item in value]
        return typed("tuple", items) if type(value) is tuple else items
    if type(value) is dict:
        return {"plain_type": "dict", "value": [_encode(list(pair)) for pair in value.items()]}
    if hasattr(value, "get_indexer") and not keep_types:  # one text loads far faster than many
        return {"plain_type": "names", "value": json.dumps(value.tolist())}
    if isinstance(value, Path):
        return {"file_path": str(value.absolute())}
    if type(value) is TorchDistribution:
        return _encode(value.distribution)
    if type(value) in torch_distribution.FAMILIES:
        return _part(value, torch_distribution.parameters(value))
    if isinstance(value, Part):
        return _part(value, value.arguments())
    if callable(value):
        name = imports.name_of(value)
        return {"function_path": name} if name else _marker(value)
    # This package's parts read anything else as numbers: a range, or a column of a data frame.
    return _marker(value) if keep_types else _encode(np.array(value, dtype=np.float64), False)


def _encode(value: Any, keep_types: bool = True) -> Any:
    try:
        return _convert(value, keep_types)
    except Exception:  # whatever a user's object does, the trained weights must still be saved
        return _marker(value)


def to_plain(problem: Problem) -> dict[str, Any]:
    """The problem as data that `torch.load(weights_only=True)` accepts, with files embedded.

    It never fails: what cannot be named becomes a marker, which `unsaved` finds.
    """
    if type(problem) is not Problem:
        return _encode(problem)
    return {name: _encode(value, keep_types=False) for name, value in problem.arguments().items()}


def unsaved(plain: Any, where: str = "problem") -> list[str]:
    """Where the markers in the data are, and what each stands for."""
    if isinstance(plain, list):
        return [name for i, item in enumerate(plain) for name in unsaved(item, f"{where}[{i}]")]
    if not isinstance(plain, dict):
        return []
    if set(plain) == {"unsaved"}:
        return [f"{where} ({plain['unsaved']})"]
    places = {key: where if key in ("init_args", "value") else f"{where}.{key}" for key in plain}
    return [name for key, place in places.items() for name in unsaved(plain[key], place)]


def has_own_code(plain: Any) -> bool:
    """Whether the data stands for any function or class that is not in the catalogue."""
    if isinstance(plain, list):
        return any(map(has_own_code, plain))
    if not isinstance(plain, dict):
        return False
    is_own = "class_path" in plain and plain["class_path"] not in catalogue.CLASSES
    return (
        is_own
        or bool(plain.keys() & {"unsaved", "function_path"})
        or has_own_code([*plain.values()])
    )
