"""The `mfot` command."""

import csv
import json
import math
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
import yaml
from support.runs import assert_same

import mfot_lightning as mfot
from mfot_lightning.storage.building import from_plain

pytestmark = pytest.mark.usefixtures("small_results")
RUN = Path("lightning_logs/version_0")


@pytest.fixture
def resolved(command):
    return lambda *words: yaml.safe_load(command("fit", *words, "--print_config").out)


def strict_json(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


@pytest.mark.filterwarnings("error::UserWarning")
def test_fit_then_test_validate_and_rerun(fit, command, monkeypatch):
    printed = fit("--config", "lq_1d", "--config", "direct", "--seed", 7)
    assert "converged" in printed.out and str(RUN / "figures") in printed.out
    assert all(line.startswith("direct:") for line in printed.err.splitlines() if line)
    report = strict_json(RUN / "report.json")
    assert report["converged"] is False

    (RUN / "report.json").unlink()
    command("validate", "--ckpt_path", RUN, "--strict", status=3)
    assert not (RUN / "report.json").exists()
    command("test", "--ckpt_path", RUN / "checkpoints/last.ckpt")
    assert strict_json(RUN / "report.json") == report
    command("test", "--config", RUN / "config.yaml", "--ckpt_path", RUN, "--folder", "same")
    assert strict_json("same/report.json") == report
    assert "method" in command("test", "--config", "dgm", "--ckpt_path", RUN, status=2).err

    first, config = mfot.load(RUN), (RUN / "config.yaml").absolute()
    monkeypatch.chdir("same")
    command("fit", "--config", config, "--strict", status=3)
    assert_same(mfot.load(RUN).policy.state_dict(), first.policy.state_dict())
    options = {"width": 8, "warm_start": 2, "time_steps": 4, "particles": 32}
    solved = mfot.solve(first.problem, "direct", seed=7, max_steps=3, **options)
    assert_same(solved.policy.state_dict(), first.policy.state_dict())


@pytest.mark.parametrize("method", ["dgm", "admm"])
def test_the_other_methods_fit_and_resume(method, command):
    tiny = ["--model.width", 8, "--data.points", 64, "--data.domain", "[-6, 8]"]
    command("fit", "-c", "lq_1d", "-c", method, *tiny, "--trainer.max_steps", 2)
    command("fit", "--ckpt_path", RUN, "--trainer.max_steps", 3)
    solution = mfot.load("lightning_logs/version_1")
    assert (solution.method, solution.info["steps"]) == (method, 3)


class Spoil(L.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if module.iteration == 3:
            module.policy.last.data.fill_(math.nan)


def test_divergence_has_its_own_status_and_valid_json(fit):
    spoil = f"--trainer.callbacks+={__name__}.Spoil"
    printed = fit("--config", "lq_1d", spoil, "--model.warm_start=0", steps=9, status=4)
    report = strict_json(RUN / "report.json")
    assert "diverged" in printed.err and "step 3" in report["reason"] and report["w2"] is None


def test_later_configs_and_the_command_line_win(resolved):
    Path("a.yaml").write_text("model: {width: 5, depth: 3}\ntrainer: {max_steps: 7}\nseed: 2")
    Path("b.yaml").write_text("model: {init_args: {depth: 4, learning_rate: 1e-2}}")
    config = resolved("--model.init_args.width", 6, "-c", "direct", "-c", "a.yaml", "-c", "b.yaml")
    options = config["model"]["init_args"]
    assert [options[name] for name in ("width", "depth", "learning_rate")] == [6, 4, 0.01]
    assert (config["seed"], config["trainer"]["max_steps"]) == (2, 7)
    assert len(config["trainer"]["callbacks"]) == 2

    Path("c.yaml").write_text(yaml.safe_dump(config))
    config = resolved("-c", "c.yaml", "-c", "dgm")
    assert config["model"]["init_args"] == resolved("-c", "dgm")["model"]["init_args"]
    assert config["trainer"] == {"max_steps": 7, "callbacks": []}


def test_problem_overrides_merge_or_replace(resolved):
    Path("sub").mkdir()
    Path("sub/end.csv").write_text("1\n2\n3\n")
    Path("sub/change.yaml").write_text(
        "problem:\n  initial: {Gaussian: {cov: 4}}\n  target: {Samples: {points: end.csv}}\n"
        "  cost: {Kinetic: {R: 2}, Aversion: {weight: 1}}"
    )
    words = ["--problem.dynamics.sigma=0.5", "--problem.cost.Aversion.weight", 3]
    config = resolved(
        "-c", "lq_1d", "-c", "sub/change.yaml", *words, "--problem.initial.mean", "[5]"
    )
    problem = from_plain(config["problem"], trust=True)
    assert [each.item() for each in problem.initial.moments()] == [5, 4]
    assert problem.target.points.flatten().tolist() == [1, 2, 3]
    assert config["problem"]["dynamics"] == {"A": 1.0, "B": 1.0, "sigma": 0.5}
    assert problem.term_names == ["Kinetic", "Aversion"] and problem.cost[1].weight == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fti", "Did you mean fit"),
        ("fit", "no problem"),
        ("fit -c lq1d", "Did you mean lq_1d"),
        ("fit -c typo.yaml", "Did you mean model"),
        ("fit -c lq_1d --width 3", "Did you mean --model.width"),
        ("fit -c lq_1d --model.width wide", "--model.width: Expected a int"),
        ("fit -c lq_1d --model.width 0", "at least 1"),
        ("fit -c lq_1d -c dgm --model.time_steps 2", "no option"),
        ("fit -c lq_1d --seed -1", "seed"),
        ("fit -c lq_1d --problem.horizon", "needs a value"),
        ("fit -c lq_1d --problem.horizon [", "not valid YAML"),
        ("fit -c lq_1d --problem.target.Gausian.cov 1", "Did you mean Gaussian"),
        ("fit -c lq_1d --problem.cost.Entropy.weight 1", "one of the terms Kinetic"),
        ("fit -c lq_1d --trainer.precision 16-mixed", "too coarse"),
        ("fit -c lq_1d --trainer.gradient_clip_val 1", "clipping"),
        ("fit -c lq_1d --trainer.callbacks+=Evaluation --trainer.callbacks.agents=1", "at least"),
        ("fit -c lq_1d --folder typo.yaml/run", "Cannot make the folder"),
        ("test", "needs --ckpt_path"),
        ("test --ckpt_path . ", "holds neither"),
        ("test --ckpt_path . --model.width 3", "does not train"),
        ("report", "required"),
        ("configs nothing", "mfot configs"),
    ],
)
def test_mistakes_get_one_line(line, message, command):
    Path("typo.yaml").write_text("modle: {width: 3}")
    [printed] = command(*line.split(), status=2).err.splitlines()
    assert message in printed and not Path("lightning_logs").exists()


