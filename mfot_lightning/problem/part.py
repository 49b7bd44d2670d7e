"""The base of everything that a problem is made of."""

import inspect
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from mfot_lightning.checks import MAX_VALUES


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

    _call: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part._call = (_snapshot(args), _snapshot(kwargs))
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
