"""Which costs make routes differ, and paying for them between the times of a grid."""

import pytest
import torch
from support.floors import crossing, door
from support.solutions import direct

import mfot_lightning as mfot
from mfot_lightning.data.particles import draw_particles
from mfot_lightning.evaluation.outcome import simulate
from mfot_lightning.methods.direct.particles import Simulator
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.ranks import ALONE
from mfot_lightning.reference import solve_reference
from mfot_lightning.simulation import simulator


def bump(x, y):
    return lambda z: (-(z[..., :2] - z.new_tensor([x, y])).square().sum(-1) / 0.2).exp()


@pytest.mark.parametrize(
    ("term", "is_rough"),
    [
        (mfot.Disc([0, 0], 0.3), True),
        (mfot.Potential(bump(0, 0), 50), True),
        (mfot.Potential(bump(0, 4), -200), True),
        (mfot.Potential(lambda t, x: (t - 0.7).relu() * bump(0, 0)(x), 200), True),
        (mfot.Potential(bump(0, 0), 1e-3), False),
        (mfot.Potential(lambda x: x.pow(4).sum(-1)), False),
        (mfot.QuadraticState(-1.0), False),
        (mfot.Attraction([0, 2], times=[0, 1], weight=[0, 40]), False),
        (mfot.Aversion(10.0), False),
    ],
)
def test_roughness_is_found_from_values(term, is_rough):
    assert crossing(term).structure.rough == ((1,) if is_rough else ())


@pytest.mark.parametrize(("y", "radius"), [(2.5, 0.15), (6.0, 0.6)])
def test_a_reward_with_no_tail_is_not_taken_for_an_empty_floor(y, radius):
    def stall(x):
        return -(1 - (x - x.new_tensor([0, y])).square().sum(-1) / radius**2).relu().square()

    with pytest.raises(mfot.UnsupportedProblemError):
        solve_reference(crossing(mfot.Potential(stall, 1500)), solver="lq")


def test_the_directions_in_which_walls_vary_are_found():
    axes = crossing(mfot.Potential(bump(0, 0), 50), dim=7).structure.rough_axes
    torch.testing.assert_close(axes @ axes.T, torch.tensor([1.0, 1, 0, 0, 0, 0, 0]).double().diag())


def test_points_within_steps_have_the_law_of_brownian_motion():
    rng, times = sampling.generator(0), torch.tensor([0.0, 1.0], dtype=torch.float64)
    x = torch.stack([torch.zeros(20000, 2), 0.7 * sampling.normal((20000, 2), rng)])
    share, normal = torch.full((1, 20000), 0.3).double(), sampling.normal((1, 20000, 2), rng)
    t, y = simulator.within_steps(crossing(), times, x, share, normal)
    assert (t == share).all() and y.var().item() == pytest.approx(0.49 * 0.3, rel=0.03)


@pytest.mark.parametrize("judge", ["report", "training"])
def test_a_wall_that_every_position_misses_is_paid_for(judge):
    """Agents start from one point and go straight, at the speed 3, in steps far over 0.01."""
    wall = mfot.Box([0.1, -9], [0.11, 9], weight=1000)
    ends = mfot.Samples([[-1.5, 0.0]]), mfot.Samples([[1.5, 0.0]])
    solution = direct(problem := mfot.Problem(*ends, cost=[mfot.Kinetic(0.5), wall]), size=0)
    solution.policy.offset.data[0, 0] = 3 / solution.policy.unit[0]
    line = torch.linspace(0, 0.2, 20001, dtype=torch.float64)
    exact = wall.state_cost(None, torch.stack([line, 0 * line], 1), None).sum() * 1e-5 / 3
    if judge == "report":
        outcome = simulate(solution, 8192, 16, 0, watch=True)
        assert outcome.contacts.entered() == 1
    else:
        batch = draw_particles(problem, 8192, 16, sampling.generator(0))
        outcome = Simulator(problem, "heun", 0.6, False)(solution.policy, batch, ALONE)
    assert outcome.costs[1].mean().item() == pytest.approx(exact.item(), rel=0.2)


def test_a_step_meets_a_wall_only_if_it_goes_inside():
    wall = door(thickness=0.004).cost[1]
    steps = [[[-0.5, y], [0.45, y]] for y in (0.0, 0.79, 0.81)] + [[[-0.5, 0.0], [-0.01, 0.0]]]
    x, times = torch.tensor(steps).double().transpose(0, 1), torch.tensor([0.0, 0.1]).double()
    assert wall.meets(times, x).tolist() == [True, True, False, False]
    cart = mfot.MovingObstacle(mfot.Disc([0, -1], 0.2), [0, 0.1], [[0, 0], [0, 2]])
    assert cart.meets(times, x).tolist() == [True, False, False, False]
