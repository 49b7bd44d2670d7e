"""Collocation points, and the residuals of the HJB and Fokker-Planck equations at them."""

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.jets import as_matrix
from mfot_lightning.problem import Problem, terrain
from mfot_lightning.problem.hamiltonian import Hamiltonian, Population
from mfot_lightning.problem.placement import beside


@dataclass(frozen=True)
class Points:
    """Points x (times, k, d) at times t (times, k).

    The mean of `spacing` f exp(-log_proposal) estimates the time average of the integral of f over
    the domain; `spacing` is 0 outside it. Non-local problems also have the `population` at each
    time, and its `nonlocal_term` at the points: both stay fixed during one step.
    """

    t: Tensor
    x: Tensor
    spacing: Tensor
    log_proposal: Tensor
    population: Population | None = None
    nonlocal_term: Tensor | float = 0.0

    @property
    def flat(self) -> tuple[Tensor, Tensor]:
        return self.t.flatten(), self.x.flatten(0, 1)

    def split(self, size: int) -> Iterator["Points"]:
        """Chunks of `size` points, which must be a multiple of k."""

        def cut(whole: Any, rows: slice) -> Any:
            if is_dataclass(whole):
                return type(whole)(*(cut(part, rows) for part in vars(whole).values()))  # type: ignore[misc]
            return whole[rows] if isinstance(whole, Tensor) else whole

        times = size // self.t.shape[1]
        for first in range(0, len(self.t), times):
            yield cut(self, slice(first, first + times))


def refusal_of_hamiltonian(problem: Problem) -> str | None:
    try:
        Hamiltonian(problem)
    except UnsupportedProblemError as error:
        return str(error)
    return None


def suits_fields(problem: Problem) -> bool:
    """Whether the given ends are Gaussian mixtures, which m can be, and there are no walls."""
    exact = all(law.components() is not None for law in problem.laws.values())
    return exact and not terrain.of(problem).rough


def inside(box: Tensor | None, x: Tensor) -> Tensor:
    if box is None:
        return torch.ones_like(x[..., 0])
    return ((x >= box[0]) & (x <= box[1])).all(-1).to(x)


@torch.no_grad()
def place_points(
    fields: FieldNetworks, hamiltonian: Hamiltonian, batch: CollocationBatch
) -> Points:
    """Turn a batch into points, drawn from the widened base, or uniformly."""
    times, k, _ = batch.normal.shape
    t = batch.t[:, None].expand(times, k)
    if batch.uniform and batch.box is not None:
        x = torch.lerp(batch.box[0], batch.box[1], torch.special.ndtr(batch.normal[..., :-1]))
        log_proposal = -batch.box.diff(dim=0).log().sum().expand(times, k)
    else:
        x, log_proposal = fields.propose(t.flatten(), batch.normal.flatten(0, 1), fields.widening)
        x, log_proposal = x.view(times, k, -1), log_proposal.view(times, k)
    spacing = batch.spacing[:, None] * inside(batch.box, x)
    return with_crowd(fields, hamiltonian, Points(t, x, spacing, log_proposal))


def with_crowd(fields: FieldNetworks, hamiltonian: Hamiltonian, points: Points) -> Points:
    """The points with what a non-local problem needs to know of the crowd at their times."""
    if hamiltonian.problem.is_local:
        return points
    population = fields.population(points.t[:, 0])
    term = hamiltonian.nonlocal_term(points.x, population)
    return replace(points, population=population, nonlocal_term=term)


@dataclass(frozen=True)
class Residuals:
    """At each point, flattened: the HJB residual, the Fokker-Planck residual over m, and log m."""

    hjb: Tensor
    kfp: Tensor
    log_m: Tensor


@torch.enable_grad()
def _hamiltonian_terms(
    hamiltonian: Hamiltonian, points: Points, log_m: Tensor, slope: Tensor, p: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """H + m dH/dm, the drift, and the drift's divergence at fixed p; `slope` is grad log m."""
    x, log_m = derivatives.tracked(points.x), derivatives.tracked(log_m)
    nearby = log_m + ((x - points.x) * slope).sum(-1)
    H = hamiltonian.in_field(points.t, x, nearby, points.population)
    steered = H.control(p) @ H.B.T
    divergence = beside(x, hamiltonian.problem.dynamics).free_divergence(H.free_drift, x)
    if hamiltonian.control_varies:
        divergence = divergence + derivatives.divergence(steered, x)
    return H.marginal(p) + points.nonlocal_term, H.free_drift + steered, divergence


def residuals(
    fields: FieldNetworks, hamiltonian: Hamiltonian, points: Points, nu: Tensor
) -> Residuals:
    """With nu an operator of `numerics.jets`, b = -dH/dp and l = log m:

    hjb = -du/dt - tr(nu Hess u) + H + the mean field term,
    kfp = dl/dt - tr(nu Hess l) - grad l' nu grad l + b . grad l + div b.
    """
    shape, place = points.x.shape, fields.locate(*points.flat)
    l = fields.log_m_jet(place, nu)  # noqa: E741
    log_m = l.value.view(shape[:2])
    curvature = hamiltonian.in_field(points.t, points.x, log_m, points.population).curvature()
    curvature = curvature if curvature.ndim == 2 else curvature.expand(*shape, -1).flatten(0, 1)
    u = fields.u_jet(place, [nu, curvature])
    H, drift, divergence = _hamiltonian_terms(
        hamiltonian, points, log_m, l.gradient.view(shape), u.gradient.view(shape)
    )
    hjb = H.flatten() - u.rate - u.traces[:, 0]
    carried = ((drift.flatten(0, 1) - l.gradient @ as_matrix(nu)) * l.gradient).sum(-1)
    kfp = (
        l.rate - l.traces[:, 0] + carried + divergence.expand(shape[:2]).flatten() - u.traces[:, 1]
    )
    return Residuals(hjb, kfp, l.value)
