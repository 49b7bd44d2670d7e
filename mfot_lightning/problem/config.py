"""Problems in YAML files."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import yaml

from mfot_lightning.errors import ProblemError
from mfot_lightning.problem import catalogue, files, imports
from mfot_lightning.problem.building import from_plain, located
from mfot_lightning.problem.problem import Problem

_PROBLEM_KEYS = ("initial", "target", "dynamics", "cost", "horizon")
_CODE_KEYS = ("class_path", "function_path", "function", "kernel")
_FILE_KEYS = {key for cls in catalogue.NAMES for key in getattr(cls, "file_arguments", ())}


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise ProblemError(
                    f"line {key.start_mark.line + 1}: {key.value} is given twice. To use a cost "
                    'term several times, write the cost as a list, with "- " before each term.'
                )
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_yaml(path: str | Path) -> dict[str, Any]:
    """A YAML file's top-level mapping, in any common encoding. Nothing in it is built or run."""
    raw = files.existing(path).read_bytes()
    try:
        data = yaml.load(raw.decode(files.encoding_of(raw), "replace").rstrip("\x1a\0"), _Loader)
    except ProblemError as error:
        raise ProblemError(f"{path}, {error}") from None
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ProblemError(
            f"{path}{where} is not valid YAML: {error.problem}. Check the brackets, and use "
            "ordinary spaces, not tabs, to indent and after each colon."
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ProblemError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(data, dict):
        raise ProblemError(f"{path} must hold keys and values, such as problem: and its parts.")
    return data


def read_problem(path: str | Path) -> Problem:
    """The problem under the key `problem:` of your own YAML file.

    Like a script, the file may import code. Its paths are relative to its folder.
    """
    data = read_yaml(path)
    stray = [key for key in _PROBLEM_KEYS if key in data]
    if stray or "problem" not in data:
        raise ProblemError(
            f"{path} must have a top-level key problem:, with "
            f"{', '.join(stray or _PROBLEM_KEYS)} indented under it."
        )
    try:
        return from_plain(data["problem"], trust=True, base=files.existing(path).parent)
    except ProblemError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__


def _anchor(data: Any, base: Path, key: Any = None) -> Any:
    if isinstance(data, list):
        return [_anchor(item, base, key if key == "cost" else None) for item in data]
    if isinstance(data, dict):
        return {
            imports.anchored(name, base) if isinstance(name, str) else name: _anchor(v, base, name)
            for name, v in data.items()
        }
    if not isinstance(data, str):
        return data
    if key == "file_path" or (key in _FILE_KEYS and (Path(data).suffix or (base / data).exists())):
        return str(located(data, base))
    return imports.anchored(data, base) if key in _CODE_KEYS + _PROBLEM_KEYS else data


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
