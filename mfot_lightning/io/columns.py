"""Choose a table's columns by name or by position."""

import unicodedata
from typing import Any

import numpy as np

from mfot_lightning.errors import ProblemError, suggestion


def is_column(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def as_list(columns: Any) -> list[Any]:
    chosen = [columns] if is_column(columns) else columns
    try:
        chosen = list(chosen)
    except TypeError:
        chosen = []
    if not chosen or not all(map(is_column, chosen)):
        raise ProblemError(
            f"columns must be a list of names, or of positions counting from 0; got "
            f"{columns!r:.80}. In YAML, put quotes round a name such as 'no' or '1.5'."
        )
    return chosen


def folded(name: str) -> str:
    """Without case, spacing, or the apostrophe that keeps a name from being a formula."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().removeprefix("'").split())


def position(column: Any, names: list[str] | None, width: int, source: str) -> int:
    """Where one column is. A name's case and spacing matter only between similar names."""
    if not isinstance(column, str):
        if not -width <= column < width:
            raise ProblemError(
                f"{source} has no column {column}: it has {width}, counting from 0. "
                "Put quotes round a name that is a number."
            )
        return int(column) % width
    if names is None:
        raise ProblemError(
            f"{source} has no header, so there is no column {column!r}; choose columns by their "
            "positions, counting from 0. If a text file does have one, pass header=True."
        )
    found = [i for i, name in enumerate(names) if name == column]
    found = found or [i for i, name in enumerate(names) if folded(name) == folded(column)]
    if len(found) > 1:
        raise ProblemError(
            f"{source} has {len(found)} columns called {column!r}; choose one by its position: "
            f"{' or '.join(map(str, found))}."
        )
    if not found:
        garbled = "" if "".join(names).isascii() else " If those look garbled, pass encoding=."
        raise ProblemError(
            f"{source} has no column {column!r}.{suggestion(column, names)} Its columns "
            f"are {names!r:.400}.{garbled}"
        )
    return found[0]


def positions(columns: Any, names: list[str] | None, width: int, source: str) -> list[int]:
    chosen = [position(column, names, width, source) for column in as_list(columns)]
    if len(set(chosen)) < len(chosen):
        raise ProblemError(f"columns={columns!r:.80} names a column of {source} twice.")
    return chosen
