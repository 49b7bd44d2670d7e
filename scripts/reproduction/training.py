"""Carry one run to its end, from wherever it stopped."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from common.output import read_json, write_json

import mfot_lightning as mfot
from mfot_lightning.api import shipped
from mfot_lightning.api.folders import SOLUTION
from mfot_lightning.callbacks.checkpoints import LAST
from reproduction.plan import Run

RESULT = "result.json"


@dataclass(frozen=True)
class Limits:
    """`seconds` and `steps` count from the start of a run. `agents` is the size of its report."""

    seconds: float = math.inf
    steps: int | None = None
    agents: int | None = None

    def ended(self, info: dict[str, Any]) -> str | None:
        """Why a run with this `Solution.info` needs no more training, if it needs none."""
        if "reason" in info:
            return "diverged"
        if info["finished"]:
            return "finished"
        if self.steps is not None and info["steps"] >= self.steps:
            return f"cap of {self.steps} steps"
        return f"cap of {self.seconds:g} s" if info["seconds"] >= self.seconds else None


def _train(run: Run, folder: Path, seed: int, limits: Limits) -> mfot.Solution:
    """Without `folder=`, `solve` neither evaluates nor draws, so its seconds are training's."""
    problem, last = mfot.read_problem(shipped.find(run.problem)), folder / LAST
    solution = mfot.load(last) if last.is_file() else None
    while solution is None or not limits.ended(solution.info):
        left = limits.seconds - (solution.info["seconds"] if solution else 0.0)
        solution = mfot.solve(
            problem,
            run.config,
            seed=seed,
            max_steps=limits.steps,
            max_seconds=max(left, 0.5) if math.isfinite(left) else None,
            resume=last if solution else None,
            progress=False,
            trainer={"default_root_dir": folder},
            callbacks=[mfot.Checkpoints()],
        )
        if solution.info.get("interrupted"):
            raise KeyboardInterrupt
    return solution


def complete(run: Run, folder: Path, seed: int, threads: int, limits: Limits) -> str:
    """Train, save and judge the run, unless that is done. Returns what happened, in words."""
    saved = read_json(folder / RESULT)
    if saved and limits.ended(saved["info"]) and (folder / SOLUTION).is_file():
        return "skipped"
    resumed = (folder / LAST).is_file()
    (folder / RESULT).unlink(missing_ok=True)
    solution = _train(run, folder, seed, limits)
    solution.save(folder / SOLUTION)
    info = {key: value for key, value in solution.info.items() if key != "history"}
    result = {"problem": run.problem, "config": run.config, "seed": seed, "threads": threads}
    result |= {"ended": limits.ended(info), "info": info, "report": solution.report(limits.agents)}
    write_json(folder / RESULT, result)
    return f"{'resumed, ' * resumed}{result['ended']}, {info['seconds']:.1f} s"
