"""`mfot fit`."""

import inspect
import shlex
from pathlib import Path
from typing import Any

import lightning as L
import yaml
from lightning.pytorch.cli import LightningArgumentParser

from mfot_lightning import storage
from mfot_lightning.api import folders, recipes, runs, trainers
from mfot_lightning.callbacks.progress import say
from mfot_lightning.cli import status
from mfot_lightning.cli.command import Command, brief
from mfot_lightning.cli.evaluate import add_strict, announce
from mfot_lightning.errors import CheckpointError, ProblemError
from mfot_lightning.problem import Problem
from mfot_lightning.problem.plain import from_plain

_LIGHTNING = {name: p.default for name, p in inspect.signature(L.Trainer).parameters.items()}


class _SaveConfig(L.Callback):
    def __init__(self, name: str, text: str, logger: folders.RunLogger) -> None:
        self.name, self.text, self.logger = name, text, logger

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if trainer.is_global_zero:
            storage.write_bytes(Path(self.logger.log_dir, self.name), self.text.encode())


def _changed(arguments: dict[str, Any]) -> dict[str, Any]:
    defaults = _LIGHTNING | trainers.DEFAULTS
    return {name: value for name, value in arguments.items() if value != defaults.get(name)}


class Fit(Command):
    """Train, or resume training, and print the report."""

    name = "fit"

    def options_from_configs(self) -> dict[str, Any]:
        recipe, self.checkpoint = self.given, None
        if self.ckpt_path is not None:
            self.ckpt_path = folders.resume_point(self.ckpt_path)
            self.checkpoint = storage.read(self.ckpt_path)
            recipe = recipes.resumed(self.checkpoint, recipe)
        self.recipe = recipe = recipes.completed(recipe)
        self.classes = recipes.classes_of(recipe)
        recipes.refuse_unknown(recipe["trainer"], list(_LIGHTNING), "The Trainer")
        options = {key: recipe[key]["init_args"] for key in self.classes}
        options |= {key: recipe[key] for key in ("trainer", "folder", "strict") if key in recipe}
        return options | {"seed_everything": recipe["seed"]}

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        text = "The run's folder; by default the next lightning_logs/version_N."
        parser.add_argument("--folder", type=str | None, help=text)
        add_strict(parser)
        text = "Print the whole config, and do not train."
        parser.add_argument("--print_config", dest="print_only", action="store_true", help=text)
        for key, cls in self.classes.items():
            skip = {"problem", "seed"}
            parser.add_class_arguments(cls, key, skip=skip, instantiate=False, fail_untyped=False)
        parser.add_lightning_class_args(L.Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in trainers.DEFAULTS.items()})

    def hint(self, option: str, known: list[str]) -> str:
        method = self.classes["model"].method
        return super().hint(option, known) or f" The method is {method}, which --config changes."

    def _as_yaml(self) -> str:
        """A config that repeats this run from any folder."""
        parsed = yaml.safe_load(self.parser.dump(self.config))
        config: dict[str, Any] = {"seed": parsed["seed_everything"]}
        if "problem" in self.given:
            config["problem"] = self.given["problem"]
        elif self.ckpt_path is not None:
            config["ckpt_path"] = str(self.ckpt_path)
        for key in self.classes:
            name, options = self.recipe[key]["class_path"], self.config[key].as_dict()
            config[key] = {"class_path": name, "init_args": options}
        trainer = config["trainer"] = _changed(parsed["trainer"])
        trainer.setdefault("callbacks", [])
        if "default_root_dir" in trainer:
            trainer["default_root_dir"] = str(Path(trainer["default_root_dir"]).absolute())
        return yaml.safe_dump(config, sort_keys=False, allow_unicode=True, default_flow_style=None)

    def _problem(self) -> Problem:
        if (problem := self.given_problem()) is not None:
            return problem
        if self.checkpoint is None:
            raise ProblemError(
                "There is no problem to solve. Give one, as in `mfot fit --config lq_1d --config "
                "direct`; `mfot configs` lists the shipped ones."
            )
        with storage.restoring():
            return from_plain(self.checkpoint[storage.KEY]["problem"], trust=self.trust)

    def instantiate_classes(self) -> None:
        if self.print_only:
            return
        folder = self.config["folder"] and Path(self.config["folder"]).expanduser()
        if folder:
            folders.require_free(folder, self.ckpt_path)
        shared = {"problem": self._problem(), "seed": self.config["seed_everything"]}
        self.model, self.datamodule = (
            cls(**shared, **self.config[key].as_dict()) for key, cls in self.classes.items()
        )
        # jsonargparse 4.49 renamed this method.
        instantiate = getattr(self.parser, "instantiate", None) or self.parser.instantiate_classes
        try:
            self.config_init = instantiate(self.config)
        except (ValueError, TypeError) as error:
            raise ProblemError(
                f"A callback, logger or plugin is refused: {brief(error)}"
            ) from error
        arguments = _changed({**self.config_init["trainer"]})
        logger = folders.RunLogger(folder or None, arguments.get("default_root_dir"))
        # A config that lacks the problem must not replace the one that began the run.
        keep = "problem" not in self.given and folder and (folder / folders.CONFIG).exists()
        self.config_name = folders.RESUMED_CONFIG if keep else folders.CONFIG
        saver = _SaveConfig(self.config_name, self._as_yaml(), logger)
        arguments["callbacks"] = [*trainers.listed(arguments.get("callbacks")), saver]
        self.trainer = trainers.make_trainer(arguments, logger)

    def _how_to_resume(self, run: runs.Run) -> str:
        if run.folder is None or run.checkpoint is None:
            return "No checkpoint was written."
        words = ["--config", run.folder / self.config_name, "--ckpt_path", run.checkpoint]
        words += ["--folder", run.folder, *(["--trust"] if self.trust else [])]
        return f"To resume:\n  mfot fit {shlex.join(map(str, words))}"

    def execute(self) -> int:
        if self.print_only:
            print(self._as_yaml(), end="")
            return status.OK
        run = runs.train(self.model, self.datamodule, self.trainer, self.ckpt_path)
        if run.folder is None:
            return status.OK  # a launcher would answer any other status by killing rank 0
        if run.stopped_by is not None:
            step = run.solution.info["steps"]
            say(f"Stopped by {run.stopped_by.name} at step {step}. {self._how_to_resume(run)}")
            return status.of_signal(run.stopped_by)
        saved = run.saved
        try:
            folders.write_solution(run.solution, run.folder)
        except CheckpointError as error:
            say(str(error))
            saved = False
        report = run.solution.report()
        outcome = announce(run.solution, report, run.folder, self.trainer.loggers, self.config)
        if not saved:
            raise CheckpointError("The end of the run was not saved. Free some space, and resume.")
        print(f"Solution: {run.folder / folders.SOLUTION}")
        return status.DIVERGED if run.diverged else outcome
