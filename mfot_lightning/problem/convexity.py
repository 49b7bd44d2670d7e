"""Whether the cost is convex in the flow, so that a local optimum is the global one."""

from dataclasses import replace

import torch

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import probe, proximal
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.problem.problem import Problem


def _is_convex_in_crowd(term: CostTerm, at: probe.Trial) -> bool:
    """By the Hessian of the crowd's total in its points' masses, with their sum kept fixed."""
    n = at.x.shape[1]
    masses = torch.full_like(at.t, 1 / n).requires_grad_()
    crowd = FieldCrowd(at.x, at.crowd.log_density + (n * masses).log(), at.x, masses)
    total = masses * term.cost(at.t, at.x, at.v, crowd)
    hessian = derivatives.jacobian(derivatives.gradient(total, masses), masses).detach()
    keep = identity(n, hessian) - 1 / n
    least = torch.linalg.eigvalsh((keep @ hessian @ keep).nan_to_num(0, 0, 0))[:, 0]
    return bool((least >= -1e-9 * (hessian.abs().amax((1, 2)) + total.abs().sum(1))).all())


@computing(gradients=True)
def ends_convexly(problem: Problem) -> bool:
    """Whether the terminal cost, if there is one, is convex in the final law."""
    terms = zip(problem.end.terms, problem.end.dependences, strict=True)
    if not (felt := [term for term, on in terms if on.crowd]):
        return True
    at = probe.wide(problem, 1.0)
    return all(
        _is_convex_in_crowd(term, replace(at, t=0 * at.t + problem.horizon)) for term in felt
    )


@computing(gradients=True)
def is_convex(problem: Problem) -> bool:
    """False where it cannot be shown, as when the drift depends on the crowd."""
    if not ends_convexly(problem):
        return False
    if not problem.coupling:
        return True
    if problem.is_local:
        try:
            return proximal.is_convex(Hamiltonian(problem))
        except UnsupportedProblemError:
            return False
    at, terms = probe.wide(problem, 1.0), zip(problem.cost, problem.term_dependences, strict=True)
    return not problem.drift_coupling and all(
        not on.control and _is_convex_in_crowd(term, at) for term, on in terms if on.crowd
    )
