"""`mfot validate` and `mfot test`."""

from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.loggers import Logger

from mfot_lightning.api import folders, load, recipes
from mfot_lightning.callbacks.monitors import FIGURES
from mfot_lightning.cli import status
from mfot_lightning.cli.overrides import config_of, problem_in
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import ownership
from mfot_lightning.io.writing import make_folder
from mfot_lightning.solution import Solution


def announce(
    solution: Solution,
    report: Mapping[str, Any],
    folder: Path | None,
    loggers: Iterable[Logger],
    strict: bool,
) -> int:
    """Print the report, write the results if there is a folder, and give the exit status."""
    print(report, flush=True)
    if folder is not None:
        drawn = folders.write_results(solution, report, folder, loggers)
        print(f"\nReport:   {ownership.place(folder, folders.REPORT)}")
        if drawn:
            print(f"Figures:  {folder / FIGURES}")
    return status.UNCONVERGED if strict and not report["converged"] else status.OK


def open_solution(options: Namespace) -> tuple[Solution, recipes.Config]:
    """The checkpoint's solution, and the command's config. It takes files of every kind."""
    config = config_of(options)
    config["seed"] = options.seed or 0  # a config's seed is for training
    if config.get("ckpt_path") is None:
        raise ProblemError(
            f"{options.command} needs --ckpt_path, or a run after its name: a checkpoint, or a "
            "folder such as lightning_logs/version_0."
        )
    L.seed_everything(config["seed"], workers=True, verbose=False)
    config["ckpt_path"] = folders.checkpoint_in(str(config["ckpt_path"]))
    solution, model = load(config["ckpt_path"], options.trust, problem_in(config)), config["model"]
    known, asked = {"method": solution.method} | solution.policy.options, dict(model["init_args"])
    if "class_path" in model:
        asked["method"] = recipes.class_of(model["class_path"], recipes.BASES["model"]).method
    for name, value in asked.items():
        if value is not None and known.get(name, value) != value:
            raise ProblemError(
                f"The config has {name}={value!r}, but the checkpoint has {known[name]!r}. "
                f"Leave the config out: {options.command} needs only the run."
            )
    return solution, config


def validate(options: Namespace) -> int:
    solution, config = open_solution(options)
    folder = None
    if options.command == "test" and config.get("folder"):
        folder = Path(config["folder"]).expanduser()
    elif options.command == "test":
        folder = folders.folder_of(config["ckpt_path"]) or folders.new_folder()
    if folder is not None:
        make_folder(folder)
    report = solution.report(options.agents, config["seed"])
    return announce(solution, report, folder, (), config["strict"])


test = validate
