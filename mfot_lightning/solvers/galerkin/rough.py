"""Rough networks for m and u in a few seconds: a small run of DGM, for local costs."""

import torch

from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.networks.residuals import CostMiss, Points
from mfot_lightning.numerics import sampling, sde, watch
from mfot_lightning.numerics.jets import as_operator
from mfot_lightning.numerics.ranks import ALONE
from mfot_lightning.problem import scales
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.problem.problem import Problem
from mfot_lightning.solvers.galerkin.levenberg_marquardt import LevenbergMarquardt
from mfot_lightning.solvers.galerkin.loss import Loss, point_weights
from mfot_lightning.solvers.galerkin.schedule import Continuation, GaussianStage

#: The least sizes with which the dual value came within 2% of the optimum, for congestion.
_WIDTH, _TIME_TERMS, _POINTS, _ITERATIONS = 12, 6, 512, 40
#: Above this dimension, those points are too few and an iteration is too slow.
MOST_DIMENSIONS = 32


@torch.enable_grad()
def rough_fields(problem: Problem) -> FieldNetworks:
    fields = FieldNetworks(problem, "mlp", _WIDTH, 2, _TIME_TERMS, True, None, True, 0, None, True)
    hamiltonian, units = Hamiltonian(problem, soft=True), scales.measure(problem)
    solver, stage = LevenbergMarquardt(), GaussianStage(applies=fields.options["paths"] == 1)
    continuation, rng = Continuation(0.0), sampling.generator(0)
    for iteration in range(_ITERATIONS):
        watch.tick()
        hamiltonian.strength = continuation.progress
        s, spacing, normal = sde.graded_draw(_POINTS, 1, problem.dim, rng)
        t, normal = s * problem.horizon, normal[:, 0]
        x, log_proposal = fields.propose(t, normal, fields.widening)
        points, ends = Points(t[:, None], x[:, None], spacing[:, None], log_proposal[:, None]), []
        if fields.is_free:
            last = fields.propose(0 * t + problem.horizon, normal, fields.widening)[0]
            ends.append(CostMiss.at(fields, last))
        nu = as_operator(continuation.diffusion(problem, units))
        loss = Loss(fields, hamiltonian, nu, [1.0] * (2 + len(ends)))
        chunks = loss.chunks(points, point_weights(fields, points, ALONE)[0], ends, _POINTS)
        at = solver.linearise(fields, stage.parameters(fields), chunks, len(loss.factors), ALONE)
        solver.search(at, before := at.losses.sum().item())
        torch.optim.SGD(fields.parameters(), lr=1.0).step()
        fields.zero_grad()
        stage.observe(before, solver)
        if continuation.progress < 1:
            continuation.advance(solver.fitted, stage, late=3 * iteration >= 2 * _ITERATIONS)
    return fields.requires_grad_(False)
