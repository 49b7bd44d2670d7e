"""Problems in YAML files."""

from pathlib import Path
from types import FunctionType
from typing import Any

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import files
from mfot_lightning.io.configs import read_yaml
from mfot_lightning.problem import Distribution, RadialKernel
from mfot_lightning.problem.problem import PARTS, Problem
from mfot_lightning.storage import catalogue, imports
from mfot_lightning.storage.building import domain_in_full, from_plain, law_in_full, located

_USUAL_KEYS = ("initial", "target", "dynamics", "cost", "horizon")
_LAW_KEYS = ("initial", "target", *catalogue.arguments_for(Distribution))
_CODE_KEYS = (
    "class_path",
    "function_path",
    *catalogue.arguments_for(Distribution, FunctionType, RadialKernel),
)
_FILE_KEYS = {key for cls in catalogue.NAMES for key in getattr(cls, "file_arguments", ())}


def read_problem(path: str | Path) -> Problem:
    """The problem under the key `problem:` of your own YAML file.

    Like a script, the file may import code. Its paths are relative to its folder.
    """
    data = read_yaml(path)
    stray = [key for key in (*PARTS, "table") if key in data]
    if stray or "problem" not in data:
        raise ProblemError(
            f"{path} must have a top-level key problem:, with "
            f"{', '.join(stray or _USUAL_KEYS)} indented under it."
        )
    try:
        return from_plain(data["problem"], trust=True, base=files.existing(path).parent)
    except ProblemError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__


def _anchor(data: Any, base: Path, key: Any = None) -> Any:
    if key in _LAW_KEYS:
        data = law_in_full(data, base)
    elif key == "snapshots" and isinstance(data, dict):
        data = {t: law_in_full(law, base) for t, law in data.items()}
    elif key == "domain":
        data = domain_in_full(data)
    elif key == "where":  # which holds a table's own names and values
        return data
    if isinstance(data, list):
        own = key if key in ("cost", "terminal_cost", "walls", "exits") else None
        return [_anchor(item, base, own) for item in data]
    if isinstance(data, dict):
        return {
            imports.anchored(name, base) if isinstance(name, str) else name: _anchor(v, base, name)
            for name, v in data.items()
        }
    if not isinstance(data, str):
        return data
    may_be_file = key in _FILE_KEYS and files.is_path(data)
    if key == "file_path" or (may_be_file and (Path(data).suffix or (base / data).exists())):
        return str(located(data, base))
    return imports.anchored(data, base) if key in _CODE_KEYS + PARTS else data


def anchor_paths(data: Any, base: str | Path) -> Any:
    """A copy of a config, or of what it holds under `problem:`, that does not depend on `base`.

    File paths become absolute, and code from a module in `base` is named "module.name@folder".
    """
    base = Path(base).resolve()
    try:
        if isinstance(data, dict) and "problem" in data:
            return data | {"problem": _anchor(data["problem"], base)}
        return _anchor(data, base)
    except RecursionError:
        raise ProblemError("The config contains itself, or is nested too deeply.") from None
