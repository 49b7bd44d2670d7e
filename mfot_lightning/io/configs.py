"""YAML files, and the ways in which a config names a class. Nothing is built or run here."""

from collections.abc import Callable, Hashable
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import files

#: Aliases may stand for so many more values than a config writes out. A few lines of aliases of
#: aliases can stand for billions.
_MOST_REPEATED = 10**6


def _size(node: yaml.Node, known: dict[int, int]) -> int:
    """The number of nodes with every alias written out. Each is visited once."""
    if id(node) not in known:
        known[id(node)] = _MOST_REPEATED  # which is what it counts as within itself
        inner = [] if isinstance(node, yaml.ScalarNode) else node.value
        inner = chain.from_iterable(inner) if isinstance(node, yaml.MappingNode) else inner
        known[id(node)] = 1 + sum(_size(each, known) for each in inner)
    return known[id(node)]


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which YAML would silently keep the last, and runaway aliases."""

    def construct_document(self, node: yaml.Node) -> Any:
        known: dict[int, int] = {}
        if _size(node, known) - len(known) >= _MOST_REPEATED:
            raise ProblemError(
                "an alias (*name) contains itself, or the aliases stand for over "
                f"{_MOST_REPEATED:,} values. Write the values out, or put the points in a file."
            )
        return super().construct_document(node)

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


def read_value(text: str) -> Any:
    """A value from the command line."""
    try:
        return yaml.load(text, _Loader)
    except ProblemError as error:
        raise ProblemError(f"In {text:.80}, {error}") from None
    except (yaml.YAMLError, RecursionError):
        raise ProblemError(f"{text} is not valid YAML. Check its brackets.") from None


def name_and_arguments(
    data: Any, is_name: Callable[[Any, Any], bool] = lambda key, value: False
) -> tuple[Any, Any]:
    """Split `Name`, `{class_path: Name, init_args: {...}}` or, if `is_name`, `{Name: {...}}`.

    Arguments may also stand beside `class_path`. Any other data is all arguments, with no name.
    """
    if isinstance(data, str):
        return data, {}
    if isinstance(data, dict) and data.keys() & {"class_path", "init_args"}:
        beside = {key: item for key, item in data.items() if key not in ("class_path", "init_args")}
        given = {} if data.get("init_args") is None else data["init_args"]
        return data.get("class_path"), beside | given if isinstance(given, dict) else given
    if isinstance(data, dict) and len(data) == 1:
        [(key, value)] = data.items()
        if is_name(key, value):
            return key, {} if value is None else value
    return None, data
