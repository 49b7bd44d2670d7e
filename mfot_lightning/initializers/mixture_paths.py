"""Flows of Gaussian paths, and the start of the PDE methods, which is such a flow and its u.

From u = 0 the first residuals grow with the dimension, and with several modes the steps that lower
them tangle the paths. The paths, however, are a flow that joins the ends whatever their weights
are. So their cost can be descended, or they can be fitted to any other flow. The gradient of u is
fitted to their drift.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from mfot_lightning import checks
from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers.base import Flow, Initializer, SampledFlow, sample_size
from mfot_lightning.networks.bodies import QuadraticHead
from mfot_lightning.networks.fields import FieldNetworks, Place
from mfot_lightning.networks.layers import parameters_of
from mfot_lightning.networks.residuals import CostMiss, Points, residuals, with_crowd
from mfot_lightning.numerics import jets, sampling, sde
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import ALONE, Ranks
from mfot_lightning.numerics.soap import Soap
from mfot_lightning.problem import Problem
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian, PointwiseHamiltonian, Population

#: Times in a step, and the points at each: enough to fix the Chebyshev terms and a covariance.
_TIMES, _POINTS = 24, 32
#: The points that pay a terminal cost, which are all at one time.
_FINAL_POINTS = 256
_GAUSS = np.polynomial.legendre.leggauss(_TIMES)
#: The first learning rates. The weights of the paths move by about 1, and those of the head by 10.
_PATH_RATE, _HEAD_RATE, _NETWORK_RATE = 0.1, 1.5, 0.02
#: The network of u is fitted too if the head alone misses this share of the control's energy.
_MISSED = 0.003
#: That takes this many times the steps of the Gaussian parts, if it must part several paths.
_LONGER = 4
#: The most points in a sample, which a smooth flow needs few of, and how many are made at once.
_SAMPLE, _CHUNK = 2**16, 2**11
#: Terms in time of the cheapest paths, as DGM and DeepADMM have by default.
_TERMS = 12


def can_fit(fields: FieldNetworks) -> bool:
    """Whether there are Gaussian parts, and the control can follow any flow."""
    is_steered = fields.problem.structure.is_fully_actuated
    return is_steered and fields.base is not None and fields.head is not None


def _momentum(H: PointwiseHamiltonian, drift: Tensor) -> Tensor:
    """The p whose optimal drift this is."""
    wanted, curvature = H.drift(torch.zeros_like(drift)) - drift, H.curvature()
    if curvature.shape[-1] == 1:
        return wanted / curvature.squeeze(-1)
    return (wanted.unsqueeze(-2) @ torch.linalg.inv_ex(curvature).inverse).squeeze(-2)


def _energy(H: PointwiseHamiltonian, p: Tensor) -> Tensor:
    """What the control of p costs, without the terms that are not quadratic in it."""
    return (p * jets.apply(H.curvature().detach(), p.unsqueeze(-1)).squeeze(-1)).sum(-1) / 2


def _descend(rates: dict[nn.Module, float], loss_of: Callable[[], Tensor], steps: int) -> None:
    """At rates that fall to zero. A loss that is not finite is left for the method to explain."""
    optimiser = Soap([{"params": parameters_of(network)} for network in rates], 0.0)
    parameters = parameters_of(*rates)
    for step in range(steps):
        for group, rate in zip(optimiser.param_groups, rates.values(), strict=True):
            group["lr"] = rate * (1 - step / steps) ** 2
        gradients = torch.autograd.grad(loss_of(), parameters, materialize_grads=True)
        if not torch.stack([gradient.sum() for gradient in gradients]).isfinite().all():
            break
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        optimiser.step()
    optimiser.zero_grad()


class FieldFit:
    """Fits `fields` to a problem with this Hamiltonian and diffusion. Every rank does the same.

    The paths are made likely to give the points of `flow`; or without one, cheap. They know of no
    limit on the control, and take the noise as constant.
    """

    def __init__(
        self,
        fields: FieldNetworks,
        hamiltonian: Hamiltonian,
        nu: Tensor,
        seed: int,
        flow: Flow | None = None,
    ) -> None:
        self.fields, self.hamiltonian, self.nu = fields, hamiltonian, nu
        self.rng, self.flow = sampling.generator(seed, 2), flow

    def _points(self, s: Tensor, spacing: Tensor, normal: Tensor) -> Points:
        s, spacing, normal = (constant(z, self.fields.length) for z in (s, spacing, normal))
        t = (s * self.fields.horizon)[:, None].expand(_TIMES, _POINTS)
        x = self.fields.carry(t.flatten(), normal.flatten(0, 1)).unflatten(0, t.shape)
        return Points(t, x, spacing[:, None].expand_as(t), torch.zeros_like(t))

    def _agents(self, n: int) -> Tensor:
        """Normal numbers (n, d + 1) in mirrored pairs."""
        z = sampling.matched_normal(n // 2, self.fields.dim, self.rng)
        z = z / z.square().mean(0).sqrt()
        path = torch.special.ndtri(sampling.sobol(n // 2, 1, self.rng))
        return torch.cat([torch.cat([z, path], 1), torch.cat([-z, path], 1)])

    def _followed(self) -> Points:
        """The same few agents at Gauss's nodes, which leaves a quadratic cost almost no noise."""
        nodes, weights = map(torch.from_numpy, _GAUSS)
        normal = self._agents(_POINTS)
        return self._points((nodes + 1) / 2, weights * _TIMES / 2, normal.expand(_TIMES, -1, -1))

    def _scattered(self) -> Points:
        """Other points at each of some random times, which a network cannot learn by heart."""
        return self._points(*sde.graded_draw(_TIMES, _POINTS, self.fields.dim, self.rng))

    def _flow(self, points: Points) -> tuple[Place, PointwiseHamiltonian, Tensor]:
        """Where the points are, the Hamiltonian in the paths' crowd, and the p of their drift."""
        t, x = points.t, points.x
        place = self.fields.locate(*points.flat, fixed_frame=True)
        log_m, drift = self.fields.base_flow(place, self.nu)
        crowd = Population(t[:, :1], x, torch.full_like(t, 1 / _POINTS), log_m.view_as(t), x)
        H = replace(self.hamiltonian.in_field(t, x, crowd.log_m, crowd), limit=None)
        place = replace(place, inputs=replace(place.inputs, z=place.inputs.z.detach()))
        return place, H, _momentum(H, drift.view_as(x))

    def _mean(self, points: Points, rate: Tensor) -> Tensor:
        return (points.spacing * rate).mean() * self.fields.horizon / self.fields.unit

    def _gaussian_loss(self) -> Tensor:
        """The paths' cost or misfit, which moves them, and the energy of u's miss, to move u."""
        place, H, p = self._flow(points := self._followed())
        miss = self.fields.p(place).view_as(p) - p.detach()
        if self.flow is not None:
            return self._mean(points, _energy(H, miss)) - self._likelihood(self.flow)
        return self._mean(points, H.cost(H.control(p)) + _energy(H, miss)) + self._terminal_cost()

    def _cost(self) -> Tensor:
        _, H, p = self._flow(points := self._followed())
        return self._mean(points, H.cost(H.control(p))) + self._terminal_cost()

    def _likelihood(self, flow: Flow) -> Tensor:
        t, x, _ = (constant(z, self.nu) for z in flow.draw(_TIMES * _POINTS, self.rng, ALONE))
        place = self.fields.locate(t.expand(x.shape[:-1]).flatten(), x.flatten(0, -2))
        return self.fields.base_flow(place, self.nu)[0].mean()

    def _at_horizon(self) -> tuple[Tensor, Tensor]:
        t = self.fields.length.new_full((), self.fields.horizon)
        return t, self.fields.carry(t, constant(self._agents(_FINAL_POINTS), t))

    def _terminal_cost(self) -> Tensor | float:
        if not (end := self.hamiltonian.problem.end).terms:
            return 0.0
        t, x = self._at_horizon()
        log_m = self.fields.base_flow(self.fields.locate(t, x), self.nu)[0]
        crowd = FieldCrowd(x, log_m, x, torch.full_like(log_m, 1 / len(x)))
        return end.costs(x, crowd).sum(0).mean() / self.fields.unit

    def _share_missed(self) -> Tensor:
        with torch.no_grad():
            place, H, p = self._flow(points := self._scattered())
        miss = self.fields.p(place).view_as(p) - p
        return self._mean(points, _energy(H, miss)) / (self._mean(points, _energy(H, p)) + 1e-9)

    @torch.no_grad()
    def _level(self, head: QuadraticHead) -> None:
        """Add to u the function of time that leaves the least HJB residual."""
        points = with_crowd(self.fields, self.hamiltonian, self._followed())
        hjb = residuals(self.fields, self.hamiltonian, points, self.nu).hjb / self.fields.unit
        slopes = self.fields.locate(*points.flat).inputs.basis[:, 1, 1:_TIMES].double()
        change = torch.linalg.solve_ex(slopes.T @ slopes, slopes.T @ hjb).result
        head.coefficients[1:_TIMES, 0] += change.nan_to_num(0, 0, 0).to(head.coefficients)
        if self.fields.is_free:  # which fixes the constant too
            miss = CostMiss.at(self.fields, self._at_horizon()[1])
            level = (miss(self.fields) * miss.size).mean() / self.fields.unit
            head.coefficients[0, 0] -= level.nan_to_num(0, 0, 0).to(head.coefficients)

    @torch.enable_grad()
    def cheapen(self, steps: int) -> None:
        """Descend the cost of the paths, and leave u alone."""
        assert self.fields.base
        _descend({self.fields.base: _PATH_RATE}, self._cost, steps)

    @torch.enable_grad()
    def fit(self, steps: int, ranks: Ranks) -> None:
        base, head, u = self.fields.base, self.fields.head, self.fields.u
        assert base and head
        _descend({base: _PATH_RATE, head: _HEAD_RATE}, self._gaussian_loss, steps)
        if self._share_missed() > _MISSED:
            steps *= _LONGER if len(base.weights) > 1 else 1
            _descend({u: _NETWORK_RATE, head: _PATH_RATE}, self._share_missed, steps)
        self._level(head)
        for parameter in self.fields.parameters():  # lest the ranks have rounded differently
            parameter.data = ranks.mean(parameter.data)


