"""The errors that users can act on. Each message gives the cause and the fix."""

import difflib
from collections.abc import Collection, Iterable, Mapping


class MFOTError(Exception):
    """Base class of this package's errors."""


class ProblemError(MFOTError, ValueError):
    """A problem, a data file or an option is not valid."""


class UnsupportedProblemError(ProblemError):
    """The problem is valid, but this solver cannot take it."""


class NoOptimumError(ProblemError):
    """The target cannot be reached, or the cost has no minimum."""


class CheckpointError(MFOTError, ValueError):
    """A checkpoint cannot be written or opened."""


class NonFiniteLossError(MFOTError, FloatingPointError):
    """Training produced NaN or infinity."""


def suggestion(word: object, options: Iterable[str], shown: Mapping[str, str] | None = None) -> str:
    """A sentence that offers the option that a word abbreviates or misspells, if there is one."""
    text, known = str(word).casefold(), {option.casefold(): option for option in options}
    initials = [
        key for key in known if "_" in key and text == "".join(w[:1] for w in key.split("_"))
    ]
    close = initials or difflib.get_close_matches(text, known, 1)
    return f" Did you mean {(shown or {}).get(known[close[0]], known[close[0]])}?" if close else ""


def refuse_unknown(given: Iterable[str], valid: Collection[str], owner: str) -> None:
    for name in given:
        if name not in valid:
            raise ProblemError(
                f"{owner} has no option {name!r}.{suggestion(name, valid)} Its options are "
                f"{', '.join(valid)}."
            )
