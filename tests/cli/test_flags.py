"""Flags as in any Lightning project, and answers that do not wait for PyTorch."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import yaml
from support.runs import FLAGS

import mfot_lightning as mfot
from mfot_lightning.api import recipes
from mfot_lightning.cli import settings
from mfot_lightning.methods import TRAINED

pytestmark = pytest.mark.usefixtures("small_results")
WITHOUT_TORCH = """
import sys
sys.modules["torch"] = sys.modules["numpy"] = None
from mfot_lightning.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("line", "status", "text"),
    [
        ("--help", 0, "predict"),
        ("configs", 0, "congestion_1d"),
        ("configs dgm", 0, "dgm.yaml"),
        ("predict --help", 0, "--start"),
        ("fti", 2, "Did you mean fit"),
        ("fit --confg lq_1d", 2, "Did you mean --config?"),
        ("fit -c lq_1d --model.lr 0.1", 2, "Did you mean --model.learning_rate?"),
        ("fit -c lq_1d --max-steps 3", 2, "Did you mean --trainer.max_steps?"),
        ("fit -c lq_1d --trainer.max_step=3", 2, "Did you mean --trainer.max_steps?"),
        ("fit -c lq_1d --model.particles 8", 2, "Did you mean --data.particles?"),
        ("fit -c lq_1d -c paper/dgm --data.particles 8", 2, "no option --data.particles"),
        ("fit --model DGMModule --model.c_w 2", 2, "--config chooses the method"),
        ("fit --ckpt_path run --model.iteration 9", 2, "Did you mean --model.iterations?"),
        ("fit -c lq1d", 2, "Did you mean lq_1d?"),
        ("fit -c lq_1d --problem.horizn 2", 2, "Did you mean horizon?"),
        ("test --ckpt run", 2, "Did you mean --ckpt_path?"),
        ("report run --ouptut page.html", 2, "Did you mean --output?"),
    ],
)
def test_help_and_mistakes_need_no_torch(line, status, text):
    command = [sys.executable, "-c", WITHOUT_TORCH, *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status and text in done.stdout + done.stderr, done.stderr


def test_the_options_read_from_source_are_the_real_ones():
    assert settings._options_in_source(settings._TRAINER) == [
        *inspect.signature(L.Trainer).parameters
    ]
    for method in TRAINED.values():
        for role in ("module", "data"):
            real = recipes.option_names(method.load(role))
            assert settings._options_in_source(getattr(method, role)) == real


class Wider(mfot.DGMModule):
    def __init__(self, problem, factor: int = 2, seed: int = 0):
        super().__init__(problem, width=2 * factor, seed=seed)


def resolved(command, *words):
    return yaml.safe_load(command("fit", *words, "--print_config").out)


@pytest.mark.parametrize(
    "words",
    [
        ["--model", "DGMModule", "--model.width", "5"],
        [
            "--model=mfot_lightning.DGMModule",
            "--model.init_args.width=5",
            "--data",
            "CollocationDataModule",
        ],
        ["-c", "direct", "--model.class_path", "DGMModule", "--model.width", "5"],
        ["--model", "{class_path: DGMModule, init_args: {width: 5}}"],
        ["--model", "model.yaml"],
        ["--model", "dgm", "--model.width", "5"],
        ["-c", "configs/methods/dgm.yaml", "--model.width", "5"],
        ["-c", "dgm.yaml", "--model.width", "5"],
    ],
    ids=" ".join,
)
def test_every_way_to_name_the_model(words, command):
    Path("model.yaml").write_text("{class_path: DGMModule, init_args: {width: 5}}")
    command("configs", "dgm")
    assert resolved(command, *words) == resolved(command, "-c", "dgm", "--model.width", 5)


def test_a_subclass_brings_its_own_options(command):
    config = resolved(command, "--model", f"{__name__}.Wider", "--model.factor", 3)
    assert config["model"]["init_args"] == {"factor": 3}
    printed = command("fit", "--model", f"{__name__}.Wider", "--model.facter", 3, status=2)
    assert "Did you mean --model.factor" in printed.err


def test_help_on_one_class(command):
    printed = command("fit", "--model.help", "DGMModule").out
    assert "--model.hjb_weight" in printed and "--trainer" not in printed
    assert "--model.warm_start" in command("fit", "--model.help").out
    assert "--data.points" in command("fit", "-c", "admm", "--data.help").out
    assert "save_dir" in command("fit", "--trainer.logger.help", "CSVLogger").out


def test_last_starts_a_run_and_then_resumes_it(command):
    words = ["fit", "-c", "lq_1d", *FLAGS, "--ckpt_path", "last", "--trainer.max_steps"]
    assert "no last run" in command("test", "--ckpt_path", "last", status=2).err
    for place in ([], ["--folder", "run"], ["--trainer.default_root_dir", "root"]):
        assert "a new run" in command(*words, 1, *place).err
        assert "Nothing was trained" in command(*words, 1, *place).err
    command(*words, 2)
    command("test", "--ckpt_path", "last")
    assert mfot.load("last").info == mfot.load("lightning_logs/version_2").info
    solution = mfot.solve(mfot.load("last").problem, resume="last", max_steps=3)
    assert (solution.info["steps"], solution.policy.options["width"]) == (3, 8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--trainer.logger CSVLogger", "CSVLogger.*save_dir"),
        ("--trainer.callbacks+=EarlyStopping", "EarlyStopping.*monitor"),
        ("--trainer.callbacks+=Timer --trainer.callbacks.verbos=1", "Timer.*verbos"),
        ("--trainer.logger CSVLoger", "CSVLoger"),
    ],
)
def test_a_refused_class_is_named_with_the_cause(words, message, command):
    [line] = command("fit", "-c", "lq_1d", *words.split(), status=2).err.splitlines()
    assert re.search(message, line) and ":." not in line
