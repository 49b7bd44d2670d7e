"""Every method on a pretend GPU, which computes on the CPU and enforces CUDA's rules."""

import pytest
import shapely
import torch
import torch.distributions as D
from support import agents, kinds, runs
from support.floors import tiny_run
from support.marks import slow_except
from support.pretend_gpu import DEVICE, pretend_gpu
from support.runs import CASES, DIRECT, FIELDS, FOUR_STEPS, Watch, assert_same, run

import mfot_lightning as mfot
from mfot_lightning.problem import part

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


@pytest.mark.parametrize("case", slow_except(CASES, "direct"))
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


@pytest.mark.parametrize("kind", slow_except(kinds.KINDS, "exits_nash"))
def test_each_kind_of_problem_trains_as_on_the_cpu(kind):
    on_cpu = kinds.trained(kind)
    with pretend_gpu():
        assert_same(kinds.trained(kind), on_cpu, 1e-3)


@pytest.mark.parametrize("method", ["grid", "reference"])
@pytest.mark.parametrize("trainer", [{"accelerator": "gpu"}, {"devices": 2}])
def test_a_method_that_does_not_train_refuses_other_devices(method, trainer):
    with pytest.raises(mfot.ProblemError, match="does not train"):
        mfot.solve(runs.problem(), method, trainer=trainer)


@pytest.mark.parametrize(("method", "tiny"), [("direct", DIRECT), ("dgm", FIELDS)])
@pytest.mark.slow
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


def test_the_bridge_waits_only_for_each_value_of_its_loss():
    """A round is 20 steps of L-BFGS. The rest checks some factorisations."""
    assert waits_in_an_iteration(runs.problem(), "bridge", components=4, points=256) < 50


def test_a_polygon_takes_few_operations():
    wall = mfot.Polygon(shapely.Point(0, 0).buffer(1, 64))
    with pretend_gpu() as log:
        x = torch.rand(20_000, 2).to(DEVICE)
        depth = part.beside(x, wall).depth(x)
    assert log.operations < 100 and log.waits.total() == 2  # to copy its edges, once
    torch.testing.assert_close(depth, 1 - x.norm(dim=1), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "law",
    [
        D.StudentT(torch.tensor([5.0]), 1.0, 0.5),
        D.TransformedDistribution(
            D.Laplace(torch.zeros(1), 1.0), D.AffineTransform(torch.ones(1), 0.5)
        ),
    ],
)
def test_a_torch_law_in_a_cost_follows_the_points(law):
    term, x = mfot.RelativeEntropy(law), torch.linspace(-1, 2, 5).double()[:, None]
    with pretend_gpu():
        there = part.beside(x.to(DEVICE), term).law.log_density(x.to(DEVICE))
        assert there.is_cuda
    torch.testing.assert_close(there, law.log_prob(x).reshape(5).double())


@pytest.mark.parametrize(
    "switch_on",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    ],
)
def test_tf32_is_suspended_and_then_restored(switch_on):
    matmul, seen = torch.backends.cuda.matmul, []
    try:
        switch_on()
        run(
            "direct",
            1,
            [Watch(1, lambda _: seen.extend([matmul.allow_tf32, matmul.fp32_precision]))],
        )
        assert seen == [False, "ieee"] and matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_running_out_of_memory_says_what_to_lower():
    def run_out(module):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")

    with pytest.raises(mfot.MFOTError, match="32 particles.*fewer particles") as caught:
        run("direct", 2, [Watch(1, run_out)])
    assert isinstance(caught.value, torch.OutOfMemoryError)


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
        double = {"precision": "64-true"}  # since the two devices' factorisations round differently
        return mfot.solve(problem, method, max_steps=3, progress=False, trainer=double, **options)

    with pretend_gpu():
        solution = trained(hill := Hill().to(home))
        assert hill.weight.device == torch.device(home)
        assert solution.simulate(n=8, steps=2).positions.is_cpu
    assert_same(solution.policy.state_dict(), trained(Hill()).policy.state_dict(), 1e-4)
