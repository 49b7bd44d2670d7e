"""A recipe is a config's `model`, `data`, `trainer` and `seed`: how to solve, as plain data."""

import inspect
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch import callbacks as lightning_callbacks

from mfot_lightning import storage
from mfot_lightning.api import shipped
from mfot_lightning.callbacks import annealing
from mfot_lightning.data.stream import StreamDataModule
from mfot_lightning.errors import CheckpointError, ProblemError
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.problem import checks, imports
from mfot_lightning.problem.plain import anchor_paths, read_yaml
from mfot_lightning.problem.saving import NUMBER_AS_TEXT

Config = dict[str, Any]
KEYS = ("model", "data", "trainer", "seed")
BASES: dict[str, type] = {"model": MethodModule, "data": StreamDataModule}


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    return float(value) if isinstance(value, str) and NUMBER_AS_TEXT.fullmatch(value) else value


def _section(data: Any, where: str, base: Path) -> Config:
    """`{class_path, init_args}`, from that form, from a class's name or from bare options."""
    data = {"class_path": data} if isinstance(data, str) else {} if data is None else data
    if not isinstance(data, dict) or not isinstance(data.get("init_args") or {}, dict):
        raise ProblemError(f"{where} must hold options by name, such as width: 32.")
    options = {k: v for k, v in data.items() if k not in ("class_path", "init_args")}
    options |= data.get("init_args") or {}
    section: Config = {"init_args": {name: _numbers(value) for name, value in options.items()}}
    if "class_path" in data:
        section["class_path"] = imports.anchored(str(data["class_path"]), base)
    return section


def _read_file(path: Path) -> Config:
    config = anchor_paths({"problem": None} | read_yaml(path), path.parent)
    if "seed_everything" in config:
        config["seed"] = config.pop("seed_everything")
    config = {key: value for key, value in config.items() if value is not None}
    for key in BASES.keys() & config.keys():
        config[key] = _section(config[key], f"{path}: {key}", path.parent)
    trainer = config.get("trainer", {})
    if not isinstance(trainer, dict):
        raise ProblemError(f"{path}: trainer must hold options by name, such as max_steps: 100.")
    for owner in (config, trainer):
        for key in {"ckpt_path", "folder", "default_root_dir"} & owner.keys():
            if isinstance(owner[key], str):
                owner[key] = str(path.parent / Path(owner[key]).expanduser())
    return config


def read(name: str | Path, keys: Iterable[str]) -> Config:
    """A config by its shipped name or its path, with no top-level keys but `keys`."""
    path, keys = shipped.find(name), list(keys)
    config = _read_file(path)
    if unknown := [key for key in config if key not in keys]:
        raise ProblemError(
            f"{path} has the top-level key {unknown[0]!r}.{checks.suggestion(unknown[0], keys)} "
            f"It may have {', '.join(keys)}; everything else is indented under one of them."
        )
    if path in shipped.names("methods").values():  # `completed` adds the rest, under a checkpoint's
        return {"model": {"class_path": config["model"]["class_path"], "init_args": {}}}
    return config


def class_of(name: Any, base: type) -> Any:
    """A class from a config. This package's and Lightning's callbacks need no module's name."""
    name = str(name).removeprefix("mfot.")
    if "." not in name:
        owner = lightning_callbacks.__name__ if name in lightning_callbacks.__all__ else None
        name = f"{owner or 'mfot_lightning'}.{name}"
    cls = imports.load(name, None)
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise ProblemError(f"{name} is not a subclass of {base.__name__}; name one that is.")
    return cls


def merged(earlier: Config, later: Config) -> Config:
    """`later` over `earlier`. A different method drops the earlier one's options and callbacks."""
    result = earlier | later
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


def _defaults(method: str) -> Config:
    return _read_file(shipped.names("methods")[method])


def completed(recipe: Config) -> Config:
    """The recipe over its method's shipped config. With no method, it is the direct one."""
    name = recipe.get("model", {}).get("class_path")
    method = "direct" if name is None else class_of(name, MethodModule).method
    defaults = _defaults(method if method in shipped.names("methods") else "dgm")
    for key in BASES:
        if "class_path" in recipe.get(key, {}):
            del defaults[key]["class_path"]
    return merged({"seed": 0} | defaults, recipe)


def of_checkpoint(checkpoint: Mapping[str, Any]) -> Config:
    """The recipe of a checkpoint's run. It names no code but this package's own."""
    training, method = storage.training_of(checkpoint), checkpoint[storage.KEY]["method"]
    recipe: Config = {"trainer": {}, "seed": training["model"].get("seed", 0)}
    for key in BASES:
        options = {name: value for name, value in training[key].items() if name != "seed"}
        recipe[key] = {"init_args": options}
    if method in shipped.names("methods"):
        recipe["model"]["class_path"] = _defaults(method)["model"]["class_path"]
    own = {f"{annealing.__name__}.{name}" for name in vars(annealing) if name.endswith("Annealing")}
    with storage.restoring():
        callbacks = [each for each in training["callbacks"] if each["class_path"] in own]
        values = [value for each in callbacks for value in each["init_args"].values()]
        for name, value in (recipe["model"]["init_args"] | dict(enumerate(values))).items():
            storage.plain_option(value, name)
    recipe["trainer"]["callbacks"] = [
        {"class_path": each["class_path"], "init_args": each["init_args"]} for each in callbacks
    ]
    if training.get("precision") == "64-true":
        recipe["trainer"]["precision"] = "64-true"
    return recipe


def resumed(checkpoint: Mapping[str, Any], recipe: Config) -> Config:
    """`recipe` over that of the checkpoint's run, whose method it may not change."""
    if name := recipe.get("model", {}).get("class_path"):
        storage.training_of(checkpoint, class_of(name, MethodModule).method)
    saved = of_checkpoint(checkpoint)
    if name:
        saved["model"].pop("class_path", None)
    elif "class_path" not in saved["model"]:
        raise CheckpointError("The checkpoint is from an unknown method; give its run's config.")
    return merged(saved, recipe)


def option_names(cls: type) -> list[str]:
    return [name for name in inspect.signature(cls).parameters if name not in ("problem", "seed")]


def refuse_unknown(given: Iterable[str], valid: list[str], owner: str) -> None:
    for name in given:
        if name not in valid:
            raise ProblemError(
                f"{owner} has no option {name!r}.{checks.suggestion(name, valid)} Its options are "
                f"{', '.join(valid)}."
            )


def classes_of(recipe: Config) -> dict[str, Any]:
    """The classes of a completed recipe's "model" and "data", if they take its options."""
    classes = {key: class_of(recipe[key]["class_path"], base) for key, base in BASES.items()}
    for key, cls in classes.items():
        refuse_unknown(recipe[key]["init_args"], option_names(cls), cls.__name__)
    return classes


def callbacks_of(recipe: Config) -> list[L.Callback]:
    listed, built = recipe["trainer"].get("callbacks") or [], []
    for data in listed if isinstance(listed, list) else [listed]:
        section = _section(data, "A callback", Path.cwd())
        cls = class_of(section.get("class_path"), L.Callback)
        refuse_unknown(section["init_args"], option_names(cls), cls.__name__)
        built.append(cls(**section["init_args"]))
    return built
