"""Under SLURM's variables, as its manual says that srun sets them."""

import shutil

import pytest
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from support.runs import run

import mfot_lightning as mfot
from mfot_lightning.api import slurm, trainers

pytestmark = pytest.mark.usefixtures("small_results")


@pytest.fixture
def job(monkeypatch):
    def start(tasks, task=0, **more):
        given = {"NTASKS": tasks, "PROCID": task, "LOCALID": task, "NODEID": 0, "JOB_ID": 7}
        for name, value in (given | {"JOB_NAME": "job", "NODELIST": "localhost"} | more).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return start


def test_a_stray_checkpoint_is_not_resumed(job):
    run("direct", 3, folder="other")
    shutil.copy("other/checkpoints/last.ckpt", "hpc_ckpt_1.ckpt")
    job(1)
    assert run("direct", 1)[0].info["steps"] == 1
    assert run("direct", 4, resume="other")[0].info["steps"] == 4


@pytest.mark.parametrize("trainer", [{}, {"accelerator": "auto"}, {"devices": "auto"}])
def test_each_task_of_a_sweep_is_a_run(job, trainer):
    job(4, 2)
    run("direct", 1, folder="run", trainer=trainer)
    assert mfot.load("run").info["steps"] == 1 and slurm.speaks({})


def test_who_starts_two_processes(job):
    def environment():
        return trainers.make_trainer({"devices": 2}, None).strategy.cluster_environment

    job(1)
    assert isinstance(environment(), LightningEnvironment) and environment().world_size() == 2
    job(2, 1, NTASKS_PER_NODE=2)
    assert isinstance(environment(), SLURMEnvironment) and not slurm.speaks({"devices": 2})
    job(3, NTASKS_PER_NODE=3)
    with pytest.raises(mfot.ProblemError, match="3 tasks, and devices times num_nodes is 2"):
        environment()
