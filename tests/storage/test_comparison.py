"""The one comparison of problems, which resuming and the page both use."""

import pytest
import torch
from support.runs import DIRECT

import mfot_lightning as mfot
from mfot_lightning.storage.comparison import describe, is_described_by

ENDS = mfot.Gaussian([0.0, 0.0], 0.1), mfot.Gaussian([2.0, 0.0], 0.1)


def with_term(term):
    return mfot.Problem(*ENDS, cost=[mfot.Kinetic(0.5), term])


def network(k):
    layer = torch.nn.Linear(2, 1, dtype=torch.float64)
    layer.weight.data.fill_(1.0), layer.bias.data.fill_(k)
    return with_term(mfot.Potential(torch.nn.Sequential(layer, torch.nn.Flatten(-2))))


def own_dynamics(gain=1.0, sigma=0.1):
    class Own(mfot.Dynamics):
        def drift(self, t, x, v, crowd):
            return gain * v

    return mfot.Problem(*ENDS, Own(sigma))


def own_law(k):
    class Own(mfot.Distribution):
        def sample(self, n, generator):
            return k * torch.rand(n, 2, generator=generator)

    return mfot.Problem(ENDS[0], Own())


def own_problem(k):
    class Own(mfot.Problem):
        pass

    return Own(*ENDS, horizon=k)


def bump(x, height):
    return (-20 * (x - x.new_tensor([1.0, height])).square().sum(-1)).exp()


#: Each makes a problem from a number.
FAMILIES = {
    "argument": lambda k: with_term(mfot.Aversion(k)),
    "closure": lambda k: with_term(mfot.Potential(lambda x: k * x[..., 0])),
    "off the route": lambda k: with_term(mfot.Potential(lambda x: x[..., 0] + bump(x, 1 + k / 2))),
    "between times": lambda k: with_term(
        mfot.Potential(lambda t, x: x[..., 0] * k * (2 * torch.pi * t).sin())
    ),
    "random": lambda k: with_term(mfot.Potential(lambda x: k * x[..., 0] * torch.rand(()))),
    "not finite far out": lambda k: with_term(
        mfot.Potential(lambda x: k * (x[..., 0] + 1.5).log())
    ),
    "kernel": lambda k: with_term(mfot.Interaction(lambda z: (-k * z.square().sum(-1)).exp())),
    "network": network,
    "drift": lambda k: own_dynamics(gain=k),
    "noise": lambda k: own_dynamics(sigma=k),
    "law": own_law,
    "subclass": own_problem,
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_problem_is_itself_when_stated_again_and_no_other(name):
    description = describe(FAMILIES[name](1.0))
    assert is_described_by(FAMILIES[name](1.0), description)
    assert not is_described_by(FAMILIES[name](1.01), description)


def test_built_in_parts_need_no_fingerprint():
    assert set(describe(with_term(mfot.Disc([1.0, 0.0], 0.2)))) == {"problem"}


@pytest.mark.usefixtures("small_results")
def test_resuming_takes_the_same_lambda_and_refuses_another():
    mfot.solve(FAMILIES["closure"](1.0), max_steps=1, folder="run", **DIRECT)
    assert mfot.solve(FAMILIES["closure"](1.0), max_steps=2, resume="run").info["steps"] == 2
    with pytest.raises(mfot.CheckpointError, match="different problem"):
        mfot.solve(FAMILIES["closure"](2.0), max_steps=2, resume="run")
