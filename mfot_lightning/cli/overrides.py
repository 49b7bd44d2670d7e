"""Change a problem's plain data by a later config, or by --problem.KEY VALUE."""

from pathlib import Path
from typing import Any

import yaml

from mfot_lightning.errors import ProblemError
from mfot_lightning.problem import catalogue
from mfot_lightning.problem.plain import anchor_paths


def _is_name(key: Any, value: Any) -> bool:
    """Whether `{key: value}` is a part. A misspelt name counts, so that it is refused as one."""
    text = str(key)
    return text in catalogue.CLASSES or "." in text or (text.istitle() and isinstance(value, dict))


def _split(data: Any) -> tuple[Any, Any]:
    """A part's name and its arguments. The name is None if the data holds only arguments."""
    if isinstance(data, str) and data in catalogue.CLASSES:
        return data, {}
    if isinstance(data, dict) and data.keys() & {"class_path", "init_args"}:
        rest = {key: item for key, item in data.items() if key not in ("class_path", "init_args")}
        given = data.get("init_args") or {}
        return data.get("class_path"), given | rest if isinstance(given, dict) else given
    if isinstance(data, dict) and len(data) == 1:
        [(key, value)] = data.items()
        if _is_name(key, value):
            return key, {} if value is None else value
    return None, data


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


def merged_problem(earlier: Any, later: Any) -> Any:
    """Parts of one class merge by argument. Any other part, and the cost, is replaced whole."""
    earlier, later = _parts(earlier), _parts(later)
    result = _merged_part(earlier, later)
    if isinstance(later, dict) and "cost" in later and "class_path" not in result:
        result["cost"] = later["cost"]
    return result


def _nested(keys: list[str], value: Any) -> Any:
    return {keys[0]: _nested(keys[1:], value)} if keys else value


def _changed_cost(cost: Any, term: str, change: Any) -> list[Any]:
    if isinstance(cost, dict) and "class_path" not in cost:
        cost = [{name: arguments} for name, arguments in cost.items()]
    terms = list(cost) if isinstance(cost, list) else [cost or {"Kinetic": {"R": 0.5}}]
    names = [str(_split(each)[0]).partition("@")[0].rpartition(".")[2] for each in terms]
    found = [i for i, name in enumerate(names) if term in (name, str(i))]
    if len(found) != 1:
        raise ProblemError(
            f"--problem.cost.{term} must pick one of the terms {', '.join(names)}, by its name or "
            "by its position counting from 0. To add a term, give the whole of --problem.cost."
        )
    terms[found[0]] = _merged_part(terms[found[0]], change)
    return terms


def overridden(problem: Any, option: str, text: str) -> Any:
    """The problem after `option`, such as --problem.dynamics.sigma, is set to YAML `text`."""
    try:
        value = yaml.safe_load(text)
    except yaml.YAMLError:
        raise ProblemError(f"{option} {text} is not valid YAML. Check its brackets.") from None
    keys, problem = option.split(".")[1:], _parts(problem)
    change = anchor_paths({"problem": _nested(keys, value)}, Path.cwd())["problem"]
    if len(keys) > 1 and keys[0] == "cost" and isinstance(problem, dict):
        [term] = change["cost"].values()
        return problem | {"cost": _changed_cost(problem.get("cost"), keys[1], term)}
    return merged_problem(problem, change)
