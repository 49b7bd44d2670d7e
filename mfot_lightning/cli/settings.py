"""The flags that set a part of a config, such as --model.width.

Their names are read from the classes' source, so that a mistake is refused without any import.
"""

import ast
import importlib.util
import re
from argparse import Namespace
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mfot_lightning import methods
from mfot_lightning.api import shipped
from mfot_lightning.errors import ProblemError, refuse_unknown, suggestion
from mfot_lightning.io.configs import name_and_arguments, read_value, read_yaml

_TRAINER = "lightning.pytorch.trainer.trainer:Trainer"
_PROBLEM = "mfot_lightning.problem.problem:Problem"
_SETTING = re.compile(r"--(problem|model|data|trainer)(\..+)?")


def split(words: Iterable[str]) -> tuple[list[tuple[str, str]], list[str]]:
    """The settings as pairs of flag and text, and the other words."""
    pairs, rest, left = [], [], list(words)
    while left:
        flag, equals, text = (word := left.pop(0)).partition("=")
        if not _SETTING.fullmatch(flag):
            rest.append(word)
            continue
        if not equals and left and not re.match(r"--|-[ch]$", left[0]):
            text = left.pop(0)
        elif not equals and not flag.endswith(".help"):
            raise ProblemError(f"{flag} needs a value, as in --problem.horizon 2.")
        pairs.append((re.sub(r"^--(model|data)\.init_args\.", r"--\1.", flag), text))
    return pairs, rest


def layers(options: Namespace) -> list[tuple[dict[str, Any], Path]]:
    """The data and the path of each config, and then of each flag that gives a whole section."""
    found = [shipped.read(name) for name in options.config]
    for flag, text in options.settings:
        key, _, rest = flag.removeprefix("--").partition(".")
        if key != "problem" and text and rest in ("", "class_path", "help"):
            is_file = Path(text).suffix in (".yaml", ".yml", ".json")
            data = read_yaml(text) if is_file else read_value(text)
            found.append(
                ({key: data}, Path(text).expanduser().absolute() if is_file else Path(flag))
            )
    return found


def dotted(options: Namespace) -> list[tuple[str, str]]:
    """The settings of one option of the model, the data or the Trainer."""
    single = r"--(model|data|trainer)\.(?!class_path$|help$).+"
    return [(flag, text) for flag, text in options.settings if re.fullmatch(single, flag)]


def _options_in_source(name: str) -> list[str] | None:
    """The options of "module:Class", or None if its source does not show them."""
    module, _, cls = name.partition(":")
    package, *inner = module.split(".")
    with suppress(OSError, StopIteration, SyntaxError, AttributeError, TypeError):
        file = Path(importlib.util.find_spec(package).origin).parent.joinpath(*inner)  # type: ignore[union-attr, arg-type]
        node: Any = ast.parse(file.with_suffix(".py").read_bytes())
        for wanted in (cls, "__init__"):
            node = next(each for each in node.body if getattr(each, "name", None) == wanted)
        names = [each.arg for each in node.args.args[1:] + node.args.kwonlyargs]
        if not node.args.kwarg:
            return [name for name in names if name not in ("problem", "seed")]
    return None


def _options_before_import(options: Namespace) -> dict[str, list[str] | None]:
    """The options of each section. With a checkpoint and no method, they are those of any."""
    given, named = [data for data, _ in layers(options)], {}
    for key in ("model", "data"):
        names = (name_and_arguments(data.get(key))[0] for data in given)
        named[key] = [None, *filter(None, names)][-1]
    is_open = options.command == "solve" or options.ckpt_path or getattr(options, "run", None)
    is_open = is_open or any(data.get("ckpt_path") or data.get("auto") for data in given)
    possible: list[Any] = [*methods.TRAINED.values()] if is_open else [methods.DEFAULT]
    possible = possible if named["model"] is None else [methods.named(named["model"])]
    found = {"trainer": _options_in_source(_TRAINER)}
    for key, role in (("model", "module"), ("data", "data")):
        each = [method and _options_in_source(getattr(method, role)) for method in possible]
        found[key] = None if None in each else [name for names in each for name in names or ()]
    if named["data"] is not None and not str(named["data"]).startswith("mfot_lightning."):
        found["data"] = None
    return found


def check_problem(options: Namespace) -> None:
    """Refuse a config that is not there, and a --problem.KEY that a plain `Problem` lacks."""
    keys = _options_in_source(_PROBLEM) or []
    given = [data.get("problem") or {} for data, _ in layers(options)]
    flags = [flag for flag, _ in options.settings if flag.startswith("--problem")]
    asked = [f"{flag}.".split(".")[1] for flag in flags]
    is_plain = all(isinstance(each, dict) and each.keys() <= {*keys} for each in given)
    if is_plain and all(key.islower() and key not in ("class_path", "init_args") for key in asked):
        refuse_unknown(asked, keys, "--problem")


def _hint(flag: str, valid: list[str]) -> str:
    """Offer a flag of the same last name, or else of a close one, in this section if it has any."""
    section, _, word = flag.lstrip("-").replace("-", "_").rpartition(".")
    near = [each for each in valid if each.startswith(f"--{section}.")] or valid
    same = [each for each in valid if re.split(r"^-+|\.", each)[-1] == word]
    by_name = {re.split(r"^-+|\.", each)[-1]: each for each in same or near}
    return suggestion(word, by_name, shown=by_name)


def check(options: Namespace, strays: list[str], known: Mapping[str, Any] | None = None) -> None:
    """Refuse `strays`, and any setting that is not one of the `known` options of its section."""
    command, wrong = options.command, list(strays)
    if not (strays or dotted(options)):
        return
    trains = command in ("fit", "solve")
    if not trains:
        known = dict.fromkeys(("model", "data", "trainer"), ())
    sections: Mapping[str, Any] = known or _options_before_import(options)
    for flag, _ in dotted(options):
        key, name = flag.strip("-+").split(".")[:2]
        wrong += [flag] if sections[key] is not None and name not in sections[key] else []
    if wrong:
        valid = [f"--{key}.{name}" for key, names in sections.items() for name in names or ()]
        hint = _hint(wrong[0], options.flags + valid)
        if not trains and not strays:
            hint = " It does not train, and runs in one process on the CPU."
        elif not hint and wrong[0].startswith(("--model.", "--data.")):
            hint = " Each method has its own, and --config chooses the method."
        raise ProblemError(
            f"{command} has no option {wrong[0]}.{hint} `mfot {command} --help` lists the options."
        )
