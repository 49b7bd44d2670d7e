"""A problem's parts on a GPU. The problem itself stays on the CPU, where reports are made."""

import copy
import operator
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from mfot_lightning.problem.part import Part

Value = TypeVar("Value")
#: For each tensor or network that has been moved, its copy by device.
_copies = WeakIdKeyDictionary()


def forget() -> None:
    """Drop the copies, since their originals may change before the next run."""
    _copies.clear()


def _leaf(value: Tensor | nn.Module, device: torch.device) -> Any:
    tensors = [value] if isinstance(value, Tensor) else chain(value.parameters(), value.buffers())
    if all(tensor.device == device for tensor in tensors):
        return value
    if device not in (known := _copies.setdefault(value, {})):
        twin = value.detach() if isinstance(value, Tensor) else copy.deepcopy(value)
        known[device] = twin.to(device)
    return known[device]


def moved(value: Any, device: torch.device) -> Any:
    """`value` if its tensors and networks are on the device, or else a copy with them there."""
    if isinstance(value, Part):
        own = {name: item for name, item in vars(value).items() if name != "_call"}
        if (there := moved(own, device)) is not own:
            value = copy.copy(value)
            value.__dict__.update(there)
    elif isinstance(value, Tensor | nn.Module):
        return _leaf(value, device)
    elif type(value) in (list, tuple, dict):
        items = list(value.values() if isinstance(value, dict) else value)
        if not all(map(operator.is_, new := [moved(item, device) for item in items], items)):
            return dict(zip(value, new, strict=True)) if type(value) is dict else type(value)(new)
    return value


def beside(x: Tensor, value: Value) -> Value:
    """Parts of a problem, on the device of x."""
    return value if x.is_cpu else moved(value, x.device)