def keeps_groups_whole(problem: Problem) -> bool:
    """Whether the end is free, and its forecast splits no group, which Gaussian paths do dearly."""
    first, last = (law.components() for law in problem.ends)
    return bool(problem.target is None and first and last and len(last[0]) in (1, len(first[0])))


def _paths(problem: Problem, time_terms: int = 0) -> FieldNetworks:
    return FieldNetworks(problem, "mlp", 1, 1, time_terms, True, None, True, 0)


def pairs(problem: Problem, n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Where n agents on those paths start and end. Pairing two samples fails in many dimensions."""
    paths, normal = _paths(problem), sampling.matched_normal(n, problem.dim + 1, rng)
    start, end = (paths.propose(0 * normal[:, 0] + t, normal)[0] for t in (0, problem.horizon))
    return start, end


def _flow_of(paths: FieldNetworks, seed: int, grading: float = 0.0) -> Flow:
    """`grading` draws more times near both ends, as in `sde.graded`."""
    problem, rng = paths.problem, sampling.generator(seed, 4)
    n, rows = min(_SAMPLE, sample_size(problem)), []
    for s in sampling.uniform((n,), rng).split(_CHUNK):
        t = problem.horizon * sde.graded(s, grading)
        x = paths.propose(t, sampling.normal((len(t), problem.dim + 1), rng))[0]
        rows.append((t, x, paths.base_flow(paths.locate(t, x), paths.hamiltonian.nu)[1]))
    t, x, drift = map(torch.cat, zip(*rows, strict=True))
    return SampledFlow(t, x, drift)


@dataclass(frozen=True)
class MixturePaths(Initializer):
    """Straight Gaussian paths between the components of the ends, taken as Gaussian mixtures."""

    def flow(self, problem: Problem, seed: int) -> Flow:
        return _flow_of(_paths(problem), seed)


@dataclass(frozen=True)
class CheapestPaths(Initializer):
    """`MixturePaths` whose means and covariances have descended the problem's own cost.

    Args:
        steps: of that descent.
    """

    steps: int = 100

    def flow(self, problem: Problem, seed: int) -> Flow:
        steps, paths = checks.count(self.steps, "CheapestPaths steps"), _paths(problem, _TERMS)
        if not can_fit(paths):
            raise UnsupportedProblemError("the control cannot move the state in every direction")
        hamiltonian = Hamiltonian(problem)
        FieldFit(paths, hamiltonian, hamiltonian.nu, seed).cheapen(steps)
        return _flow_of(paths, seed, sde.DRAWN_GRADING)
