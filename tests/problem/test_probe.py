"""Nothing that varies is taken for constant, though regular times and near points miss it."""

import math

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.errors import UnsupportedProblemError

ENDS = mfot.Gaussian([0.0], 0.25), mfot.Gaussian([2.0], 0.25)
CHANGES = {
    "none": lambda t, x: 0 * t,
    "one period": lambda t, x: torch.sin(2 * math.pi * t),
    "64 periods": lambda t, x: torch.sin(128 * math.pi * t),
    "a short pulse": lambda t, x: ((t - 0.7).abs() < 0.01) * 1.0,
    "far from the ends": lambda t, x: (x[..., 0] - 7).relu(),
}


class Gain(mfot.Dynamics):
    def __init__(self, change):
        super().__init__(sigma=0.5)
        self.change = change

    def drift(self, t, x, v, crowd):
        return (1 + 0.9 * self.change(t, x))[..., None] * v


class Price(mfot.CostTerm):
    def __init__(self, change):
        self.change = change

    def cost(self, t, x, v, crowd):
        return (1 + 0.9 * self.change(t, x)) * v.square().sum(-1)


def is_refused(attempt):
    try:
        attempt()
    except UnsupportedProblemError:
        return True
    return False


@pytest.mark.parametrize("name", CHANGES)
def test_a_gain_or_a_price_that_varies_is_refused_by_what_needs_a_constant(name):
    gain = mfot.Problem(*ENDS, Gain(CHANGES[name]))
    price = mfot.Problem(*ENDS, mfot.LinearDynamics(sigma=0.5), Price(CHANGES[name]))
    attempts = [
        lambda: mfot.solve(gain, "reference", solver="lq"),
        lambda: mfot.solve(price, "reference", solver="lq"),
        lambda: mfot.solve(gain, "reference", solver="bridge"),
        lambda: mfot.solve(gain, "dgm", max_steps=0, progress=False),
    ]
    assert [*map(is_refused, attempts)] == [name != "none"] * len(attempts)
