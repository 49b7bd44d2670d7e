"""The Trainer's section of a config, whose classes jsonargparse checks and builds."""

import argparse
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import lightning as L
from lightning.pytorch.cli import LightningArgumentParser

from mfot_lightning.errors import ProblemError
from mfot_lightning.io.configs import name_and_arguments
from mfot_lightning.storage import imports

#: The arguments that take one object or several, and for which any string is a class's name.
_LISTS = ("callbacks", "logger", "plugins")
#: jsonargparse's reasons that say only that a value is not of some other type.
_VAGUE = re.compile("Expected a (NoneType|list|collections|(config )?path)|Does not validate")


def listed(value: Any) -> list[Any]:
    """Lightning takes one object, several or none wherever it takes a list."""
    if value is None or isinstance(value, bool):
        return []
    is_several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if is_several else [value]


def trainer_parser() -> LightningArgumentParser:
    parser = LightningArgumentParser(
        usage=argparse.SUPPRESS, description="", add_help=False, exit_on_error=False
    )
    parser.add_lightning_class_args(L.Trainer, "trainer")
    return parser


@contextmanager
def brief_errors(advice: str = "") -> Iterator[None]:
    """Give jsonargparse's account of a bad value, without its tour of the types that it tried."""
    try:
        yield
    except (argparse.ArgumentError, ValueError, TypeError) as error:
        text = re.sub(r"<class '([\w.]+)'>|typing\.Literal", r"\1", str(error))
        text = re.sub(r"Problem with given class_path '(?:[\w.]+\.)?(\w+)'", r"\1", text)
        key = re.match(r'Parser key "(.+?)":', text)
        text = text[key.end() if key else 0 :].partition("\n  Given")[0].partition("\nGiven")[0]
        whole, *reasons = re.split(r"\n\s*- ", text)
        reason = " ".join(next((r for r in reasons if not _VAGUE.match(r)), whole).split())
        raise ProblemError(
            f"{f'--{key[1]}: ' if key else ''}{reason.rstrip('.')}.{advice}"
        ) from None


def _spelt_out(data: Any) -> dict[str, Any]:
    """Import a class's module as a problem's would be, and give it in jsonargparse's one form."""
    name, arguments = name_and_arguments(data)
    if "." in (name := re.sub(r"^mfot\.", "mfot_lightning.", str(name))):
        imports.load(name, None)
    extra = {"dict_kwargs": arguments.pop("dict_kwargs")} if "dict_kwargs" in arguments else {}
    return {"class_path": name, "init_args": arguments, **extra}


def _each_class(arguments: Mapping[str, Any], action: Any) -> dict[str, Any]:
    def visit(key: str, value: Any) -> Any:
        if key in _LISTS and isinstance(value, list):
            return [visit(key, item) for item in value]
        is_name = isinstance(value, str) and key in _LISTS
        is_class = is_name or (isinstance(value, dict) and "class_path" in value)
        return action(key, _spelt_out(value)) if is_class else value

    return {key: visit(key, value) for key, value in arguments.items()}


def spelt_out(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The Trainer's arguments, as jsonargparse reads them."""
    return _each_class(arguments, lambda key, data: data)


def built(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The Trainer's arguments, with an object in place of each class that is named."""

    def build(key: str, data: dict[str, Any]) -> Any:
        parser = trainer_parser()
        # jsonargparse 4.49 renamed this method.
        instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes
        with brief_errors():
            return instantiate(parser.parse_object({"trainer": {key: data}}))["trainer"][key]

    return _each_class(arguments, build)
