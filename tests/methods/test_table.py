"""A new trained method takes a file and a row of the table. Other parts take a file."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support.runs import problem

import mfot_lightning as mfot
from mfot_lightning.api import shipped
from mfot_lightning.methods import TRAINED
from mfot_lightning.networks.policy import Policy

ROW = """_TRAINED = (
    Trained(
        name="shift",
        summary="One velocity for all",
        module="mfot_lightning.methods.shift:ShiftModule",
        data="mfot_lightning.data.particles:ParticleDataModule",
        policy="mfot_lightning.methods.shift:Shift",
        advice="Shift harder.",
    ),"""
MODULE = """
import torch

from mfot_lightning.methods.base import MethodModule
from mfot_lightning.networks.policy import Policy


class Shift(Policy):
    def __init__(self, problem):
        super().__init__()
        self.options, self.v = {}, torch.nn.Parameter(torch.zeros(problem.dim))

    def control(self, t, x):
        return self.v.to(x).expand_as(x)


class ShiftModule(MethodModule):
    method = "shift"

    def __init__(self, problem, rate: float = 0.1, seed: int = 0):
        super().__init__(problem, locals())
        self.build()

    def build(self):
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
cost = ["--problem.cost", "[{Pressure: {weight: 1}}, {Kinetic: {R: 1}}]", "--folder", "pressed"]
assert main(["fit", "-c", "lq_1d", "-c", "shift", "--trainer.max_steps", "1", *cost]) == 0
"""
LOAD = """
import mfot_lightning as mfot

solution = mfot.load("last")
assert mfot.load("pressed").problem.term_names == ["Pressure", "Kinetic"]
line = mfot.Problem(mfot.Gaussian([0.0], 1.0), mfot.Gaussian([2.0], 1.0))
assert mfot.solve(line, "auto").method == "translation"
print(solution.control(0, [[0.0]]).item(), solution.advice, sep="\\n")
"""


@pytest.mark.slow
def test_what_is_added_to_a_copy_of_the_package_serves_everywhere(tmp_path):
    package = shutil.copytree(Path(mfot.__file__).parent, tmp_path / "mfot_lightning")
    shutil.copytree(shipped.ROOT, package / "configs", dirs_exist_ok=True)
    (package / "methods" / "shift.py").write_text(MODULE)
    table = package / "methods" / "__init__.py"
    table.write_text(table.read_text().replace("_TRAINED = (", ROW))
    guide = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")
    for folder, name in (("problem/costs", "pressure.py"), ("solvers", "translation.py")):
        code = re.search(f'title="{name}"\n(.*?)```', guide, re.DOTALL)[1]
        (package / folder / name).write_text(code)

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


@pytest.mark.parametrize("name", TRAINED)
def test_a_declaration_names_what_its_method_uses(name):
    method = TRAINED[name]
    module = method.load("module")(problem())
    assert module.declared is method and type(module.policy) is method.load("policy")
    assert type(module.train_dataloader().source) is method.load("data")
    module.solution().save("saved.ckpt")
    assert mfot.load("saved.ckpt").advice == method.advice


def test_each_method_says_whether_it_takes_a_problem():
    points = mfot.Problem(mfot.Samples([[0.0], [1.0]]), mfot.Gaussian([1.0], 1.0))
    takers = [
        [name for name, method in TRAINED.items() if method.load("module").refusal(each) is None]
        for each in (problem(), problem("mean"), points)
    ]
    assert takers == [[*TRAINED], ["direct", "dgm"], ["direct", "admm", "bridge"]]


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
