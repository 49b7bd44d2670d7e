"""How many threads a job gets, on a machine that pretends to have four."""

import os

import lightning as L
import pytest
import torch
from support.runs import Watch, problem, run
from threadpoolctl import threadpool_info, threadpool_limits

import mfot_lightning as mfot
from mfot_lightning.numerics import modes


@pytest.fixture(autouse=True)
def _four_threads_by_default(monkeypatch):
    before = torch.get_num_threads()
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(modes, "_MOST", 4)
    with threadpool_limits(2, "blas"):
        torch.set_num_threads(4)
        yield
    torch.set_num_threads(before)


def counts():
    pools = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
    return torch.get_num_threads(), max(pools, default=None)


def during(case, **options):
    seen = []
    run(case, 1, [Watch(1, lambda _: seen.append(counts()))], **options)
    return seen[0]


@pytest.mark.parametrize("case", ["direct", "dgm", "admm"])
def test_small_work_takes_one_thread_and_gives_the_others_back(case):
    before = counts()
    assert during(case) == (1, before[1] and 1) and counts() == before


@pytest.mark.parametrize(("share", "count"), [(0.9, 1), (2, 2), (100, 4)])
def test_more_work_takes_more_threads(share, count, monkeypatch):
    monkeypatch.setattr(modes, "WORK_PER_THREAD", 32 * (8 + 16) / share)
    assert during("direct")[0] == count


def test_the_users_choice_stands(monkeypatch):
    torch.set_num_threads(3)
    assert during("direct") == counts() and torch.get_num_threads() == 3
    torch.set_num_threads(4)
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    assert during("direct") == counts()


def test_a_bare_trainer_chooses_too_and_restores_after_an_error():
    def fail(module):
        raise ValueError(torch.get_num_threads())

    trainer = L.Trainer(accelerator="cpu", max_steps=2, logger=False, callbacks=Watch(1, fail))
    with pytest.raises(ValueError, match="^1$"):
        trainer.fit(mfot.DirectControlModule(problem(), width=4))
    assert torch.get_num_threads() == 4


def test_ranks_share_the_cores_and_pass_their_count_on():
    with modes.threads_for(100 * modes.WORK_PER_THREAD, processes=2):
        assert (torch.get_num_threads(), os.environ["OMP_NUM_THREADS"]) == (2, "2")
    assert "OMP_NUM_THREADS" not in os.environ
