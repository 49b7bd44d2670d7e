"""The forward-pass derivatives, the PDE residuals and the Jacobian, against independent ones."""

import pytest
import torch

import mfot_lightning as mfot
from mfot_lightning.data.collocation import CollocationDataModule
from mfot_lightning.methods.collocation import place_points
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.networks.residuals import Points, residuals
from mfot_lightning.numerics import least_squares, sampling
from mfot_lightning.numerics.ranks import ALONE
from mfot_lightning.problem.hamiltonian import Hamiltonian

SIGMA = [[0.7, 0.0], [0.2, 0.4]]


def general_problem(cost=None):
    return mfot.Problem(
        mfot.Gaussian([1.0, -1.0], [[0.6, 0.2], [0.2, 0.4]]),
        mfot.GaussianMixture([1, 2], [[-1.0, 2.0], [1.0, 1.0]], [[[0.3, -0.1], [-0.1, 0.5]], 0.4]),
        mfot.LinearDynamics(A=[[0.1, 1.0], [-1.0, -0.2]], B=[[1.0, 0.0], [0.5, 1.0]], sigma=SIGMA),
        cost or [mfot.Kinetic([[0.5, 0.1], [0.1, 0.8]]), mfot.Congestion(0.5, 0.1, 0.7)],
        horizon=1.5,
    )


def random_fields(problem, network="mlp", base=True, cap=None):
    fields, rng = (
        FieldNetworks(problem, network, 6, 2, 4, base, cap, True, 0, crowded=True),
        sampling.generator(1),
    )
    for parameter in fields.parameters():
        parameter.data += 0.2 * sampling.normal(parameter.shape, rng)
    return fields


def some_points(n=9, d=2):
    rng = sampling.generator(2)
    return 1.5 * sampling.uniform((n,), rng), sampling.normal((n, d), rng)


def grad(y, x):
    return torch.autograd.grad(y.sum(), x, create_graph=True)[0]


def hessian(y, x):
    return torch.stack([grad(column, x) for column in grad(y, x).unbind(-1)], -2)


@pytest.mark.parametrize(
    ("network", "base", "cap"),
    [("mlp", True, None), ("dgm", False, None), ("residual", False, 5.0)],
)
def test_jets_equal_nested_autograd(network, base, cap):
    problem = general_problem()
    fields, nu = random_fields(problem, network, base, cap), problem.diffusion
    t, x = (z.requires_grad_() for z in some_points())
    place = fields.locate(t, x)
    for jet in (fields.log_m_jet(place, nu), fields.u_jet(place, [nu])):
        torch.testing.assert_close(jet.rate, grad(jet.value, t))
        torch.testing.assert_close(jet.gradient, grad(jet.value, x))
        torch.testing.assert_close(jet.traces[:, 0], (hessian(jet.value, x) * nu).sum((1, 2)))
    torch.testing.assert_close(fields.log_m(place), fields.log_m_jet(place, nu).value)
    torch.testing.assert_close(fields.p(place), fields.u_jet(place, []).gradient)


def test_the_density_is_exact_at_both_ends_whatever_the_weights():
    problem, x = general_problem(), some_points()[1]
    fields = random_fields(problem)
    for time, law in ((0.0, problem.initial), (1.5, problem.target)):
        torch.testing.assert_close(fields.log_density(x.new_tensor(time), x), law.log_density(x))


def test_the_base_flow_solves_the_fokker_planck_equation():
    problem = general_problem()
    fields, nu = random_fields(problem), problem.diffusion
    t, x = (z.requires_grad_() for z in some_points())
    log_m, drift = fields.base_flow(fields.locate(t, x), nu)
    m = log_m.exp()
    outflow = sum(grad(m * drift[:, i], x)[:, i] for i in range(2))
    torch.testing.assert_close(grad(m, t) + outflow, (hessian(m, x) * nu).sum((1, 2)))


def test_proposals_have_the_density_that_they_state():
    fields = random_fields(general_problem())
    normal = sampling.matched_normal(8192, 3, sampling.generator(0))
    t = normal.new_full((8192,), 0.6)
    x, log_proposal = fields.propose(t, normal, fields.widening)
    log_base = fields.base_flow(fields.locate(t, x), torch.zeros(2, 2).double())[0]
    assert (log_base - log_proposal).exp().mean().item() == pytest.approx(1, abs=0.01)


