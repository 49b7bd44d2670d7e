"""The flags that say how to read a table, and messages in their terms."""

import ast
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mfot_lightning.errors import ProblemError
from mfot_lightning.io.console import command_line
from mfot_lightning.io.request import FORMAT_OPTIONS

#: The flags that are arguments of `Samples` too.
FLAGS = ("columns", "weights", "where", *FORMAT_OPTIONS)
#: A value as messages show it: a list, a mapping, a quoted text, a word, or nothing.
_VALUE = r"""\[.*?\](?=[.,]?(?: [A-Za-z]|$))|\{.*?\}|'.*?'|".*?"|\w*"""
_ARGUMENT = re.compile(rf"\b({'|'.join(FLAGS)}|time|bins)=({_VALUE})")


def column(word: str) -> str | int:
    return int(word) if word.isdecimal() else word


def arguments(options: Namespace) -> dict[str, Any]:
    """The arguments of `Samples` that the flags give."""
    given = {name: x for name in FLAGS if (x := getattr(options, name, None)) is not None}
    if "columns" in given:
        given["columns"] = list(map(column, given["columns"]))
    if "weights" in given:
        given["weights"] = column(given["weights"])
    if "where" in given:
        given["where"] = {}
        for word in options.where:
            name, equals, value = word.partition("=")
            if not (name and equals):
                raise ProblemError(f"--where takes COLUMN=VALUE, as in day=2; got {word!r}.")
            given["where"].setdefault(column(name), []).append(value)
    return given


def _as_flag(found: re.Match[str]) -> str:
    try:
        value = ast.literal_eval(found[2])
    except (ValueError, SyntaxError):
        value = found[2] or []
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, each in value.items()]
    words = value if isinstance(value, list) else [value]
    return command_line([f"--{found[1]}", *(word for word in words if word is not ...)])


def _in_flags(message: object) -> str:
    return _ARGUMENT.sub(_as_flag, str(message))


@contextmanager
def reading() -> Iterator[None]:
    """Errors and warnings name flags in place of arguments, as in --columns x y."""
    with warnings.catch_warnings():
        plainly = warnings.showwarning
        warnings.showwarning = lambda message, *where: plainly(_in_flags(message), *where)  # type: ignore[assignment]
        try:
            yield
        except ProblemError as error:
            raise type(error)(_in_flags(error)) from None
