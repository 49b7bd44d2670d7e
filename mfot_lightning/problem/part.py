"""The base of everything that a problem is made of, and its copies on a GPU.

The problem itself stays on the CPU, where reports are made.
"""

import copy
import inspect
import operator
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
import torch.distributions as D
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from mfot_lightning.checks import MAX_VALUES
from mfot_lightning.errors import undefined
from mfot_lightning.io.files import is_path
from mfot_lightning.io.request import Table

Value = TypeVar("Value")
#: For each tensor or network that has been moved, its copy by device.
_copies = WeakIdKeyDictionary()


def _snapshot(value: Any) -> Any:
    """A copy of the containers and arrays in `value`, which their owner may change later."""
    if isinstance(value, Tensor) and value.numel() <= MAX_VALUES:
        return value.detach().clone()
    if isinstance(value, np.ndarray) and value.size <= MAX_VALUES:
        return np.array(value)
    if type(value) in (list, tuple):
        return type(value)(_snapshot(item) for item in value)
    if type(value) is dict:
        return {key: _snapshot(item) for key, item in value.items()}
    return value


class Part:
    """Remembers its constructor's arguments, so any subclass can be saved as plain data."""

    #: The arguments that may be a file's path.
    file_arguments: ClassVar[tuple[str, ...]] = ()

    #: Whether the class's own `__init__` calls `_save_as`, so that its arguments need no copy.
    _saves_itself: ClassVar[bool] = False
    #: The name of the file that it was read from.
    _file: str | None = None
    _call: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if lacking := getattr(cls, "__abstractmethods__", ()):
            raise undefined(cls, " and ".join(sorted(lacking)))
        part = super().__new__(cls)
        first: Any = args[0] if args else next(map(kwargs.get, cls.file_arguments), None)
        if isinstance(first, Table) or (cls.file_arguments and is_path(first)):
            part._file = first.file if isinstance(first, Table) else Path(first).name
        maker = next(each for each in cls.__mro__ if "__init__" in vars(each))
        is_saved = vars(maker).get("_saves_itself")
        part._call = ((), {}) if is_saved else (_snapshot(args), _snapshot(kwargs))
        return part

    def _save_as(self, owner: type["Part"], **arguments: Any) -> None:
        """Remember these arguments of `owner` instead, unless a subclass takes different ones."""
        if type(self).__init__ is owner.__init__:
            self._call = ((), arguments)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build this part again."""
        if type(self).__init__ is object.__init__:
            return {}
        signature = inspect.signature(type(self).__init__)
        bound = signature.bind(self, *self._call[0], **self._call[1]).arguments
        named: dict[str, Any] = {}
        for name, value in list(bound.items())[1:]:
            is_extra = signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            named |= value if is_extra else {name: value}
        return named

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r:.200}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({shown})"


def files_of(value: Any) -> Iterator[str]:
    """The names of the files that a part, and those within it, were read from."""
    if isinstance(value, Part):
        yield from filter(None, [value._file])
        value = value._call
    for item in (
        value.values() if type(value) is dict else value if type(value) in (list, tuple) else ()
    ):
        yield from files_of(item)


#: What may hold tensors among its attributes.
_HOLDERS = (Part, D.Distribution, D.Transform, D.constraints.Constraint)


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


def _is_left_behind(name: str, item: Any) -> bool:
    """A part's arguments; and a transform's cached inverse, which points back at it."""
    return name == "_call" or (name == "_inv" and isinstance(item, D.transforms._InverseTransform))


def moved(value: Any, device: torch.device) -> Any:
    """`value` if its tensors and networks are on the device, or else a copy with them there."""
    if isinstance(value, Tensor | nn.Module):
        return _leaf(value, device)
    if isinstance(value, _HOLDERS):
        own = {name: item for name, item in vars(value).items() if not _is_left_behind(name, item)}
        if (there := moved(own, device)) is not own:
            value = copy.copy(value)
            value.__dict__.update(there)
    elif type(value) in (list, tuple, dict):
        items = list(value.values() if isinstance(value, dict) else value)
        if not all(map(operator.is_, new := [moved(item, device) for item in items], items)):
            return dict(zip(value, new, strict=True)) if type(value) is dict else type(value)(new)
    return value


def beside(x: Tensor, value: Value) -> Value:
    """Parts of a problem, on the device of x."""
    return value if x.is_cpu else moved(value, x.device)
