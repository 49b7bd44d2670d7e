"""How far the networks of m and u are from what must hold at the two ends."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.methods.residuals import Points
from mfot_lightning.networks.fields import FieldNetworks, Place
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.problem import Distribution

#: The step of differences in log m, and in the crowd's rescaled centre and log width.
_NUDGE = 1e-3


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


def _frame(fields: FieldNetworks, place: Place) -> Tensor:
    """The centre and the log width of the Gaussian part of m, (n, 2 d); or none without one."""
    if not (fields.base and place.paths):
        return place.y[:, :0].double()
    return torch.cat(fields.base.frame(place.paths), -1)[:, 0].double()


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
        end = fields.hamiltonian.problem.end
        place = fields.locate(t := x.new_full((1,), end.time), x)
        log_m, frame = fields.log_m(place), _frame(fields, place)[0]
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
        end = fields.hamiltonian.problem.end
        place = fields.locate(self.x.new_full((len(self.x),), end.time), self.x)
        felt = self.felt + ((_frame(fields, place) - self.frame) * self.slope).sum(1)
        wanted = end.marginal(self.x, fields.log_m(place), *self.nodes) + felt
        return (fields.u_value(place) - wanted) / self.size


def at_horizon(
    fields: FieldNetworks, points: Points, batch: CollocationBatch
) -> tuple[Tensor, Tensor]:
    """The batch's points (n, d) as they would be drawn at the horizon, and their log density."""
    t, x = points.flat
    if batch.uniform:
        return x, points.log_proposal.flatten()
    return fields.propose(0 * t + fields.horizon, batch.normal.flatten(0, 1), fields.widening)


def end_misses(
    fields: FieldNetworks, points: Points, batch: CollocationBatch
) -> dict[str, LawMiss | CostMiss]:
    """By their tags, for each end that has a density or a cost."""
    found: dict[str, LawMiss | CostMiss] = {}
    ends = fields.hamiltonian.problem.conditions.values()
    for tag, end, x in zip(("loss/initial_bc", "loss/terminal_bc"), ends, batch.ends, strict=True):
        if end.law is None:
            found[tag] = CostMiss.at(fields, at_horizon(fields, points, batch)[0])
        elif end.law.has_density:
            found[tag] = LawMiss(
                end.law, end.time, points.flat[1] if batch.uniform else x, batch.uniform
            )
    return found
