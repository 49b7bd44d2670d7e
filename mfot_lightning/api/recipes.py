"""A recipe is a config's `model`, `data`, `trainer` and `seed`: how to solve, as plain data."""

import inspect
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mfot_lightning import checks, methods
from mfot_lightning.api import shipped
from mfot_lightning.data.stream import StreamDataModule
from mfot_lightning.errors import CheckpointError, ProblemError, refuse_unknown, suggestion
from mfot_lightning.io.configs import name_and_arguments
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.storage import checkpoints, imports
from mfot_lightning.storage.config import anchor_paths
from mfot_lightning.storage.saving import NUMBER_AS_TEXT

Config = dict[str, Any]
KEYS = ("model", "data", "trainer", "seed", "auto")
#: The keys that name a run, which may be "last".
_RUNS = ("ckpt_path", "start_from")
NO_OPTIONS = 'Each method has options of its own, so "auto" takes none.'
BASES: dict[str, type] = {"model": MethodModule, "data": StreamDataModule}


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return float(value) if isinstance(value, str) and NUMBER_AS_TEXT.fullmatch(value) else value


def _section(data: Any, where: str, base: Path) -> Config:
    """`{class_path, init_args}`, from that form, from a class's name or from bare options."""
    name, options = name_and_arguments(data)
    if not isinstance(options, dict):
        raise ProblemError(f"{where} must hold options by name, such as width: 32.")
    section: Config = {"init_args": {key: _numbers(value) for key, value in options.items()}}
    return section if name is None else {"class_path": imports.anchored(str(name), base), **section}


def checked(data: Mapping[str, Any], path: Path, keys: Iterable[str]) -> Config:
    """The data of the config at `path`, in one form that does not depend on its folder."""
    config, keys = anchor_paths({"problem": None, **data}, path.parent), list(keys)
    if "seed_everything" in config:
        config["seed"] = config.pop("seed_everything")
    config = {key: value for key, value in config.items() if value is not None}
    for key in (key for key in config if key not in keys):
        raise ProblemError(
            f"{path} has the top-level key {key!r}.{suggestion(key, keys)} "
            f"It may have {', '.join(keys)}; everything else is indented under one of them."
        )
    for key in BASES.keys() & config.keys():
        config[key] = _section(config[key], f"{path}: {key}", path.parent)
    if isinstance(choice := config.get("auto", False), list):  # the methods to try, in turn
        for name in choice:
            checks.choice(name, f"{path}: each method of auto", methods.table())
    else:
        checks.flag(choice, f"{path}: auto")
    trainer = config.get("trainer", {})
    if not isinstance(trainer, dict):
        raise ProblemError(f"{path}: trainer must hold options by name, such as max_steps: 100.")
    for owner in (config, trainer):
        for key in {"ckpt_path", "start_from", "folder", "default_root_dir"} & owner.keys():
            if isinstance(owner[key], str) and not (key in _RUNS and owner[key] == "last"):
                owner[key] = str(path.parent / Path(owner[key]).expanduser())
    return config


def class_of(name: Any, base: type) -> Any:
    """A module or a data module from a config. This package's need no module's name."""
    name, method = str(name).removeprefix("mfot."), methods.named(name)
    name = method.module if method else name if "." in name else f"mfot_lightning.{name}"
    cls = imports.load(name, None)
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise ProblemError(f"{name} is not a subclass of {base.__name__}; name one that is.")
    return cls


