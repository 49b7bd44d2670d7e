"""`solve`, and the modules under a bare Trainer."""

import inspect
import json
import logging
import math
import random
import signal
import warnings
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from support.marks import slow_except
from support.runs import CASES, DIRECT, Watch, assert_same, problem, run
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.overrides import TorchFunctionMode

import mfot_lightning as mfot
from mfot_lightning.api import shipped

pytestmark = pytest.mark.usefixtures("small_results")
METHODS = ["direct", "dgm", "admm"]
PDE_TAGS = {"loss/hjb", "loss/kfp", "loss/initial_bc", "loss/terminal_bc"}
TAGS = {
    "direct": {"loss/total", "loss/running", "loss/terminal_penalty", "anneal/alpha", "anneal/c_w"},
    "dgm": PDE_TAGS | {"loss/total"},
    "admm": PDE_TAGS | {"admm/primal_residual", "admm/dual_residual"},
}
METRICS = {
    f"eval/{key}" for key in ("cost", "w2", "density_error", "relative_error", "control_error")
}


def global_state():
    levels = [logging.getLogger(name).level for name in ("lightning.pytorch", "lightning.fabric")]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    generators = (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
    )
    return levels, handlers, generators, torch.is_grad_enabled(), torch.get_default_dtype()


def test_every_public_name_exists():
    assert set(mfot.problem.__all__) < set(mfot.__all__) <= set(dir(mfot))


@pytest.mark.parametrize("case", METHODS)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_solve_is_silent_and_leaves_no_trace(case, mode, capfd):
    given, (_, method, options) = problem(), CASES[case]
    with mode(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = global_state()
        solution = mfot.solve(given, method, max_steps=3, progress=False, **options)
        assert global_state() == before
    assert [str(each.message) for each in caught if each.category is not DeprecationWarning] == []
    assert capfd.readouterr() == ("", "")
    assert not list(Path().iterdir()) and not solution._reports
    assert solution.info["steps"] == 3 and solution.info["seconds"] > 0


@pytest.mark.parametrize("case", METHODS)
def test_one_seed_gives_one_result(case):
    first, again, other = (run(case, 3, seed=seed)[1].state_dict() for seed in (1, 1, 2))
    assert_same(first, again)
    with pytest.raises(AssertionError):
        assert_same(first, other)


def test_the_bar_counts_iterations(capsys):
    run("admm_q", 4, progress=True)
    assert "4/4" in capsys.readouterr().err
    run("direct", None, progress=True, iterations=1)
    assert "direct: 3it" in capsys.readouterr().err


def test_the_time_limit_stops_training():
    assert run("direct", 500, max_seconds=1e-3)[0].info["steps"] < 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"widht": 8}, "Did you mean width.*particles"),
        ({"method": "dgn"}, "Did you mean dgm"),
        ({"method": "reference", "max_steps": 3}, "does not train"),
        ({"max_steps": -1}, "max_steps"),
        ({"trainer": {"device": 2}}, "Did you mean devices"),
        ({"trainer": {"precision": "bf16-mixed"}}, "too coarse"),
        ({"trainer": {"precision": "16-true"}}, "too coarse"),
        ({"trainer": {"min_steps": 9}}, "min_steps"),
        ({"trainer": {"max_epochs": 9}}, "limit max_steps"),
        ({"trainer": {"devices": 2, "strategy": "ddp_spawn"}}, 'strategy="ddp"'),
        ({"callbacks": [mfot.Progress]}, "Callback objects"),
        ({"particles": 10**10}, "GB of memory"),
        ({"width": 10**6}, "GB of memory"),
        ({"method": "dgm", "points": 10**11}, "GB of memory"),
        ({"method": "admm", "points": 10**11}, "GB of memory"),
    ],
)
def test_bad_arguments_are_refused_before_any_file_is_made(arguments, message):
    with pytest.raises(mfot.ProblemError, match=message):
        mfot.solve(problem(), folder="run", **arguments)
    assert not Path("run").exists()


def test_another_methods_data_is_refused():
    Path("mixed.yaml").write_text("data: CollocationDataModule")
    with pytest.raises(mfot.ProblemError, match="with a ParticleDataModule"):
        mfot.solve(problem(), "mixed.yaml")


def test_a_recipe_lies_over_the_defaults_and_under_the_options():
    Path("mine.yaml").write_text("model: {depth: 1, width: 5, learning_rate: 1e-2}\nseed: 4")
    watch, annealing = Watch(), mfot.AlphaAnnealing(factor=0.1)
    mfot.solve(problem(), "mine.yaml", max_steps=1, callbacks=[watch, annealing], **DIRECT)
    options, callbacks = watch.module.options, watch.module.trainer.callbacks
    assert [options[key] for key in ("depth", "width", "learning_rate", "seed")] == [1, 8, 0.01, 4]
    assert [each for each in callbacks if isinstance(each, mfot.AlphaAnnealing)] == [annealing]
    assert any(isinstance(each, mfot.PenaltyAnnealing) for each in callbacks)


@pytest.mark.parametrize("name", shipped.names("paper"))
def test_shipped_recipes_run(name):
    solution = mfot.solve(problem(), name, max_steps=1, width=8, progress=False)
    assert name.startswith(f"paper/{solution.method}")
    assert solution.info["steps"] == 1


