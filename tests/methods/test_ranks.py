"""Two gloo processes on loopback."""

import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import EarlyStopping
from support import kinds
from support.bridges import normal, solved, split
from support.floors import tiny_run
from support.pretend_gpu import pretend_gpu
from support.runs import (
    CASES,
    DIRECT,
    FLAGS,
    FOUR_STEPS,
    Watch,
    assert_same,
    process,
    run,
    status_of,
)

import mfot_lightning as mfot
from mfot_lightning.cli import main, results

pytestmark = pytest.mark.usefixtures("small_results")
DOUBLE = {"precision": "64-true"}
#: The direct method ends with a check and an annealing step; the others make several updates.
RUNS = {
    case: (case, {"iterations": FOUR_STEPS["direct"]} if "direct" in case else {}) for case in CASES
}
RUNS["dgm_many_points"] = ("dgm", {"points": 512})  # more rows than weights
STEPS = 4


def as_rank(rank, function, *arguments):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(LOCAL_RANK=str(rank), MASTER_PORT="0", GLOO_SOCKET_IFNAME=loopback)
    dist.init_process_group("gloo", Path("meeting").absolute().as_uri(), rank=rank, world_size=2)
    return function(rank, *arguments)


def on_two_ranks(folder, function, *arguments):
    with ExitStack() as stack:
        children = [
            stack.enter_context(process(folder, rank, as_rank, rank, function, *arguments))
            for rank in range(2)
        ]
        statuses = [status_of(child) for child in children]
    return statuses, [(folder / f"{rank}.log").read_text() for rank in range(2)]


def outcome(name, **trainer):
    (case, options), watch = RUNS[name], Watch()
    eager = [mfot.AlphaAnnealing(threshold=100)] if "direct" in case else []
    solution, module = run(case, STEPS, [watch, *eager], trainer=DOUBLE | trainer, **options)
    logged = {tag: curve[-1][1] for tag, curve in solution.info["history"].items()}
    return {
        "state": module.state_dict(),
        "logged": logged | {"alpha": getattr(module, "alpha", 0), "finished": module.finished},
        "points": watch.batch.start if "direct" in case else watch.batch.normal,
    }


def through_snapshots(**trainer):
    """The control at some points, by the methods whose networks change within such a run."""
    options = {"bridge": {"components": 4, "points": 128}, "direct": DIRECT | {"iterations": 2}}
    problem = mfot.Problem(
        split().initial, split().initial, split().dynamics, snapshots={0.4: split().target}
    )
    t, x = torch.linspace(0, 1, 7).double(), normal(7, 1)
    found = {
        method: solved(problem, method, trainer=DOUBLE | trainer, **own).control(t, x)
        for method, own in options.items()
    }
    growing = problem.replace(growth=mfot.Growth(1.0, [1, 2, 3]))
    grown = solved(growing, "bridge", trainer=DOUBLE | trainer, **options["bridge"])
    return found | {"growth": grown.growth(t, x)}


def train_all(rank):
    outcomes = {name: outcome(name, devices=2) for name in RUNS}
    run("direct", 3, folder=f"run_{rank}", trainer=DOUBLE | {"devices": 2})
    outcomes["resumed"] = run("direct", 5, resume="run_0", trainer={"devices": 2})[1].state_dict()
    outcomes["routes"] = tiny_run(trainer=DOUBLE | {"devices": 2}).state_dict()
    outcomes["legs"] = through_snapshots(devices=2)
    with pytest.raises(mfot.ProblemError, match="use 34"):
        run("direct", 1, particles=33, trainer={"devices": 2})
    torch.save(outcomes, f"{rank}.pt")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    statuses, logs = on_two_ranks(folder, train_all)
    assert statuses == [0, 0], "\n".join(logs)
    return folder, *(torch.load(folder / f"{rank}.pt") for rank in range(2))


@pytest.mark.parametrize("name", RUNS)
def test_two_ranks_equal_one_on_the_joined_batch(name, pair):
    first, second, alone = pair[1][name], pair[2][name], outcome(name)
    assert torch.equal(torch.cat([first["points"], second["points"]]), alone["points"])
    for part in ("state", "logged"):
        assert_same(first[part], second[part])
        assert_same(first[part], alone[part], 1e-7)


def test_two_ranks_learn_and_polish_a_route_as_one_does(pair):
    assert_same(pair[1]["routes"], pair[2]["routes"])
    assert_same(pair[1]["routes"], tiny_run(trainer=DOUBLE).state_dict(), 1e-6)


