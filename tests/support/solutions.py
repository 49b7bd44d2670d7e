"""Problems and untrained solutions for the tests of figures, the page and export."""

import io

import torch

from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import (
    Box,
    Disc,
    Gaussian,
    Kinetic,
    LinearDynamics,
    Mask,
    MovingObstacle,
    Potential,
    Problem,
    Quadric,
    RelativeEntropy,
    Samples,
)
from mfot_lightning.solution import Solution


def shift(dim, cost=None, origin=0.0, **dynamics):
    """N(origin, 0.25) to N(origin + 2, 0.09) in every coordinate."""
    ends = Gaussian([origin] * dim, 0.25), Gaussian([origin + 2.0] * dim, 0.09)
    return Problem(*ends, LinearDynamics(**{"sigma": 0.3} | dynamics), cost)


def _randomised(policy, size, dtype):
    rng = sampling.generator(5)
    for parameter in policy.parameters():
        parameter.data = (parameter.data + size * sampling.normal(parameter.shape, rng)).to(dtype)
    return policy


def direct(problem, size=0.05, **info):
    policy = ControlNetwork(problem, width=8, depth=2, activation="silu", time_terms=3, seed=0)
    return Solution(problem, _randomised(policy, size, torch.float32), "direct", info)


def fields(problem, size=0.05, network="mlp", base=True):
    policy = FieldNetworks(problem, network, 6, 2, 3, base, cap=None, pinned=True, seed=0)
    return Solution(problem, _randomised(policy, size, torch.float32), "dgm")


def render(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=30)


def _broken(problem, value):
    solution = direct(problem)
    solution.policy.gain.data.fill_(value)
    return solution


def _awkward_ends(initial, target):
    return direct(Problem(Samples(initial), Samples(target)), size=0.0)


def _soft(dim):
    initial, wanted = shift(dim).ends
    return direct(Problem(initial, terminal_cost=RelativeEntropy(wanted)))


def _busy_floor():
    return [
        Kinetic(0.5),
        Mask([[0, 1, 0], [0, 0, 0], [0, 0, 1]], low=[-1, -1], high=[3, 3]),
        MovingObstacle(Disc([0.0, 1.0], 0.4), times=[0, 1], offsets=[[0, 0], [2, 0]]),
        Quadric([0.0, 0.0], [0.0, -1.0], -7.0),
        Potential(lambda t, x: (x[..., 0] - t).square()),
    ]


_LINE = [[0.0, 5.0], [1.0, 5.0], [3.0, 5.0]]
_GATE = MovingObstacle(Box([0.5], [1.0]), times=[0, 1], offsets=[[0], [1]])

#: Solutions that a figure could stumble over.
AWKWARD = {
    "nan 1-D": lambda: _broken(shift(1), float("nan")),
    "nan 2-D": lambda: _broken(shift(2), float("nan")),
    "runaway 2-D": lambda: _broken(shift(2), 30.0),
    "runaway 3-D": lambda: _broken(shift(3), 1e3),
    "point masses 1-D": lambda: _awkward_ends([[1.0]], [[1.0]]),
    "point masses 2-D": lambda: _awkward_ends([[0.0, 0.0]], [[1.0, 0.0]]),
    "constant coordinate": lambda: _awkward_ends(_LINE, _LINE[1:]),
    "one control of two": lambda: direct(shift(2, A=[[0, 1], [0, 0]], B=[[0], [1]])),
    "two controls of one": lambda: direct(shift(1, [Kinetic(0.5), _GATE], B=[[1, 2]])),
    "one control of three": lambda: direct(shift(3, B=[[1], [1], [1]])),
    "far away": lambda: direct(shift(2, origin=1e9)),
    "busy floor": lambda: direct(shift(2, _busy_floor())),
    "no target 1-D": lambda: _soft(1),
    "no target 2-D": lambda: _soft(2),
    "no target 3-D": lambda: _soft(3),
}
