"""Every method on a pretend GPU, which computes on the CPU and enforces CUDA's rules."""

import pytest
import torch
from support import agents, runs
from support.floors import evacuation, tiny_run
from support.marks import slow_except
from support.pretend_gpu import DEVICE, pretend_gpu
from support.runs import CASES, DIRECT, FIELDS, FOUR_STEPS, Watch, assert_same, run

import mfot_lightning as mfot

pytestmark = pytest.mark.usefixtures("small_results")
STRAIGHT = DIRECT | {"routes": False}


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


@pytest.mark.parametrize("case", slow_except(CASES, "direct_growth", "dgm"))
def test_a_method_trains_checks_logs_saves_and_resumes(case):
    with pretend_gpu() as log:
        look = mfot.Evaluation(every_n_steps=3, agents=128)
        run(case, 3, [look], iterations=FOUR_STEPS[CASES[case][1]], folder="run")
        solution, module = run(case, None, resume="run")
    assert log.operations > 1000 and module.finished and "eval/cost" in solution.info["history"]
    on_cpu = run(case, None, iterations=module.options["iterations"])[0]
    assert_same(solution.policy.state_dict(), on_cpu.policy.state_dict(), 1e-4)
    assert mfot.load("run").info["steps"] == 3


@pytest.mark.slow
def test_a_route_is_learnt_and_polished_as_on_the_cpu():
    on_cpu = tiny_run().solution()
    with pretend_gpu():
        solution = tiny_run().solution()
    assert_same(solution.policy.state_dict(), on_cpu.policy.state_dict(), 1e-3)


@pytest.mark.parametrize("equilibrium", ["social", "nash"])
def test_agents_leave_as_on_the_cpu(equilibrium):
    def trained():
        options = STRAIGHT | {"iterations": 3, "progress": False}
        return mfot.solve(evacuation(equilibrium), "direct", **options).policy.state_dict()

    on_cpu = trained()
    with pretend_gpu():
        assert_same(trained(), on_cpu, 1e-3)


@pytest.mark.parametrize(("method", "tiny"), [("direct", DIRECT), ("dgm", FIELDS)])
def test_limited_agents_with_their_own_noise_start_from_a_solution_as_on_the_cpu(method, tiny):
    problem = agents.pulled(1, agents.Rough(), controls=mfot.Disc([0], 1.3))
    start = mfot.solve(agents.pulled(1), "reference")

    def trained():
        options = tiny | {"max_steps": 4, "progress": False, "start_from": start}
        return mfot.solve(problem, method, **options).policy.state_dict()

    on_cpu = trained()
    with pretend_gpu():
        assert_same(trained(), on_cpu, 1e-3)


def test_a_bridge_grows_as_on_the_cpu():
    def fields():
        solution = mfot.solve(runs.problem("growth"), "bridge", components=4, progress=False)
        return solution.control(0.3, [[0.2]]), solution.growth(0.3, [[0.2]])

    on_cpu = fields()
    with pretend_gpu():
        torch.testing.assert_close(fields(), on_cpu, rtol=1e-3, atol=1e-3)


def waits_in_an_iteration(problem, method, **options):
    counts = []
    with pretend_gpu() as log:
        marks = [Watch(step, lambda _: counts.append(log.waits.total())) for step in (3, 4)]
        mfot.solve(problem, method, max_steps=4, callbacks=marks, progress=False, **options)
    return counts[1] - counts[0]


def busy_floor(*more):
    moving = mfot.MovingObstacle(mfot.Disc([0.5, 0.0], 0.2), [0, 1], [[0, 0], [0, 1]])
    mask = mfot.Mask([[0, 1], [0, 0]], [2, 2], [3, 3])
    cost = [
        mfot.Kinetic([0.5, 0.7]),
        mfot.QuadraticState(0.1, 0.2),
        mfot.Aversion(0.1),
        moving,
        mask,
    ]
    ends = mfot.Gaussian([0.0, 0.0], 0.3), mfot.Gaussian([1.0, 0.0], 0.2)
    return mfot.Problem(*ends, mfot.LinearDynamics(A=0.1, A_bar=0.2, sigma=0.3), [*cost, *more])


@pytest.mark.slow
def test_no_evaluation_waits_for_the_gpu():
    """The direct method waits for Sinkhorn's radius, for the loss, and to log."""
    assert waits_in_an_iteration(busy_floor(), "direct", **STRAIGHT | {"time_steps": 9}) == 3
    few, many = (waits_in_an_iteration(busy_floor(), "dgm", width=2, points=n) for n in (64, 1088))
    assert few == many


class Hill(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor([0.3, -0.2], dtype=torch.float64))

    def forward(self, x):
        return (x @ self.weight).tanh()


class Slope(mfot.StateCost):
    def __init__(self):
        self.parts = {"hill": Hill(), "shift": [torch.ones(2, dtype=torch.float64)]}

    def state_cost(self, t, x, crowd):
        return self.parts["hill"](x - self.parts["shift"][0])


@pytest.mark.parametrize(
    ("method", "options"),
    [("direct", STRAIGHT), pytest.param("dgm", FIELDS, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("home", ["cpu", DEVICE])
@pytest.mark.slow
def test_users_networks_follow_the_points_and_stay_where_they_were(method, options, home):
    def trained(hill):
        problem = busy_floor(mfot.Potential(hill), mfot.Interaction(hill), Slope())
        return mfot.solve(problem, method, max_steps=3, progress=False, **options)

    with pretend_gpu():
        solution = trained(hill := Hill().to(home))
        assert hill.weight.device == torch.device(home)
        assert solution.simulate(n=8, steps=2).positions.is_cpu
    assert_same(solution.policy.state_dict(), trained(Hill()).policy.state_dict(), 1e-4)