def test_help_shows_the_chosen_methods_options(command):
    assert "predict" in command("--help").out
    printed = command("fit", "--config", "dgm", "--help").out
    assert "--model.hjb_weight" in printed and "--model.time_steps" not in printed


def test_configs_are_listed_and_copied(command):
    assert {"lq_1d", "direct"} <= set(command("configs").out.split())
    command("configs", "lq_2d")
    assert mfot.read_problem("lq_2d.yaml").dim == 2
    assert "exists" in command("configs", "lq_2d", status=2).err


def test_predict_matches_columns_by_name(command):
    points = torch.randn(64, 2, generator=torch.Generator().manual_seed(0))
    ends = [mfot.Samples(points + shift, names=["east", "north"]) for shift in (0, 1)]
    solution = mfot.solve(mfot.Problem(*ends), max_steps=2, width=8, particles=32)
    solution.save("crowd.ckpt")
    Path("start.csv").write_text("age,North,east\n30,2,1\n,4,3\n")
    Path("other.csv").write_text("b,a\n2,1\n4,3\n")
    words = ["predict", "--ckpt_path", "crowd.ckpt", "--steps", 4]
    expected = solution.simulate(steps=4, start=[[1, 2], [3, 4]]).positions.numpy()

    command(*words, "--start", "start.csv")
    assert np.array_equal(np.load("paths.npz")["positions"], expected)
    assert "--columns" in command(*words, "--start", "other.csv", status=2).err
    command(*words, "--start", "other.csv", "--columns", "a", 0, "--output", "paths.csv")
    header, *rows = csv.reader(Path("paths.csv").read_text().splitlines())
    assert header == ["agent", "time", "east", "north", "control_0", "control_1"]
    assert np.array_equal(np.array(rows, float)[:, 2:4], expected.swapaxes(0, 1).reshape(-1, 2))
    assert "overwrite" in command(*words, "--start=start.csv", "--output=start.csv", status=2).err


def test_export_and_report(fit, command):
    fit("--config", "lq_1d", "--folder", "first_try")
    command("export", "first_try")
    t, x = torch.tensor([0.2, 0.7]), torch.tensor([[0.0], [1.0]])
    exported = torch.export.load("control.pt2").module()(t, x)
    torch.testing.assert_close(exported, mfot.load("first_try").control(t, x))
    command("report", "first_try/checkpoints/last.ckpt", "--output", "page.html")
    assert "first_try" in Path("page.html").read_text("utf-8")
