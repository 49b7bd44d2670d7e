"""`mfot validate` and `mfot test`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.loggers import Logger

from mfot_lightning import storage
from mfot_lightning.api import folders, recipes
from mfot_lightning.callbacks.figures import FIGURES
from mfot_lightning.cli import status
from mfot_lightning.cli.command import Command
from mfot_lightning.errors import ProblemError
from mfot_lightning.solution import Solution


def add_strict(parser: LightningArgumentParser) -> None:
    text = f"Exit with status {status.UNCONVERGED} if the report is not converged."
    parser.add_argument("--strict", action="store_true", help=text)


def announce(
    solution: Solution,
    report: Mapping[str, Any],
    folder: Path | None,
    loggers: Iterable[Logger],
    options: Any,
) -> int:
    """Print the report, write the results if there is a folder, and give the exit status."""
    print(report, flush=True)
    if folder is not None:
        drawn = folders.write_results(solution, report, folder, loggers)
        print(f"\nReport:   {folder / folders.REPORT}")
        if drawn:
            print(f"Figures:  {folder / FIGURES}")
    return status.UNCONVERGED if options["strict"] and not report["converged"] else status.OK


class OnSolution(Command):
    """A command on a saved solution. It needs no Trainer, so it takes files of every kind."""

    def instantiate_classes(self) -> None:
        if self.ckpt_path is None:
            raise ProblemError(
                f"{self.name} needs --ckpt_path: a checkpoint, or a run's folder such as "
                "lightning_logs/version_0."
            )
        self.path = folders.checkpoint_in(self.ckpt_path)
        entry = storage.read(self.path)[storage.KEY]
        self.solution = storage.unpack(entry, self.trust, self.given_problem())
        self._refuse_another_model(entry)

    def _refuse_another_model(self, entry: Mapping[str, Any]) -> None:
        model, policy = self.given["model"], self.solution.policy
        known = {"method": entry["method"]} | policy.options
        asked = dict(model["init_args"])
        if "class_path" in model:
            asked["method"] = recipes.class_of(model["class_path"], recipes.BASES["model"]).method
        for name, value in asked.items():
            if value is not None and known.get(name, value) != value:
                raise ProblemError(
                    f"The config has {name}={value!r}, but the checkpoint has {known[name]!r}. "
                    f"Leave the config out: {self.name} needs only --ckpt_path."
                )

    def hint(self, option: str, known: list[str]) -> str:
        if option.partition(".")[0] in ("--model", "--data", "--trainer"):
            return " It does not train, and runs in one process on the CPU."
        return super().hint(option, known)


class Validate(OnSolution):
    """Print a checkpoint's report, and write nothing."""

    name = "validate"

    def options_from_configs(self) -> dict[str, Any]:
        return {"strict": self.given.get("strict", False)}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--agents", type=int | None, help="How many agents to simulate.")
        add_strict(parser)

    def folder(self) -> Path | None:
        return None

    def execute(self) -> int:
        report = self.solution.report(self.config["agents"], self.config["seed_everything"])
        return announce(self.solution, report, self.folder(), (), self.config)


class Test(Validate):
    """Print a checkpoint's report, and write it with the figures."""

    name = "test"

    def options_from_configs(self) -> dict[str, Any]:
        return super().options_from_configs() | {"folder": self.given.get("folder")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        text = "Where to write; by default the checkpoint's run's folder, or else a new one."
        parser.add_argument("--folder", type=str | None, help=text)

    def folder(self) -> Path:
        if self.config["folder"]:
            return Path(self.config["folder"]).expanduser()
        return folders.folder_of(self.path) or folders.new_folder()