def merged(earlier: Config, later: Config) -> Config:
    """`later` over `earlier`. A different method drops the earlier one's options and callbacks."""
    if later.get("auto") and any("class_path" in earlier.get(key, {}) for key in BASES):
        earlier = {key: value for key, value in earlier.items() if key not in BASES}
        earlier["trainer"] = {
            k: v for k, v in earlier.get("trainer", {}).items() if k != "callbacks"
        }
    result = earlier | later
    if "class_path" in later.get("model", {}):
        result.pop("auto", None)
    result["trainer"] = dict(earlier.get("trainer", {}))
    sections = {key: earlier.get(key, {"init_args": {}}) for key in BASES}
    for key, base in BASES.items():
        new = later.get(key, {"init_args": {}})
        both = [each["class_path"] for each in (sections[key], new) if "class_path" in each]
        if len({class_of(name, base) for name in both}) > 1:
            sections[key] = sections["data"] = {"init_args": {}}
            if key == "model":
                result["trainer"].pop("callbacks", None)
        options = sections[key]["init_args"] | new["init_args"]
        result[key] = sections[key] | new | {"init_args": options}
    result["trainer"] |= later.get("trainer", {})
    return result


def _of_checkpoint(training: Mapping[str, Any], method: methods.Trained) -> Config:
    """The recipe of a checkpoint's run. It names no code but the method's own callbacks.

    Those are known by their names alone, wherever the release that saved them kept them.
    """
    own = {name.partition(":")[2]: name.replace(":", ".") for name in method.callbacks}
    recipe: Config = {"trainer": {"callbacks": []}, "seed": training["model"].get("seed", 0)}
    for key in BASES:
        recipe[key] = {"init_args": {k: v for k, v in training[key].items() if k != "seed"}}
    with checkpoints.restoring():
        values = dict(training["model"])
        for name, value in training["data"].items():  # jsonargparse would import a class in a list
            values[name] = checks.array(value, name).sum() if isinstance(value, list) else value
        for saved in training["callbacks"]:
            module, _, name = saved["class_path"].rpartition(".")
            if name in own and own[name].partition(".")[0] == module.partition(".")[0]:
                arguments = saved["init_args"]
                recipe["trainer"]["callbacks"].append(
                    {"class_path": own[name], "init_args": arguments}
                )
                values |= {f"{name} {key}": value for key, value in arguments.items()}
        for name, value in values.items():
            checkpoints.plain_option(value, name)
    if training.get("precision") == "64-true":
        recipe["trainer"]["precision"] = "64-true"
    return recipe


def completed(recipe: Config, checkpoint: Mapping[str, Any] | None = None) -> Config:
    """The recipe over that of the checkpoint's run, if any, and that over its method's defaults.

    One for "auto" has no "model" and no "data".
    """
    if recipe.get("auto"):
        if any(any(recipe.get(key, {}).values()) for key in BASES):
            raise ProblemError(f"{NO_OPTIONS} Leave out model and data, or name a method.")
        seed = (
            0 if checkpoint is None else checkpoints.training_of(checkpoint)["model"].get("seed", 0)
        )
        return {"seed": seed, "trainer": {}} | {k: v for k, v in recipe.items() if k not in BASES}
    name = recipe.get("model", {}).get("class_path")
    cls = None if name is None else class_of(name, MethodModule)
    method = methods.DEFAULT if cls is None else methods.TRAINED[cls.method]
    if checkpoint is not None:
        training = checkpoints.training_of(checkpoint, cls and cls.method)
        if cls is None:
            if (name := checkpoint[checkpoints.KEY]["method"]) not in methods.TRAINED:
                raise CheckpointError("The checkpoint's method is unknown; give its run's config.")
            method = methods.TRAINED[name]
        recipe = merged(_of_checkpoint(training, method), recipe)
    defaults = shipped.defaults(method)
    for key in BASES:
        if "class_path" in recipe.get(key, {}):
            del defaults[key]["class_path"]
    return merged({"seed": 0} | defaults, recipe)


def option_names(cls: type) -> list[str]:
    return [name for name in inspect.signature(cls).parameters if name not in ("problem", "seed")]


def classes_of(recipe: Config) -> dict[str, Any]:
    """The classes of a completed recipe's "model" and "data", if they take its options."""
    classes = {
        key: class_of(recipe[key]["class_path"], BASES[key]) for key in BASES if key in recipe
    }
    for key, cls in classes.items():
        refuse_unknown(recipe[key]["init_args"], option_names(cls), cls.__name__)
    return classes