def test_residuals_are_the_equations_written_out():
    problem = general_problem()
    fields, nu = random_fields(problem), problem.diffusion
    t, x = (z.requires_grad_() for z in some_points())
    place = fields.locate(t, x)
    u, m = fields.u_jet(place, []).value, fields.log_m(place).exp()
    p, A, B = grad(u, x), problem.dynamics.A, problem.dynamics.B

    def hamiltonian(m, p):
        R = problem.cost[0].R + (0.5 * (0.1 + m) ** 0.7)[:, None, None] * torch.eye(2)
        return ((p @ B) * torch.linalg.solve(R, p @ B)).sum(1) / 4 - (x @ A.T * p).sum(1)

    free_m, free_p = m.view_as(m), p.view_as(p)
    H = hamiltonian(free_m, free_p)
    hjb = -grad(u, t) - (hessian(u, x) * nu).sum((1, 2)) + H + m * grad(H, free_m)
    flux = m[:, None] * grad(H, free_p)
    kfp = grad(m, t) - (hessian(m, x) * nu).sum((1, 2))
    kfp = kfp - sum(grad(flux[:, i], x)[:, i] for i in range(2))

    one = torch.ones(9, 1).double()
    points = Points(t.detach()[:, None], x.detach()[:, None], one, one)
    got = residuals(fields, Hamiltonian(problem), points, nu)
    torch.testing.assert_close(got.hjb, hjb)
    torch.testing.assert_close(got.kfp * m, kfp)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_jacobian_matches_a_finite_difference(coupled):
    smooth = [mfot.Congestion(0.5, 0.1, 1.0, kernel_width=0.5), mfot.QuadraticState(0.1, 0.3)]
    problem = general_problem(smooth if coupled else None)
    fields, module = random_fields(problem), mfot.DGMModule(problem, width=4)
    batch = CollocationDataModule(problem, 32).draw(module, sampling.generator(0))
    points, parameters = place_points(fields, fields.hamiltonian, batch), list(fields.parameters())

    def rows():
        r = residuals(fields, fields.hamiltonian, points, problem.diffusion)
        return [r.hjb, r.kfp]

    J = torch.empty((2, 32, sum(p.numel() for p in parameters)), dtype=torch.float64)
    least_squares.jacobian(fields, parameters, rows, J)
    moves = [sampling.normal(p.shape, sampling.generator(k)) for k, p in enumerate(parameters)]
    sides = []
    for step in (1e-6, -1e-6):
        with least_squares.moved(parameters, [step * move for move in moves]):
            sides.append(torch.stack(rows()))
    direction = torch.cat([move.flatten() for move in moves])
    torch.testing.assert_close(J @ direction, (sides[0] - sides[1]) / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("rows", [6, 40])
def test_normal_equations_solve_damped_least_squares(rows):
    rng = sampling.generator(0)
    J, r = sampling.normal((rows, 12), rng), sampling.normal((rows,), rng)
    step = least_squares.NormalEquations(J, ALONE).solver(0.09)(r)
    stacked = torch.cat([J, 0.3 * torch.eye(12).double()]), torch.cat([-r, r.new_zeros(12)])
    torch.testing.assert_close(step, torch.linalg.lstsq(*stacked).solution)


def test_a_damping_too_small_for_the_arithmetic_gives_no_step():
    J = torch.ones(8, 3)
    assert least_squares.NormalEquations(J, ALONE).solver(1e-12)(J[:, 0]).isnan().all()


@pytest.mark.parametrize("dim", [3, 14])
def test_traces_of_an_operator_that_varies_by_point_equal_autograd(dim):
    """Above 12 dimensions the paths have no shear, and take a shorter way."""
    ends = mfot.Gaussian([0.0] * dim, 0.5), mfot.GaussianMixture([1, 2], torch.eye(dim)[:2], [1, 2])
    fields = random_fields(mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.5)))
    t, x = some_points(d=dim)
    diagonal = sampling.uniform((len(x), dim, 1), sampling.generator(3))
    full = diagonal * diagonal.mT
    jet = fields.u_jet(place := fields.locate(t / 1.5, x.requires_grad_()), [diagonal, full])
    H = hessian(jet.value, x)
    wanted = [(H * M).sum((1, 2)) for M in (diagonal[..., 0].diag_embed(), full)]
    torch.testing.assert_close(jet.traces, torch.stack(wanted, 1))
    torch.testing.assert_close(fields.p(place), grad(jet.value, x))
