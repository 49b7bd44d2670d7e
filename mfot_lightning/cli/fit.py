"""`mfot fit`."""

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning as L
import yaml

from mfot_lightning.api import auto, folders, parsing, recipes, runs, shipped, slurm, trainers
from mfot_lightning.api.entry import opened_start
from mfot_lightning.cli import settings, status
from mfot_lightning.cli.evaluate import announce
from mfot_lightning.cli.options import Parser
from mfot_lightning.cli.overrides import config_of, problem_in
from mfot_lightning.errors import CheckpointError, ProblemError, refuse_unknown
from mfot_lightning.io import ownership
from mfot_lightning.io.console import command_line, notify
from mfot_lightning.methods import TRAINED
from mfot_lightning.solution import Solution
from mfot_lightning.storage import checkpoints

#: Writes more results, given the solution, the run's folder and the seed.
Finish = Callable[[Solution, Path, int], None]
#: The Trainer's options that do not rule out a method that needs no training.
_FOR_ANY_METHOD = {"callbacks", "default_root_dir", "enable_progress_bar", "max_time"}


class _SaveConfig(L.Callback):
    def __init__(self, name: str, text: str, logger: folders.RunLogger) -> None:
        self.name, self.text, self.logger = name, text, logger

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if trainer.is_global_zero:
            ownership.write_bytes(Path(self.logger.log_dir), self.name, self.text.encode())


def _changed(arguments: dict[str, Any]) -> dict[str, Any]:
    defaults = trainers.LIGHTNING | trainers.DEFAULTS
    return {name: value for name, value in arguments.items() if value != defaults.get(name)}


def _print_help(parser: Any, sections: list[str]) -> None:
    """All options, or only those of the sections that were asked about, such as --model."""
    print("" if sections else Parser("fit").format_help())
    for group in re.split(r"\n\n(?=\S)", parser.format_help()):
        if not sections or any(f"\n  {section}." in group for section in sections):
            print(group, end="\n\n")


def _apply_flags(recipe: recipes.Config, options: Namespace) -> dict[str, Any]:
    """Put the flags and every default in the recipe. Returns its Trainer's section for a file."""
    classes, parser = recipes.classes_of(recipe), parsing.trainer_parser()
    parser.set_defaults({f"trainer.{key}": value for key, value in trainers.DEFAULTS.items()})
    for key, cls in classes.items():
        skip = {"problem", "seed"}
        parser.add_class_arguments(cls, key, skip=skip, instantiate=False, fail_untyped=False)
    asked = [flag[:-5] for flag, _ in options.settings if re.fullmatch(r"--\w+\.help", flag)]
    if options.help or asked:
        _print_help(parser, asked)
        raise SystemExit(status.OK)

    known = {key: recipes.option_names(cls) for key, cls in classes.items()}
    for flag, _ in settings.dotted(options) if recipe.get("auto") else ():
        if not flag.startswith("--trainer"):
            raise ProblemError(f"{recipes.NO_OPTIONS} Leave out {flag}, or name a method.")
    settings.check(options, [], known | {"trainer": trainers.LIGHTNING})
    refuse_unknown(recipe["trainer"], trainers.LIGHTNING, "The Trainer")
    given = {key: recipe[key]["init_args"] for key in classes}
    given["trainer"] = parsing.spelt_out(recipe["trainer"])
    words = [re.sub(r"(?<=\.help)=$", "", "=".join(pair)) for pair in settings.dotted(options)]
    with parsing.brief_errors(" `mfot fit --help` lists the options."):
        parsed = parser.parse_args(words, parser.parse_object(given))
    for key, cls in classes.items():
        name = recipe[key]["class_path"]
        if cls.__module__.startswith("mfot_lightning."):  # which may go by many names
            name = shipped.class_path(f"{cls.__module__}:{cls.__name__}")
        recipe[key] = {"class_path": name, "init_args": parsed[key].as_dict()}
    recipe["trainer"] = _changed(parsed["trainer"].as_dict())
    return _changed(yaml.safe_load(parser.dump(parsed))["trainer"])


def _as_yaml(recipe: recipes.Config, trainer: dict[str, Any]) -> str:
    """A config that repeats this run from any folder."""
    source = "problem" if "problem" in recipe else "ckpt_path"
    keys = ("seed", source, "start_from", "auto", "model", "data", "solve")
    config = {key: recipe[key] for key in keys if recipe.get(key) is not None}
    config["trainer"] = trainer | {"callbacks": trainer.get("callbacks", [])}
    if "default_root_dir" in trainer:
        config["trainer"]["default_root_dir"] = str(Path(trainer["default_root_dir"]).absolute())
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _how_to_resume(run: runs.Run, config: Path, trust: bool) -> str:
    if run.checkpoint is None:
        return "No checkpoint was written."
    words = ["--config", config, "--ckpt_path", run.checkpoint, "--folder", config.parent]
    return f"To resume:\n  mfot fit {command_line(words + ['--trust'] * trust)}"


