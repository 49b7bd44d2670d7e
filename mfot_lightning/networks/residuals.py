"""How far the networks of m and u are from their equations, and from what holds at the ends."""

from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from mfot_lightning.networks.fields import FieldNetworks, Place
from mfot_lightning.numerics import derivatives, jets
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.problem import Distribution, noise
from mfot_lightning.problem.hamiltonian import Hamiltonian, Population
from mfot_lightning.problem.part import beside

#: The step of differences in log m, and in the crowd's rescaled centre and log width.
_NUDGE = 1e-3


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

    Where the noise varies, kfp also has -2 div nu . grad l - div div nu.
    """
    shape, place = points.x.shape, fields.locate(*points.flat)
    nu = hamiltonian.nu_at(*points.flat, nu)
    l = fields.log_m_jet(place, nu)  # noqa: E741
    log_m = l.value.view(shape[:2])
    at = hamiltonian.in_field(points.t, points.x, log_m, points.population)
    if at.limit is None:
        curvature = at.curvature()
    else:
        curvature = at.curvature_at(fields.u_jet(place, []).gradient.view(shape))
    curvature = curvature if curvature.ndim == 2 else curvature.expand(*shape, -1).flatten(0, 1)
    u = fields.u_jet(place, [nu, curvature])
    H, drift, divergence = _hamiltonian_terms(
        hamiltonian, points, log_m, l.gradient.view(shape), u.gradient.view(shape)
    )
    hjb = H.flatten() - u.rate - u.traces[:, 0]
    spreading = jets.apply(nu, l.gradient.unsqueeze(-1)).squeeze(-1)
    carried = ((drift.flatten(0, 1) - spreading) * l.gradient).sum(-1)
    if hamiltonian.problem.noise_varies:
        where = hamiltonian.problem, *points.flat
        carried = carried - 2 * (noise.divergence(*where) * l.gradient).sum(-1)
        carried = carried - noise.second_divergence(*where)
    kfp = (
        l.rate - l.traces[:, 0] + carried + divergence.expand(shape[:2]).flatten() - u.traces[:, 1]
    )
    return Residuals(hjb, kfp, l.value)


@dataclass(frozen=True)
class LawMiss:
    """The error of m at points x (n, d). Its mean square is the L2 error, or its mean on a box."""

    law: Distribution
    time: float
    x: Tensor
    uniform: bool

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, x=self.x[rows])

    def __call__(self, fields: FieldNetworks) -> Tensor:
        x = self.x
        true = self.law.log_density(x.cpu()).to(x).exp()  # a user's law need not work on a GPU
        miss = fields.log_density(x.new_full((), self.time), x).exp() - true
        return miss if self.uniform else miss / true.sqrt()


def _frame_of(fields: FieldNetworks, place: Place) -> Tensor:
    """The centre and the log width of the Gaussian part of m, (n, 2 d); or none without one."""
    if not (fields.base and place.base):
        return place.y[:, :0].double()
    return torch.cat(fields.base.frame(place.base.state), -1)[:, 0].double()


@dataclass(frozen=True)
class CostMiss:
    """u less the first variation of the terminal cost, at points x (n, d), in units of `size`.

    The crowd's `nodes` stay fixed during one step. A cost of the mean or a kernel would then swing
    from step to step, so the part that is `felt` through them follows the `frame` by its `slope`.
    """

    x: Tensor
    size: Tensor
    felt: Tensor
    slope: Tensor
    frame: Tensor
    nodes: tuple[Tensor, ...]

    @classmethod
    @torch.no_grad()
    def at(cls, fields: FieldNetworks, x: Tensor) -> Self:
        end = fields.problem.end
        place = fields.locate(t := x.new_full((1,), end.time), x)
        log_m, frame = fields.log_m(place), _frame_of(fields, place)[0]
        felt, slope = 0 * log_m, 0 * x[:, :1] * frame
        nodes: tuple[Tensor, ...] = ()
        if end.coupling - {"density"}:
            crowd = fields.population(t)
            y, weights, centre = crowd.x[0], crowd.weights[0], crowd.weights[0] @ crowd.x[0]

            def through(y: Tensor) -> Tensor:
                others = end.nonlocal_term(x, crowd.log_m[0], y, weights)
                return end.marginal(x, log_m, y, weights).detach() + others

            felt, nodes = end.nonlocal_term(x, crowd.log_m[0], y, weights), (y, weights)
            if len(frame):
                steps = _NUDGE * identity(fields.dim, x)
                moved = [y + fields.length * step for step in steps]
                moved += [y + (y - centre) * step for step in steps]
                slope = (torch.stack([*map(through, moved)], 1) - through(y)[:, None]) / _NUDGE
        # Where the cost is stiff in the density, the miss is that of log m.
        low, high = (end.marginal(x, log_m + k, *nodes).detach() for k in (0, _NUDGE))
        return cls(x, fields.unit + (high - low).abs() / _NUDGE, felt, slope, frame, nodes)

    def __getitem__(self, rows: slice) -> Self:
        own = {name: getattr(self, name)[rows] for name in ("x", "size", "felt", "slope")}
        return replace(self, **own)

    def __call__(self, fields: FieldNetworks) -> Tensor:
        end = fields.problem.end
        place = fields.locate(self.x.new_full((len(self.x),), end.time), self.x)
        felt = self.felt + ((_frame_of(fields, place) - self.frame) * self.slope).sum(1)
        wanted = end.marginal(self.x, fields.log_m(place), *self.nodes) + felt
        return (fields.u_value(place) - wanted) / self.size
