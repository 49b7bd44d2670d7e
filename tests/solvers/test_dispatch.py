import gc
import json
import weakref

import pytest
import torch
from support.references import CASES, crossing, lq, lq_general, split

import mfot_lightning as mfot
from mfot_lightning.errors import ProblemError, UnsupportedProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.reference import POLICIES, find_reference, solve_reference
from mfot_lightning.solvers.quantile import Quantile

SMALL = {
    "lq": (lq_general, {}),
    "wide lq": (lambda: lq(10), {}),
    "bridge": (lambda: split(2), {"cells": 48, "steps": 12}),
    "quantile": (CASES["aversion_1d"][0], {"cells": 64, "steps": 24}),
    "plane": (lambda: split(2), {"solver": "plane", "accuracy": 0.01}),
    "grid": (CASES["congestion_1d"][0], {"solver": "grid", "cells": 48, "steps": 18}),
}


@pytest.fixture(scope="module", params=SMALL)
def solution(request):
    """Solved where any use of torch's default device, or of gradients left on, would fail."""
    build, options = SMALL[request.param]
    problem = build()
    with torch.inference_mode(), torch.device("meta"):
        return solve_reference(problem, **options)


def some_points(solution, n=50):
    rng = sampling.generator(0)
    t = solution.problem.horizon * sampling.uniform((n,), rng)
    return t, solution.policy.sample(0.5, n, rng)


def test_a_policy_is_rebuilt_from_plain_data(solution):
    policy, (t, x) = solution.policy, some_points(solution)
    assert json.loads(json.dumps(solution.info)) == solution.info
    assert type(policy) in POLICIES
    again = type(policy)(solution.problem, **json.loads(json.dumps(policy.options)))
    again.load_state_dict(policy.state_dict())
    assert torch.equal(again.control(t, x), policy.control(t, x))


def test_a_time_for_each_point_is_one_time_at_a_time(solution):
    t, x = some_points(solution, 5)
    for function in (solution.policy.control, solution.policy.log_density):
        each = torch.cat([function(time, point[None]) for time, point in zip(t, x, strict=True)])
        torch.testing.assert_close(function(t, x), each)


def test_far_outside_the_control_is_finite_and_the_density_zero(solution):
    t, x = some_points(solution)
    assert solution.control(t, x + 1e6).isfinite().all()
    assert solution.density(t, x - 1e3).max() == 0


def test_samples_follow_the_simulated_population(solution):
    simulated = solution.simulate(n=2048, steps=40).positions[20]
    drawn = solution.policy.sample(solution.problem.horizon / 2, 20000, sampling.generator(1))
    assert ((drawn.mean(0) - simulated.mean(0)).abs() < 0.04 * drawn.std(0)).all()
    torch.testing.assert_close(drawn.std(0), simulated.std(0), rtol=0.04, atol=0)


@pytest.mark.parametrize("solution", ["lq", "bridge", "plane"], indirect=True)
def test_the_control_can_be_exported(solution):
    class Control(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.policy = solution.policy

        def forward(self, t, x):
            return self.policy.control(t, x)

    n = torch.export.Dim("n")
    program = torch.export.export(Control(), some_points(solution), dynamic_shapes=[{0: n}] * 2)
    t, x = some_points(solution, 7)
    torch.testing.assert_close(program.module()(t, x), solution.control(t, x))


@pytest.mark.parametrize(
    ("name", "solver"), [("lq_1d", "lq"), ("split_1d", "bridge"), ("entropy_1d", "quantile")]
)
def test_find_reference_solves_once_and_lets_the_problem_go(name, solver):
    problem = CASES[name][0]()
    found = find_reference(problem)
    assert found.info["solver"] == solver
    assert find_reference(problem).policy is found.policy
    alive = weakref.ref(problem)
    del problem, found
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_find_reference_gives_none_where_it_cannot_be_quick_and_right():
    ends = mfot.Gaussian([0, 0], 1.0), mfot.Gaussian([1, 1], 1.0)
    assert find_reference(crossing(0.1, mfot.Congestion(0.5, 0.1, 1.0), d=3)) is None
    assert find_reference(mfot.Problem(*ends, mfot.LinearDynamics(B=[[1], [0]]))) is None


def test_find_reference_distrusts_a_grid_that_misses_the_detail(monkeypatch):
    monkeypatch.setattr(Quantile, "for_report", lambda *_: {"cells": 32, "steps": 8})
    assert find_reference(CASES["congestion_1d"][0]()) is None


def test_a_refusal_says_why_and_names_a_neural_method():
    problem = mfot.Problem(mfot.Samples([[0.0], [1.0], [3.0]]), mfot.Gaussian([0.0], 1.0))
    with pytest.raises(UnsupportedProblemError, match='(?s)Samples, has no density.*"direct"'):
        solve_reference(problem)
    smoothed = crossing(0.1, mfot.Congestion(0.5, 0.1, 1.0, kernel_width=0.2))
    with pytest.raises(UnsupportedProblemError, match="kernel, which is not local"):
        solve_reference(smoothed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cels": 10}, "no option cels"),
        ({"solver": "lq", "cells": 10}, "no option cells"),
        ({"solver": "exact"}, "solver must be one of"),
        ({"cells": 2.5}, "cells must be a whole number"),
        ({"box": [1, 0]}, "box must be"),
        *(({"solver": name, "cells": 10**6}, "memory") for name in ("bridge", "quantile", "grid")),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ProblemError, match=message):
        solve_reference(split(), **options)
