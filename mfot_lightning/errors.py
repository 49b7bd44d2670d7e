"""The errors and warnings that users can act on. Each message gives the cause and the fix."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

#: The packages whose frames may stand between a user's line and a warning.
_INNER = (__package__, "lightning", "lightning_utilities", "torch", "contextlib", "functools")
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


class MFOTError(Exception):
    """Base class of this package's errors."""


class ProblemError(MFOTError, ValueError):
    """A problem, a data file or an option is not valid."""


class UnsupportedProblemError(ProblemError):
    """The problem is valid, but this solver cannot take it."""


class NoOptimumError(ProblemError):
    """The target cannot be reached, or the cost has no minimum."""


class ColumnOrderError(ProblemError):
    """Two tables have a coordinate of one name in different places."""


class UndefinedError(ProblemError, NotImplementedError, TypeError):
    """A subclass lacks a method that it has to define."""


class MissingKeyError(MFOTError, KeyError):
    """A result has no such entry."""

    __str__ = Exception.__str__  # which does not put it in quotes


class CheckpointError(MFOTError, ValueError):
    """A checkpoint cannot be written or opened."""


class NonFiniteLossError(MFOTError, FloatingPointError):
    """Training produced NaN or infinity."""


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For one job, which may read a table twice or try several methods."""
    token = _said.set(set() if (outer := _said.get()) is None else outer)
    try:
        yield
    finally:
        _said.reset(token)


def warn(text: str) -> None:
    """A `UserWarning` at the user's own line."""
    if (said := _said.get()) is not None:
        if text in said:
            return
        said.add(text)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _INNER:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def suggestion(word: object, options: Iterable[str], shown: Mapping[str, str] | None = None) -> str:
    """A sentence that offers the option that a word abbreviates or misspells, if there is one."""
    text, known = str(word).casefold(), {option.casefold(): option for option in options}
    initials = [
        key for key in known if "_" in key and text == "".join(w[:1] for w in key.split("_"))
    ]
    close = initials or difflib.get_close_matches(text, known, 1)
    return f" Did you mean {(shown or {}).get(known[close[0]], known[close[0]])}?" if close else ""


def undefined(cls: type, method: str) -> UndefinedError:
    return UndefinedError(
        f"{cls.__name__} is abstract: it does not define {method}. Define that in your subclass, "
        "or use one of the built-in classes."
    )


def refuse_unknown(given: Iterable[str], valid: Collection[str], owner: str) -> None:
    for name in given:
        if name not in valid:
            raise ProblemError(
                f"{owner} has no option {name!r}.{suggestion(name, valid)} Its options are "
                f"{', '.join(valid)}."
            )