def test_two_ranks_pass_through_snapshots_as_one_does(pair):
    assert_same(pair[1]["legs"], pair[2]["legs"])
    assert_same(pair[1]["legs"], through_snapshots(), 1e-5)


def test_only_rank_zero_writes(pair):
    assert (pair[0] / "run_0" / "report.json").exists() and not (pair[0] / "run_1").exists()


def test_a_run_resumes_on_any_number_of_ranks(pair):
    unbroken = run("direct", 5, trainer=DOUBLE)[1].state_dict()
    assert_same(pair[1]["resumed"], unbroken, 1e-7)
    assert_same(run("direct", 5, resume=pair[0] / "run_0")[1].state_dict(), unbroken, 1e-7)


def train_each_kind(rank):
    torch.save({kind: kinds.trained(kind, devices=2) for kind in kinds.KINDS}, f"{rank}.pt")


@pytest.mark.slow
def test_two_ranks_train_each_kind_of_problem_as_one_does(tmp_path):
    statuses, logs = on_two_ranks(tmp_path, train_each_kind)
    assert statuses == [0, 0], "\n".join(logs)
    first, second = (torch.load(f"{rank}.pt") for rank in range(2))
    alone = {kind: kinds.trained(kind) for kind in kinds.KINDS}
    assert_same(first, second)
    assert_same(first, alone, 1e-6)


def solve_tables(rank):
    words = ["--method=direct", *FLAGS, "--trainer.devices=2", "--trainer.max_steps=1"]
    results.page_of = lambda solutions: b""
    return main(["solve", "a.csv", "a.csv", *words])


def test_the_summary_of_the_tables_is_printed_once(tmp_path):
    Path("a.csv").write_text("x\n" + "".join(f"{k / 64}\n" for k in range(64)))
    statuses, logs = on_two_ranks(tmp_path, solve_tables)
    assert statuses == [0, 0] and [log.count("Coordinates: x") for log in logs] == [1, 0], logs


class SignalRank(L.Callback):
    def __init__(self, rank: int, number: int):
        self.rank, self.number = rank, number

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if (trainer.global_rank, module.iteration) == (self.rank, 3):
            signal.raise_signal(self.number)


def fit_until_signal(rank, victim, number):
    words = [f"--trainer.callbacks+={__name__}.SignalRank", f"--trainer.callbacks.rank={victim}"]
    words += [f"--trainer.callbacks.number={number:d}", "--trainer.devices=2", "--folder=run"]
    return main(["fit", "--config=lq_1d", *FLAGS, *words])


def test_a_signal_to_one_rank_stops_both_at_one_step(tmp_path):
    statuses, logs = on_two_ranks(tmp_path, fit_until_signal, 1, signal.SIGTERM)
    assert statuses == [128 + signal.SIGTERM, 0], logs
    assert "To resume" in logs[0] and mfot.load("run").info["steps"] == 4


@pytest.mark.parametrize("victim", [0, 1])
def test_a_killed_rank_ends_the_other_and_leaves_the_checkpoint(victim, tmp_path):
    statuses, logs = on_two_ranks(tmp_path, fit_until_signal, victim, signal.SIGKILL)
    assert (statuses[victim], statuses[1 - victim]) == (-signal.SIGKILL, 2), logs
    assert "Traceback" not in logs[1 - victim] and (victim == 0 or "lost contact" in logs[0])
    assert mfot.load("run").info["steps"] >= 1


def train_on_pretend_gpus(rank):
    with pretend_gpu() as log:
        for case in ("direct_density", "dgm", "admm_q"):
            two, look = {"devices": 2}, mfot.Evaluation(every_n_steps=2, agents=128)
            run(case, 3, [look], iterations=FOUR_STEPS[CASES[case][1]], folder=case, trainer=two)
            solution, module = run(case, None, resume=case, trainer=two)
            assert module.finished and ("eval/cost" in solution.info["history"] or rank == 1)
            torch.save(dict(solution.policy.state_dict()), f"{case}_{rank}.pt")
        assert log.operations > 1000
    stop = EarlyStopping("eval/cost", stopping_threshold=1e9)  # which only rank 0 logs
    assert run("direct", 9, [look, stop], trainer=two)[0].info["steps"] == 2


@pytest.mark.slow
def test_every_method_runs_on_two_pretend_gpus(tmp_path):
    statuses, logs = on_two_ranks(tmp_path, train_on_pretend_gpus)
    assert statuses == [0, 0], "\n".join(logs)
    for case in ("direct_density", "dgm", "admm_q"):
        assert_same(*(torch.load(f"{case}_{rank}.pt") for rank in range(2)))
        assert mfot.load(case).info["steps"] == 3
