"""One config from a command's configs and flags, in which later ones change earlier ones."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from mfot_lightning import checks
from mfot_lightning.api import recipes
from mfot_lightning.cli import settings
from mfot_lightning.errors import ProblemError
from mfot_lightning.io.configs import name_and_arguments, read_value
from mfot_lightning.problem import Problem
from mfot_lightning.storage import catalogue
from mfot_lightning.storage.building import from_plain
from mfot_lightning.storage.config import anchor_paths

_KEYS = ("problem", *recipes.KEYS, "ckpt_path", "start_from", "folder", "strict", "solve")
#: The lists of terms, each with what it holds if it is not given.
_COSTS = {"cost": [{"Kinetic": {"R": 0.5}}], "terminal_cost": []}


def _is_name(key: Any, value: Any) -> bool:
    """Whether `{key: value}` is a part. A misspelt name counts, so that it is refused as one."""
    text = str(key)
    return text in catalogue.CLASSES or "." in text or (text.istitle() and isinstance(value, dict))


def _split(data: Any) -> tuple[Any, Any]:
    """A part's name and its arguments. The name is None if the data holds only arguments."""
    is_value = isinstance(data, str) and data not in catalogue.CLASSES
    return (None, data) if is_value else name_and_arguments(data, _is_name)


def _class(name: Any) -> Any:
    """Something equal for all spellings of a class. Only `LinearDynamics` may go unnamed."""
    name = str(name or "LinearDynamics").partition("@")[0]
    return catalogue.CLASSES.get(name, name)


def _merged_part(earlier: Any, later: Any) -> Any:
    (name, old), (new_name, new) = _split(earlier), _split(later)
    differs = new_name is not None and _class(new_name) != _class(name)
    if differs or not (isinstance(old, dict) and isinstance(new, dict)):
        return later
    arguments = old | {key: _merged_part(old.get(key), value) for key, value in new.items()}
    name = new_name or name
    return arguments if name is None else {"class_path": name, "init_args": arguments}


def _parts(problem: Any) -> Any:
    name, arguments = _split(problem)
    is_plain = name is None or str(name).rpartition(".")[2] == "Problem"
    return arguments if is_plain else problem


def _merged_problem(earlier: Any, later: Any) -> Any:
    """Parts of one class merge by argument. Any other part, and a cost, is replaced whole."""
    earlier, later = _parts(earlier), _parts(later)
    result = _merged_part(earlier, later)
    if isinstance(later, dict) and "class_path" not in result:
        result |= {key: later[key] for key in _COSTS if key in later}
    return result


def _nested(keys: list[str], value: Any) -> Any:
    return {keys[0]: _nested(keys[1:], value)} if keys else value


def _changed_cost(problem: dict[str, Any], key: str, term: str, change: Any) -> list[Any]:
    cost = problem.get(key) or _COSTS[key]
    if isinstance(cost, dict) and "class_path" not in cost:
        cost = [{name: arguments} for name, arguments in cost.items()]
    terms = list(cost) if isinstance(cost, list) else [cost]
    names = [str(_split(each)[0]).partition("@")[0].rpartition(".")[2] for each in terms]
    found = [i for i, name in enumerate(names) if term in (name, str(i))]
    if len(found) != 1:
        raise ProblemError(
            f"--problem.{key}.{term} must pick one of the terms {', '.join(names) or '(none)'}, by "
            "its name or by its position counting from 0. To add a term, give the whole of "
            f"--problem.{key}."
        )
    terms[found[0]] = _merged_part(terms[found[0]], change)
    return terms


def _overridden(problem: Any, option: str, text: str) -> Any:
    """The problem after `option`, such as --problem.dynamics.sigma, is set to YAML `text`."""
    keys, problem = option.split(".")[1:], _parts(problem)
    change = anchor_paths({"problem": _nested(keys, read_value(text))}, Path.cwd())["problem"]
    if len(keys) > 1 and keys[0] in _COSTS and isinstance(problem, dict):
        [term] = change[keys[0]].values()
        return problem | {keys[0]: _changed_cost(problem, keys[0], keys[1], term)}
    return _merged_problem(problem, change)


def config_of(options: Namespace, base: recipes.Config | None = None) -> recipes.Config:
    """Over `base`, everything but the `settings.dotted`, which only training takes."""
    config = recipes.merged({}, base or {})
    for data, path in settings.layers(options):
        later = recipes.checked(data, path, _KEYS)
        if "problem" in later:
            later["problem"] = _merged_problem(config.get("problem"), later["problem"])
        config = recipes.merged(config, later)
    for flag, text in options.settings:
        if flag.startswith("--problem"):
            config["problem"] = _overridden(config.get("problem"), flag, text)
    config["strict"] = checks.flag(config.get("strict", False), "strict")
    for key in ("ckpt_path", "start_from", "folder", "strict", "seed"):
        if (value := getattr(options, key, None)) is not None and value is not False:
            config[key] = None if value == "null" else value
    if checks.count(config.get("seed", 0), "seed", 0) >= 2**32:
        raise ProblemError(f"seed must be below {2**32}.")
    return config


def problem_in(config: recipes.Config) -> Problem | None:
    """The problem of the configs and the command line. Like a script, it may import code."""
    if (plain := config.get("problem")) is None:
        return None
    has_ends = isinstance(plain, dict) and plain.keys() & {"initial", "table", "class_path"}
    if config.get("ckpt_path") is not None and not has_ends:
        raise ProblemError(
            "The problem in a checkpoint cannot be changed in part. Leave out the problem's "
            "options, or give the whole problem with --config."
        )
    return from_plain(plain, trust=True)
