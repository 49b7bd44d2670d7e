"""Who starts a run's processes under SLURM, and which of them speaks."""

import os
from collections.abc import Mapping
from typing import Any

import lightning as L
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector

from mfot_lightning.errors import ProblemError


def _processes(settings: Mapping[str, Any]) -> int:
    """How many the Trainer's arguments ask for, on all machines."""
    own = {key: settings[key] for key in ("accelerator", "devices") if key in settings}
    alone = L.Trainer(**own, plugins=[LightningEnvironment()], barebones=True)
    return alone.num_devices * settings.get("num_nodes", 1)


def environment(settings: Mapping[str, Any]) -> list[ClusterEnvironment]:
    """The plugin, if any, that keeps Lightning from taking all of SLURM's tasks for ranks.

    Tasks beside a run of one process are other runs. With one task, Lightning starts the rest.
    """
    is_given = any(isinstance(each, ClusterEnvironment) for each in settings["plugins"])
    if is_given or not SLURMEnvironment.detect() or TorchElasticEnvironment.detect():
        return []
    wanted, tasks = _processes(settings), int(os.environ["SLURM_NTASKS"])
    if wanted == 1 or (tasks == 1 and settings.get("num_nodes", 1) == 1):
        return [LightningEnvironment()]
    if wanted != tasks:
        raise ProblemError(
            f"SLURM has started {tasks} tasks, and devices times num_nodes is {wanted}. Make "
            "--ntasks-per-node equal to devices, and --nodes to num_nodes; or set devices to 1 "
            "for a run in each task."
        )
    return []


def speaks(settings: Mapping[str, Any]) -> bool:
    """Whether this process is its run's first. In a sweep, each task is."""
    ranks = (
        os.environ[name] for name in ("RANK", "LOCAL_RANK", "SLURM_PROCID") if name in os.environ
    )
    is_alone = settings.get("devices", 1) in (1, "1") and settings.get("num_nodes", 1) == 1
    return is_alone or next(ranks, "0") == "0"


class NamedCheckpointsOnly(_CheckpointConnector):
    """Under SLURM, Lightning would resume from any hpc_ckpt_N.ckpt that lies in the folder."""

    _hpc_resume_path = None  # type: ignore[assignment]
