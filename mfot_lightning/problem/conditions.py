"""What holds at one time: the population has a given law, or pays for where it is."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mfot_lightning.numerics import derivatives
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.crowd import Crowd, FieldCrowd
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.placement import beside

if TYPE_CHECKING:
    from mfot_lightning.problem.probe import Dependence


@dataclass(frozen=True, eq=False)
class Condition:
    """The initial law, a snapshot, a target or a terminal cost.

    Where there is a `law`, there are no `terms`, and every cost below is empty or zero. Otherwise
    m is free, each agent pays g(x, m), the sum of the terms, and the adjoint is u = g + the
    integral of dg/dm m: that is `marginal` plus `nonlocal_term`.
    """

    time: float
    law: Distribution | None
    terms: tuple[CostTerm, ...] = ()
    dependences: tuple["Dependence", ...] = ()
    control_dim: int = 0

    @property
    def coupling(self) -> frozenset[str]:
        """Which of "mean", "density" and "kernel" the cost depends on."""
        return frozenset().union(*(on.crowd for on in self.dependences))

    def costs(self, x: Tensor, crowd: Crowd) -> Tensor:
        """Each term (terms, ..., n) at points x (..., n, d)."""
        t = x.new_full((), self.time).expand(x.shape[:-1])
        v = x.new_zeros(()).expand(*t.shape, self.control_dim)
        each = [term.cost(t, x, v, crowd).to(x).expand_as(t) for term in beside(x, self.terms)]
        return torch.stack(each) if each else x.new_zeros((0, *t.shape))

    @torch.enable_grad()
    def marginal(
        self, x: Tensor, log_m: Tensor, nodes: Tensor | None = None, weights: Tensor | None = None
    ) -> Tensor:
        """g + m dg/dm, where the density is exp(log_m). The rest is as in a `FieldCrowd`."""
        log_m = derivatives.tracked(log_m)
        g = self.costs(x, FieldCrowd(x, log_m, nodes, weights)).sum(0)
        return g + derivatives.gradient(g, log_m)

    @torch.enable_grad()
    def nonlocal_term(self, x: Tensor, log_m: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
        """What the crowd pays more, through its mean or a kernel, for a little more mass at x.

        `log_m` is that at the nodes. The result has no gradients.
        """
        added = torch.zeros_like(x[..., 0], requires_grad=True)
        everyone = torch.cat([nodes, x.detach()], -2), torch.cat([weights, added], -1)
        g = self.costs(nodes, FieldCrowd(nodes, log_m, *everyone)).sum(0)
        return derivatives.gradient(g * weights, added).detach()
