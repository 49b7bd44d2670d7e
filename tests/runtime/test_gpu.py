"""Every method on a pretend GPU, which computes on the CPU and enforces CUDA's rules."""

import pytest
import torch
from support.pretend_gpu import DEVICE, pretend_gpu
from support.runs import CASES, assert_same, run

import mfot_lightning as mfot


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(2),
        lambda x: x.numpy(),
        lambda x: torch.ones(2)[x.long()],
        lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_pretend_gpu_refuses_what_cuda_does(fault):
    with pretend_gpu():
        x = torch.zeros(2, device=DEVICE)
        assert (x + torch.tensor(1.0)).device == DEVICE and x.cpu().numpy().sum() == 0
        with pytest.raises((RuntimeError, TypeError), match="GPU"):
            fault(x)


@pytest.mark.parametrize("case", CASES)
def test_a_method_trains_checks_logs_saves_and_resumes(case):
    with pretend_gpu() as log:
        look = mfot.Evaluation(every_n_steps=3, agents=128)
        run(case, 3, [look], iterations=2 if "direct" in case else 4, folder="run")
        solution, module = run(case, None, resume="run")
    assert log.operations > 1000 and module.finished and "eval/cost" in solution.info["history"]
    on_cpu = run(case, None, iterations=module.options["iterations"])[0]
    assert_same(solution.policy.state_dict(), on_cpu.policy.state_dict(), 1e-4)
    assert mfot.load("run").info["steps"] == 3