def _conclude(run: runs.Run, folder: Path, strict: bool) -> int:
    saved = run.saved
    try:
        folders.write_solution(run.solution, folder)
    except CheckpointError as error:
        notify(str(error))
        saved = False
    outcome = announce(run.solution, run.solution.report(), folder, run.loggers, strict)
    if not saved:
        raise CheckpointError("The end of the run was not saved. Mend the cause above, and resume.")
    print(f"Solution: {folder / folders.SOLUTION}")
    return status.DIVERGED if run.diverged else outcome


def fit(options: Namespace) -> int:
    config, finish = config_of(options), None
    if config.get("solve") and config.get("ckpt_path") and not options.print_config:
        from mfot_lightning.cli.results import Results  # matplotlib is slow to load

        finish = Results.of_config(config["solve"]).write
    else:
        config.pop("solve", None)
    return train(options, config, finish)


def _remind_of_tables(run: Path | None) -> None:
    """A checkpoint alone may not name files to read, so only its config leads back to them."""
    config = run and ownership.place(run, folders.CONFIG)
    if config and config.is_file() and b"\nsolve:" in config.read_bytes():
        notify(f"mfot solve began this run. For its moved.csv and page, add --config {config}.")


def train(
    options: Namespace, config: recipes.Config, finish: Finish | None, summary: str = ""
) -> int:
    folder = Path(config["folder"]).expanduser() if config.get("folder") else None
    root = config["trainer"].get("default_root_dir")
    root = dict(options.settings).get("--trainer.default_root_dir", root)
    resume = folders.resume_point(config.get("ckpt_path"), folder, root)
    checkpoint = None if resume is None else checkpoints.read(resume)
    # A run that is resumed has had its start, though its config still names that.
    start_from = None if resume else config.get("start_from")
    start_from = start_from and str(folders.checkpoint_in(start_from).absolute())
    paths = {"ckpt_path": resume and str(resume), "start_from": start_from}
    recipe = recipes.completed(config | paths, checkpoint)
    text = _as_yaml(recipe, _apply_flags(recipe, options))
    if options.print_config:
        print(text, end="")
        return status.OK

    folders.require_free(folder, resume)
    if slurm.speaks(recipe["trainer"]):
        if summary:
            print(summary, end="\n\n", flush=True)
        elif resume and finish is None:
            _remind_of_tables(folders.folder_of(resume))
    L.seed_everything(recipe["seed"], workers=True, verbose=False)
    if (problem := problem_in(recipe)) is None:
        if checkpoint is None:
            raise ProblemError(
                "There is no problem to solve. Give one, as in `mfot fit --config lq_1d --config "
                "direct`; `mfot configs` lists the shipped ones."
            )
        problem = checkpoints.problem_of(checkpoint[checkpoints.KEY], options.trust)
    start = opened_start(start_from, problem, None, options.trust)
    # A config that lacks the problem must not replace the one that began the run.
    keep = "problem" not in recipe and folder and (folder / folders.CONFIG).exists()
    name = folders.RESUMED_CONFIG if keep else folders.CONFIG
    logger = folders.RunLogger(folder, recipe["trainer"].get("default_root_dir"))
    callbacks = parsing.listed(recipe["trainer"].get("callbacks"))
    must_train = bool(resume or callbacks or recipe["trainer"].keys() - _FOR_ANY_METHOD)
    recipe["trainer"]["callbacks"] = [*callbacks, _SaveConfig(name, text, logger)]
    with auto.training(problem, recipe, logger, resume, must_train, True, start) as run:
        if run.folder is None:
            return status.OK  # a launcher would answer any other status by killing rank 0
        if run.solution.method not in TRAINED:
            ownership.write_bytes(run.folder, name, text.encode())
        if run.stopped_by is None:
            outcome = _conclude(run, run.folder, recipe["strict"])
            if finish is not None:
                finish(run.solution, run.folder, recipe["seed"])
            return outcome
    advice = _how_to_resume(run, ownership.place(run.folder, name), options.trust)
    notify(
        f"Stopped by {run.stopped_by.name} at step {run.solution.info.get('steps', 0)}. {advice}"
    )
    return status.of_signal(run.stopped_by)