def test_the_reference_method_reports_and_saves(capsys):
    solution = mfot.solve(problem(), "reference", folder="run", report=True)
    assert "optimal_cost" in capsys.readouterr().out
    assert mfot.load("run").info == solution.info


@pytest.mark.parametrize("case", METHODS)
def test_every_tag_reaches_tensorboard(case):
    _, method, options = CASES[case]
    look = mfot.Evaluation(every_n_steps=2, agents=128)
    mfot.solve(problem(), method, max_steps=3, folder="run", callbacks=[look], **options)
    events = EventAccumulator("run").Reload()
    assert TAGS[case] | METRICS | {"eval/converged"} <= set(events.Tags()["scalars"])
    for tag in METRICS:
        assert [event.step for event in events.Scalars(tag)] == [2, 3]


def test_watching_does_not_change_training():
    watched = run("direct", 4, [mfot.Evaluation(every_n_steps=1)], folder="run")[1]
    assert_same(watched.state_dict(), run("direct", 4)[1].state_dict())


def test_figures_reach_the_folder_and_tensorboard(real_results):
    run("direct", 3, folder="run")
    names = {path.stem for path in Path("run/figures").glob("*.png")}
    assert {"density", "control"} <= names
    assert set(EventAccumulator("run").Reload().Tags()["images"]) == {f"figures/{n}" for n in names}


def test_a_folder_with_a_run_is_not_overwritten():
    run("direct", 1, folder="run")
    with pytest.raises(mfot.CheckpointError, match="already holds a run"):
        run("direct", 1, folder="run")


def spoil(module):
    with torch.no_grad():
        for parameter in module.policy.parameters():
            parameter.fill_(math.nan)


def test_divergence_keeps_the_best_solution_and_the_checkpoint(capsys):
    callbacks = [Watch(43, spoil), mfot.Checkpoints(every_n_steps=1)]
    solution, _ = run("direct", 50, callbacks, folder="run")
    assert "Kinetic is nan at step 43" in solution.info["reason"]
    assert "Kinetic is nan at step 43" in capsys.readouterr().err
    report, last = json.loads(Path("run/report.json").read_text()), "run/checkpoints/last.ckpt"
    assert not report["converged"] and "step 43" in report["reason"] and report["cost"] > 0
    assert mfot.load(last).info["steps"] == 42
    assert_same(mfot.load(last).policy.state_dict(), solution.policy.state_dict())
    assert "reason" in mfot.load("run").info


def test_divergence_at_the_first_step_raises():
    class Spoil(L.Callback):
        def on_train_start(self, trainer, module):
            spoil(module)

    with pytest.raises(mfot.NonFiniteLossError, match="step 0"):
        run("direct", 3, [Spoil()])


@pytest.mark.parametrize("case", METHODS)
def test_precision_decides_the_weights_only(case):
    usual = torch.float64 if case == "dgm" else torch.float32
    for precision, dtype in (("32-true", usual), ("64-true", torch.float64)):
        solution, module = run(case, 3, trainer={"precision": precision})
        solution.save("saved.ckpt")
        for each in (module, mfot.load("saved.ckpt").policy):
            assert {parameter.dtype for parameter in each.parameters()} == {dtype}
            assert {b.dtype for b in each.buffers() if b.is_floating_point()} == {torch.float64}


class Defaults(TorchFunctionMode):
    """Finds this package's calls that make a tensor without naming its device and its dtype."""

    MAKERS = "tensor zeros ones empty full eye arange linspace rand randn randint randperm"

    def __init__(self):
        super().__init__()
        self.makers = {getattr(torch, name) for name in self.MAKERS.split()}
        self.seen, self.found = 0, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function in self.makers:
            frame = inspect.currentframe().f_back
            if frame.f_globals["__name__"].startswith("mfot_lightning"):
                self.seen += 1
                needed = {"device", "dtype"} if result.is_floating_point() else {"device"}
                if needed - set(kwargs or {}):
                    self.found.add(f"{frame.f_globals['__name__']}:{frame.f_lineno}")
        return result


@pytest.mark.parametrize("case", slow_except(CASES, "direct", "direct_growth", "dgm", "admm"))
def test_no_tensor_takes_the_default_device_or_dtype(case):
    short = {"iterations": 2} if case.startswith("direct") else {}  # which ends with a check
    with Defaults() as defaults:
        run(case, 4, **short)
    assert defaults.seen and not defaults.found


@pytest.mark.parametrize("case", METHODS)
def test_a_bare_trainer_fits_tests_and_predicts(case):
    _, trained = run(case, 1)
    source = trained.trainer.datamodule
    module = type(trained)(problem(), **trained.options | {"iterations": 2})
    data = type(source)(problem(), **source.options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer = L.Trainer(accelerator="cpu", max_epochs=-1)
        trainer.fit(module, data)
        for evaluate in (trainer.validate, trainer.test):
            assert evaluate(module, data)[0]["eval/cost"] > 0
        [paths] = trainer.predict(module, torch.zeros(1, 5, 1))
    texts = [str(each.message) for each in caught if each.category is not DeprecationWarning]
    assert [text for text in texts if "LeafSpec" not in text and "GPU" not in text] == []
    assert module.finished and paths["positions"].shape == (101, 5, 1)
    again = type(module).load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert_same(again.state_dict(), module.state_dict())
