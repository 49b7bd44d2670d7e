import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support.references import CASES, LQ, gaussian_bridge_cost, lq_general

import mfot_lightning as mfot
from mfot_lightning import Gaussian, Kinetic, LinearDynamics, Problem, QuadraticState
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.reference import solve_reference

ENDS = Gaussian([0.0], 1.0), Gaussian([2.0], 0.5)
INTEGRATOR = {"A": [[0, 1], [0, 0]], "B": [[0], [1]]}


def optimum(*args, **kwargs):
    return solve_reference(Problem(*args, **kwargs), solver="lq").info["optimal_cost"]


@pytest.mark.parametrize("name", LQ)
def test_known_optima(name):
    build, expected = CASES[name]
    info = solve_reference(build()).info
    assert (info["solver"], info["finished"]) == ("lq", True)
    assert info["optimal_cost"] == pytest.approx(expected, rel=5e-7)
    assert info["discretisation_error"] < 1e-9 * expected


@pytest.mark.parametrize(("a", "b"), [(1.0, 4.0), (1e-8, 1e-8), (1e4, 1e-4), (1e-6, 9.0)])
def test_bridge_closed_form_even_between_narrow_ends(a, b):
    cost = optimum(Gaussian([0.0], a), Gaussian([0.0], b), LinearDynamics(sigma=1.0))
    assert cost == pytest.approx(gaussian_bridge_cost(a, b, 1.0), rel=1e-7)


def test_double_integrator_pays_for_the_cubic_path():
    costs = [
        optimum(Gaussian([0, 0], 0.1), Gaussian([far, 0], 0.1), LinearDynamics(**INTEGRATOR))
        for far in (0, 1)
    ]
    assert costs[1] - costs[0] == pytest.approx(12 / 2, rel=1e-9)


class Coupled(mfot.CostTerm):
    def cost(self, t, x, v, crowd):
        return ((v - x / 2 + crowd.mean / 3 + 1).square() + (x - crowd.mean).square()).sum(-1)


PLANE = Gaussian([0, 0], 0.1), Gaussian([1, 0], [[0.2, 0.05], [0.05, 0.1]])
HARD = {
    "general": lq_general,
    "noise on the position": lambda: Problem(
        *PLANE, LinearDynamics(**INTEGRATOR, sigma=[[0.5], [0]])
    ),
    "long and unstable": lambda: Problem(*ENDS, LinearDynamics(A=2.0, sigma=1.0), horizon=20),
    "negative Q": lambda: Problem(*ENDS, cost=[Kinetic(0.5), QuadraticState(-0.5)], horizon=3),
    "cross terms": lambda: Problem(*PLANE, LinearDynamics(sigma=0.3), Coupled()),
}


@pytest.mark.parametrize("name", HARD)
def test_the_control_reaches_the_target_at_the_stated_cost(name):
    """The moments' own equations are integrated, at points with the flow's mean and covariance."""
    problem = HARD[name]()
    solution, d = solve_reference(problem), problem.dim

    def rates(t, y):
        offsets = np.linalg.cholesky(y[d:-1].reshape(d, d)).T * d**0.5
        offsets = np.vstack([offsets, -offsets])
        x, t = torch.from_numpy(y[:d] + offsets), torch.tensor(t, dtype=torch.float64)
        state = t, x, solution.policy.control(t, x), mfot.problem.crowd.ParticleCrowd(x)
        b = problem.drift(*state).numpy()
        half = offsets.T @ b / (2 * d) + problem.diffusion.numpy()
        return [*b.mean(0), *(half + half.T).ravel(), problem.running_cost(*state).mean().item()]

    start, end = (
        np.concatenate([part.numpy().ravel() for part in law.moments()])
        for law in (problem.initial, problem.target)
    )
    y = solve_ivp(rates, (0, problem.horizon), [*start, 0], "DOP853", rtol=1e-9, atol=1e-10).y
    assert y[:-1, -1] == pytest.approx(end, abs=1e-5)
    assert y[-1, -1] == pytest.approx(solution.info["optimal_cost"], rel=1e-5)


def test_units_and_origin_do_not_matter():
    length, time, origin = np.array([1e-4, 1e5]), 3600.0, np.array([1e3, -1e11])
    ends = [
        Gaussian(origin + law.mean.numpy() * length, law.cov.numpy() * np.outer(length, length))
        for law in PLANE
    ]
    dynamics = LinearDynamics(B=length / time, sigma=[0.3, 0.6] * length / math.sqrt(time))
    expected = optimum(*PLANE, LinearDynamics(sigma=[0.3, 0.6]))
    assert optimum(*ends, dynamics, Kinetic(0.5 / time), time) == pytest.approx(expected, rel=1e-7)


def test_a_cost_is_recognised_by_its_values():
    dynamics = LinearDynamics(sigma=0.5)
    stated = [Kinetic(0.2), mfot.Congestion(0.3, 1.0, 0.0), mfot.Aversion(0.0)]
    stated.append(mfot.Potential(lambda x: (x[..., 0] - 1) ** 2 + 3))
    moved = Gaussian([-1.0], 1.0), Gaussian([1.0], 0.5)
    expected = 3 + optimum(*moved, dynamics, [Kinetic(0.5), QuadraticState(1.0)])
    assert optimum(*ENDS, dynamics, stated) == pytest.approx(expected, rel=1e-9)


class Quartic(Kinetic):
    def cost(self, t, x, v, crowd):
        return super().cost(t, x, v, crowd) + 1e-3 * v.pow(4).sum(-1)


class Windy(LinearDynamics):
    def drift(self, t, x, v, crowd):
        return super().drift(t, x, v, crowd) + t[..., None]


class Folded(Gaussian):
    def sample(self, n, generator):
        return super().sample(n, generator).abs()


WALL = mfot.Potential(lambda x: (x[..., 0] - 9).relu() ** 2)
SPRING = mfot.Interaction(lambda z: z.square().sum(-1))


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"cost": Quartic(0.5)}, "cost is not"),
        ({"cost": [Kinetic(0.5), WALL]}, "cost is not"),
        ({"cost": [Kinetic(0.5), SPRING]}, "cost is not"),
        ({"cost": [Kinetic(0.5), mfot.Entropy(1e-3)]}, "cost is not"),
        ({"dynamics": Windy()}, "drift is not"),
        ({"initial": Folded([0.0], 1.0)}, "Folded, is not Gaussian"),
        ({"target": mfot.GaussianMixture([1, 1], [[0.0], [0.5]], 1.0)}, "is not Gaussian"),
    ],
)
def test_look_alikes_are_refused(change, why):
    with pytest.raises(UnsupportedProblemError, match=why):
        optimum(**{"initial": ENDS[0], "target": ENDS[1]} | change)


def test_an_unsteered_coordinate_must_arrive_by_itself():
    start, dynamics = Gaussian([0, 0], 1.0), LinearDynamics(B=[[1], [0]], sigma=1.0)
    assert optimum(start, Gaussian([1, 0], 2.0), dynamics) == pytest.approx(0.5)
    with pytest.raises(ProblemError, match="cannot be reached.*its mean"):
        optimum(start, Gaussian([1, 1], 2.0), dynamics)
    with pytest.raises(ProblemError, match="cannot be reached.*its covariance"):
        optimum(start, Gaussian([1, 0], 1.0), dynamics)


@pytest.mark.parametrize("horizon", [3.2, 7.0])
def test_no_minimum_past_the_conjugate_time_pi(horizon):
    with pytest.raises(ProblemError, match="no minimum"):
        optimum(*ENDS, cost=[Kinetic(0.5), QuadraticState(-0.5)], horizon=horizon)
