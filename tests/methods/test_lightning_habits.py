"""What works in any Lightning project."""

import io
import itertools
import os
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.strategies import DDPStrategy
from support.marks import slow_except
from support.runs import CASES, DIRECT, assert_same, problem, run

import mfot_lightning as mfot

pytestmark = pytest.mark.usefixtures("small_results")
METHODS = ["direct", "dgm", "admm"]
LAST = Path("run/checkpoints/last.ckpt")


def bare_trainer(**options):
    return L.Trainer(**{"accelerator": "cpu", "max_steps": 3, "logger": False} | options)


@pytest.mark.parametrize("case", METHODS)
def test_hparams_are_the_options(case):
    _, module = run(case, 1, folder="run", seed=4)
    assert module.hparams.width == 8 and dict(module.hparams) == module.options
    assert module.trainer.datamodule.hparams.seed == 4
    assert torch.load(LAST)["hyper_parameters"] == module.options
    assert "width: 8" in Path("run/hparams.yaml").read_text()


def test_load_from_checkpoint_takes_lightnings_arguments():
    load, module = mfot.DirectControlModule.load_from_checkpoint, run("direct", 3, folder="run")[1]
    assert load(LAST, strict=True, weights_only=True, learning_rate=0.5).learning_rate == 0.5
    assert_same(load(io.BytesIO(LAST.read_bytes()), "cpu").state_dict(), module.state_dict())
    hparams = Path("run/hparams.yaml")
    hparams.write_text(hparams.read_text().replace("c_w: 3.0", "c_w: 7.0"))
    assert load(LAST, hparams_file=hparams).hparams.c_w == 7

    checkpoint = torch.load(LAST)
    del checkpoint["state_dict"]["gap.multiplier"]
    torch.save(checkpoint, "part.ckpt")
    assert torch.equal(load("part.ckpt", strict=False).policy.last, module.policy.last)
    with pytest.raises(mfot.CheckpointError, match="gap.multiplier"):
        load("part.ckpt")
    with pytest.raises(mfot.ProblemError, match="Did you mean learning_rate"):
        load(LAST, lr=0.5)


def test_a_loader_gives_batches_without_a_trainer():
    loader = mfot.ParticleDataModule(problem(), particles=16).train_dataloader()
    first, second = itertools.islice(loader, 2)
    assert first.noise.shape == (12, 16, 1) and not torch.equal(first.start, second.start)
    assert torch.equal(next(iter(loader)).start, first.start)
    assert next(iter(mfot.CollocationDataModule(problem()).train_dataloader())).t.shape == (1024,)


@pytest.mark.parametrize("case", METHODS)
def test_a_trainer_takes_a_loader_in_place_of_its_data_module(case):
    _, trained = run(case, 3)
    source = trained.trainer.datamodule
    module = type(trained)(trained.problem, **trained.hparams)
    bare_trainer().fit(module, type(source)(source.problem, **source.hparams).train_dataloader())
    assert_same(module.state_dict(), trained.state_dict())


def test_a_module_brings_its_own_data_and_refuses_another_kind():
    module, trainer = mfot.DGMModule(problem(), width=2), bare_trainer(max_steps=1)
    trainer.fit(module)
    assert module.iteration == 1 and trainer.test(module)[0]["eval/cost"] > 0
    with pytest.raises(mfot.ProblemError, match="with a CollocationDataModule"):
        bare_trainer().fit(module, torch.utils.data.DataLoader(torch.zeros(4)))


@pytest.mark.parametrize("case", slow_except(CASES, "direct", "dgm", "admm"))
@pytest.mark.slow
def test_autocast_changes_nothing(case):
    x, (plain, module) = torch.linspace(-1, 1, 5)[:, None], run(case, 3)
    again = type(module)(module.problem, **module.hparams)
    data = type(module.trainer.datamodule)(module.problem, **module.trainer.datamodule.hparams)
    with torch.autocast("cpu"):
        solution, _ = run(case, 3)
        bare_trainer().fit(again, data)
        v, cost = solution.control(0.3, x), solution.report()["cost"]
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(v, plain.control(0.3, x)) and cost == plain.report()["cost"]
    assert_same(again.state_dict(), module.state_dict())


def test_on_a_mac_auto_is_the_cpu(monkeypatch, capsys):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True
    )
    _, module = run("direct", 3, trainer={"accelerator": "auto"})
    assert capsys.readouterr().err.count("runs on the CPU") == 1
    again = mfot.DirectControlModule(problem(), **module.hparams)
    bare_trainer(accelerator="auto").fit(
        again, mfot.ParticleDataModule(problem(), DIRECT["particles"])
    )
    assert "runs on the CPU" in capsys.readouterr().err
    assert_same(again.state_dict(), module.state_dict())
    with pytest.raises(mfot.ProblemError, match="no float64"):
        run("direct", 3, trainer={"accelerator": "mps"})


def test_a_strategy_that_forks_is_refused():
    with pytest.raises(mfot.ProblemError, match='strategy="ddp"'):
        run("direct", 1, trainer={"strategy": DDPStrategy(start_method="fork")})


def test_a_strategy_that_spawns_is_refused_in_the_new_process(monkeypatch):
    module, trainer = mfot.DGMModule(problem(), width=2), bare_trainer(strategy="ddp_spawn")
    module.trainer, other = trainer, os.getpid() + 1
    monkeypatch.setattr(os, "getpid", lambda: other)
    with pytest.raises(mfot.ProblemError, match='strategy="ddp"'):
        module.setup("fit")


def test_a_run_is_not_carried_over_to_another_problem():
    def shift(goal):
        return mfot.Problem(mfot.Gaussian([0.0], 0.25), mfot.Gaussian([goal], 0.25))

    def fit(module, goal):
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
        trainer = L.Trainer(accelerator="cpu", max_steps=9, **quiet)
        trainer.fit(module, mfot.ParticleDataModule(shift(goal), particles=32))
        return trainer

    module = mfot.DirectControlModule(shift(1.0), width=4, warm_start=0, iterations=2)
    fit(module, 1.0).save_checkpoint("done.ckpt")
    load = mfot.DirectControlModule.load_from_checkpoint
    assert fit(load("done.ckpt", problem=shift(1.0), iterations=4), 1.0).global_step == 2
    with pytest.raises(mfot.CheckpointError, match="different problem.*Build a new module"):
        fit(load("done.ckpt", problem=shift(2.0)), 2.0)
    with pytest.raises(mfot.ProblemError, match="data module is for a different problem"):
        fit(module, 2.0)
