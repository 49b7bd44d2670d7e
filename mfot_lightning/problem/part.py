"""The base of everything that a problem is made of."""

import inspect
from typing import Any, Self


class Part:
    """Remembers its constructor's arguments, so any subclass can be saved as plain data."""

    _call: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        part._call = (args, kwargs)
        return part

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
