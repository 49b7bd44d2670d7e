import subprocess
import sys

import pytest
import torch
from support.solutions import direct, fields, shift

from mfot_lightning.errors import CheckpointError, UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import (
    Congestion,
    CostTerm,
    Gaussian,
    GaussianMixture,
    Kinetic,
    LinearDynamics,
    Mask,
    Problem,
    QuadraticState,
)
from mfot_lightning.reference import solve_reference
from mfot_lightning.storage.export import export

# Older PyTorch's own loader warns of the buffers that it reads.
pytestmark = pytest.mark.filterwarnings("error", "ignore:The given buffer is not writable")


class Headwind(CostTerm):
    def cost(self, t, x, v, crowd):
        return (1 + t) * (v.sum(-1) - x[..., 0].sin()) ** 2


class Branching(CostTerm):
    def cost(self, t, x, v, crowd):
        return (2.0 if x.sum() > 1e9 else 1.0) * v.square().sum(-1)


def split(cost=None):
    target = GaussianMixture([1, 2], [[-1.0], [2.0]], 0.2)
    return Problem(Gaussian([0.0], 0.3), target, LinearDynamics(sigma=0.5), cost)


def own_terms():
    walls = Mask([[0, 1], [0, 0]], low=[0, 0], high=[2, 2])
    return shift(2, [Kinetic([1.0, 2.0]), Headwind(), walls, QuadraticState(1.0, 1.0)], A_bar=0.3)


CASES = {
    "direct": lambda: direct(shift(3)),
    "direct, one control": lambda: direct(shift(2, A=[[0, 1], [0, 0]], B=[[0], [1]])),
    "own terms": lambda: fields(own_terms(), network="dgm", base=False),
    "congested mixture": lambda: fields(split(Congestion(0.5, 0.1, 1.0))),
    "smoothed congestion": lambda: fields(shift(1, Congestion(0.5, 0.1, 1.0, 0.3))),
    "exact": lambda: solve_reference(shift(2)),
    "table": lambda: solve_reference(split(), "bridge", cells=64, steps=16),
}

ELSEWHERE = """
import pathlib, sys, torch
sys.modules["mfot_lightning"] = None
for path in sorted(pathlib.Path().glob("*.pt2")):
    control = torch.export.load(path).module()
    for t, x, expected in torch.load(path.with_suffix(".pt")):
        torch.testing.assert_close(control(t, x), expected, rtol=1e-4, atol=1e-4, msg=path.stem)
    print(path.stem)
"""


@pytest.mark.slow
def test_every_kind_of_control_runs_without_the_package(tmp_path):
    rng = sampling.generator(0)
    for name, make in CASES.items():
        solution, checks = make(), []
        export(solution, tmp_path / f"{name}.pt2")
        for n, dtype in [(1, torch.float64), (2, torch.float32), (300, torch.float64)]:
            t = sampling.uniform((n,), rng).to(dtype)
            t[0] = n % 2
            x = (1 + sampling.normal((n, solution.problem.dim), rng)).to(dtype)
            checks.append((t, x, solution.control(t, x)))
        assert checks[-1][2].std() > 0.01
        torch.save(checks, tmp_path / f"{name}.pt")
    command = [sys.executable, "-c", ELSEWHERE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert sorted(done.stdout.splitlines()) == sorted(CASES)


def test_precision_is_kept_far_from_the_origin_and_times_are_clamped(tmp_path):
    solution = direct(shift(2, origin=1e9))
    export(solution, tmp_path / "control.pt2")
    control = torch.export.load(tmp_path / "control.pt2").module()
    x = 1e9 + sampling.normal((3, 2), sampling.generator(1))
    t = x.new_tensor([-1.0, 0.4, 7.0])
    torch.testing.assert_close(control(t, x), solution.control(t.clamp(0, 1), x))


def test_a_control_that_cannot_be_traced_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(UnsupportedProblemError, match='cannot trace.*"direct"'):
        export(fields(shift(1, Branching())), tmp_path / "control.pt2")
    assert not list(tmp_path.iterdir())


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(CheckpointError, match="Cannot write"):
        export(direct(shift(1)), tmp_path)
