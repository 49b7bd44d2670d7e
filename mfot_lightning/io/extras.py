"""The libraries that read other formats, which are installed only on request."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfot_lightning.errors import ProblemError


@contextmanager
def reading(path: Path, module: str, extra: str, kind: str) -> Iterator[Any]:
    """The module that reads this `kind` of file. Whatever it raises becomes a `ProblemError`."""
    try:
        library = importlib.import_module(module)
    except ImportError as error:
        raise ProblemError(
            f"{path} is {kind}, which takes the extra mfot-lightning[{extra}] ({error}). In a "
            f'clone, run pip install ".[{extra}]"; or pip install {module.partition(".")[0]}.'
        ) from None
    try:
        with warnings.catch_warnings():  # of styles and old encodings, which change no number
            warnings.filterwarnings("ignore", module=module.partition(".")[0])
            yield library
    except (ProblemError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own, and passes on those of others
        raise ProblemError(
            f"{path} cannot be read as {kind} ({type(error).__name__}: {error!s:.200}). It may be "
            "damaged or cut short; save it again."
        ) from None
