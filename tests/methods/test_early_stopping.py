"""Lightning's `EarlyStopping`, in a run that has no epochs."""

from pathlib import Path

import lightning as L
import pytest
from lightning.pytorch.callbacks import EarlyStopping
from support.marks import slow_except
from support.runs import CASES, problem, run

import mfot_lightning as mfot

pytestmark = pytest.mark.usefixtures("small_results")
NEVER_BETTER = {"patience": 2, "min_delta": 1e9}


@pytest.mark.parametrize(("case", "steps"), [("direct", 5), ("dgm", 3), ("admm", 3)])
def test_patience_counts_the_values_that_are_logged(case, steps):
    stop = EarlyStopping("loss/total", **NEVER_BETTER)  # which the warm start does not log
    solution, module = run(case, 30, [stop])
    assert (solution.info["steps"], solution.info["finished"], stop.strict) == (steps, False, True)


@pytest.mark.parametrize("case", slow_except(CASES, "direct", "dgm", "admm"))
def test_a_method_declares_every_tag_that_it_logs(case):
    solution, module = run(case, 3)
    assert set(solution.info["history"]) == set(module.tags)


def test_it_follows_the_evaluation_callback_without_a_logger():
    callbacks = [
        mfot.Evaluation(every_n_steps=2, agents=128),
        EarlyStopping("eval/w2", **NEVER_BETTER),
    ]
    assert run("direct", 30, callbacks)[0].info["steps"] == 6


@pytest.mark.parametrize(
    ("tag", "trainer", "steps"),
    [("loss/total", {}, 5), ("eval/cost", {"val_check_interval": 2}, 6)],
)
def test_it_stops_a_bare_trainer(tag, trainer, steps):
    module = mfot.DirectControlModule(problem(), width=4, warm_start=2, time_steps=2)
    stop = EarlyStopping(tag, **NEVER_BETTER)
    L.Trainer(accelerator="cpu", max_steps=30, callbacks=stop, **trainer).fit(module)
    assert module.iteration == steps


def test_a_missing_tag_is_refused_before_any_file_is_made():
    with pytest.raises(mfot.ProblemError, match="Did you mean loss/total"):
        mfot.solve(problem(), folder="run", callbacks=[EarlyStopping("loss/totl")])
    assert not Path("run").exists()


class Mine(L.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.log("mine", 1.0)


def test_users_code_gets_one_iteration_to_log_the_tag_and_nothing_is_lost():
    assert run("direct", 9, [Mine(), EarlyStopping("mine")], folder="run")[0].info["steps"] == 4
    with pytest.raises(mfot.ProblemError, match="'yours', which is not logged"):
        run("direct", 9, [Mine(), EarlyStopping("yours")], folder="run", resume="run")
    assert mfot.load("run/solution.ckpt").info["steps"] == 4


def test_a_tag_that_the_run_never_reaches_costs_no_result():
    with pytest.warns(UserWarning, match="never saw 'loss/total'"):
        assert run("direct", 2, [EarlyStopping("loss/total")])[0].info["steps"] == 2
