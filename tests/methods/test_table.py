"""A new method takes a folder and one line."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support.runs import problem

import mfot_lightning as mfot
from mfot_lightning.api import shipped
from mfot_lightning.methods import METHODS
from mfot_lightning.networks.policy import Policy

DECLARATION = """
from mfot_lightning.methods.declaration import Method

METHOD = Method(
    name="shift",
    summary="One velocity for all",
    module=f"{__name__}.module:ShiftModule",
    data="mfot_lightning.data.particles:ParticleDataModule",
    policy=f"{__name__}.module:Shift",
    advice="Shift harder.",
)
"""
MODULE = """
import torch

from mfot_lightning.methods.base import MethodModule
from mfot_lightning.methods.shift import METHOD
from mfot_lightning.networks.policy import Policy


class Shift(Policy):
    def __init__(self, problem):
        super().__init__()
        self.options, self.v = {}, torch.nn.Parameter(torch.zeros(problem.dim))

    def control(self, t, x):
        return self.v.to(x).expand_as(x)


class ShiftModule(MethodModule):
    declared, method = METHOD, METHOD.name

    def __init__(self, problem, rate: float = 0.1, seed: int = 0):
        super().__init__(problem, locals())
        self.policy = Shift(self.problem)
        self.prepare(torch.float32)

    def configure_optimizers(self):
        return torch.optim.SGD(self.policy.parameters(), self.options["rate"])

    def iterate(self, batch):
        loss = ((batch.target - batch.start).mean(0) - self.policy.v).square().sum()
        self.descend(self.optimizers(), loss, "the loss")
        return {"loss/total": loss}
"""
FIT = """
from mfot_lightning.api import folders
from mfot_lightning.cli import main

folders.write_figures = lambda *_: False
assert main("configs".split()) == 0
assert main("fit -c lq_1d -c shift --model.rat 1".split()) == 2
assert main("fit -c lq_1d -c shift --model.rate 0.25 --trainer.max_steps 1".split()) == 0
assert main("fit --ckpt_path last --trainer.max_steps 2".split()) == 0
"""
LOAD = """
import mfot_lightning as mfot

solution = mfot.load("last")
print(solution.control(0, [[0.0]]).item(), solution.advice, sep="\\n")
"""


@pytest.mark.slow
def test_a_method_that_is_added_to_a_copy_of_the_package_serves_everywhere(tmp_path):
    package = shutil.copytree(Path(mfot.__file__).parent, tmp_path / "mfot_lightning")
    shutil.copytree(shipped.ROOT, package / "configs", dirs_exist_ok=True)
    (folder := package / "methods" / "shift").mkdir()
    (folder / "__init__.py").write_text(DECLARATION)
    (folder / "module.py").write_text(MODULE)
    table = folder.parent / "__init__.py"
    table.write_text(table.read_text().replace('    "admm",\n', '    "admm",\n    "shift",\n'))

    def python(code):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    printed = python(FIT)
    assert all(text in printed for text in ("One velocity", "Did you mean --model.rate"))
    speed, advice = python(LOAD).splitlines()
    assert float(speed) == pytest.approx(1.5)  # half of the way to 2, and half of the rest
    assert advice == "Shift harder."


@pytest.mark.parametrize("name", METHODS)
def test_a_declaration_names_what_its_method_uses(name):
    method = METHODS[name]
    module = method.load("module")(problem())
    assert module.declared is method and type(module.policy) is method.load("policy")
    assert type(module.train_dataloader().source) is method.load("data")
    module.solution().save("saved.ckpt")
    assert mfot.load("saved.ckpt").advice == method.advice


def test_each_method_says_whether_it_takes_a_problem():
    points = mfot.Problem(mfot.Samples([[0.0], [1.0]]), mfot.Gaussian([1.0], 1.0))
    takers = [
        [name for name, method in METHODS.items() if method.load("module").refusal(each) is None]
        for each in (problem(), problem("mean"), points)
    ]
    assert takers == [[*METHODS], ["direct", "dgm"], ["direct", "admm", "bridge"]]


class Still(Policy):
    def __init__(self, problem):
        super().__init__()
        self.options = {}

    def control(self, t, x):
        return 0 * x


def test_any_policy_opens_once_its_class_is_imported(monkeypatch):
    mfot.Solution(problem(), Still(None), "mine").save("saved.ckpt")
    assert torch.equal(mfot.load("saved.ckpt").control(0, torch.ones(1, 1)), torch.zeros(1, 1))
    monkeypatch.delitem(Policy.kinds, Still.kind)
    with pytest.raises(mfot.CheckpointError, match="Still.*Import the module"):
        mfot.load("saved.ckpt")
