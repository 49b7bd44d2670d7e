"""The equations of a problem, which all that analyses it is written against.

`Problem` is a `Model` that has been checked, and that offers those analyses as its `structure`.
"""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, Literal, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem.controls import ControlSet
from mfot_lightning.problem.costs.obstacles import Box, Disc
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.crowd import Crowd, FieldCrowd
from mfot_lightning.problem.domain import Domain
from mfot_lightning.problem.dynamics import Dynamics
from mfot_lightning.problem.exits import Exits
from mfot_lightning.problem.growth import StatedGrowth
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.part import beside
from mfot_lightning.problem.time_shift import Shifted

#: Of moving, which depends on the control; of time and place alone; of the density at the agent's
#: own position; and of the crowd elsewhere, through its mean or a kernel.
CostKind = Literal["moving", "place", "local", "pairwise"]
#: The parts of a problem that limit what agents may do.
CONSTRAINTS = ("domain", "max_density", "controls")
#: What only some methods heed, and what a method lacks that does not.
DEMANDS = {
    "domain": "works in open space, and has no condition for a domain's walls",
    "max_density": "has no way to hold the density under max_density",
    "controls": "has no way to keep the control within controls",
    "diffusion": "needs constant noise, and the dynamics define diffusion(t, x)",
    "equilibrium": "finds a planner's optimum, which selfish agents would not follow",
    "growth": "keeps the total mass, and has no way to make it grow",
}
_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Dependence:
    """Whether a function depends on the control, and on which of "mean", "density" and "kernel"."""

    control: bool
    crowd: frozenset[str]

    @property
    def kind(self) -> CostKind:
        if self.control:
            return "moving"
        return "pairwise" if self.crowd - {"density"} else "local" if self.crowd else "place"


@dataclass(frozen=True, eq=False)
class Condition:
    """The initial law, a snapshot, a target or a terminal cost.

    Where there is a `law`, there are no `terms`, and every cost below is empty or zero. Otherwise
    m is free, each agent pays g(x, m), the sum of the terms, and the adjoint is u = g + the
    integral of dg/dm m: that is `marginal` plus `nonlocal_term`. In a game it is g alone.
    """

    time: float
    law: Distribution | None
    terms: tuple[CostTerm, ...] = ()
    dependences: tuple[Dependence, ...] = ()
    control_dim: int = 0
    is_game: bool = False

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
        return g if self.is_game else g + derivatives.gradient(g, log_m)

    @torch.enable_grad()
    def nonlocal_term(self, x: Tensor, log_m: Tensor, nodes: Tensor, weights: Tensor) -> Tensor:
        """What the crowd pays more, through its mean or a kernel, for a little more mass at x.

        `log_m` is that at the nodes. The result has no gradients.
        """
        if self.is_game:
            return torch.zeros_like(x[..., 0])
        added = torch.zeros_like(x[..., 0], requires_grad=True)
        everyone = torch.cat([nodes, x.detach()], -2), torch.cat([weights, added], -1)
        g = self.costs(nodes, FieldCrowd(nodes, log_m, *everyone)).sum(0)
        return derivatives.gradient(g * weights, added).detach()


def _names(terms: Sequence[CostTerm], prefix: str = "") -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for term in terms:
        name = prefix + type(term.part if isinstance(term, Shifted) else term).__name__
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    return names


class Model:
    """dX = drift(t, X, v, crowd) dt + sigma dW, what it costs, and where it starts and ends.

    Attributes:
        destination: the target; or else a rough forecast of the final law.
        sigma: the noise (d, k). If `noise_varies`, it is only a typical one, for scales and starts.
        diffusion: sigma sigma' / 2, the matrix that the PDEs call nu.
        end: what holds at the horizon.
        drift_coupling, cost_coupling: which of "mean", "density" and "kernel" each depends on.
    """

    initial: Distribution
    target: Distribution | None
    destination: Distribution
    dynamics: Dynamics
    cost: tuple[CostTerm, ...]
    terminal_cost: tuple[CostTerm, ...]
    horizon: float
    start_time: float
    domain: Domain | None
    max_density: float | None
    controls: Box | Disc | None
    control_set: ControlSet | None
    equilibrium: str
    growth: StatedGrowth | None = None
    dim: int
    control_dim: int
    noise_dim: int
    noise_varies: bool
    sigma: Tensor
    diffusion: Tensor
    end: Condition
    term_dependences: list[Dependence]
    drift_coupling: frozenset[str]
    cost_coupling: frozenset[str]

    @property
    def ends(self) -> tuple[Distribution, Distribution]:
        return self.initial, self.destination

    @property
    def constraints(self) -> dict[str, Any]:
        """Those of `CONSTRAINTS` that it has."""
        return {name: each for name in CONSTRAINTS if (each := getattr(self, name)) is not None}

    @property
    def confines(self) -> bool:
        """Whether a constraint says where agents may be."""
        return self.domain is not None or self.max_density is not None

    @property
    def exits(self) -> Exits | None:
        return self.domain.exits if self.domain else None

    @property
    def is_game(self) -> bool:
        """Whether agents are selfish, and feel the crowd. Otherwise the optimum suits each one."""
        return self.equilibrium == "nash" and bool(self.coupling | self.end.coupling)

    @property
    def obstacle_to_growth(self) -> str | None:
        """A part of it that no method takes together with growth."""
        parts = {
            "a terminal_cost": self.target is None,
            "a domain or a max_density": self.confines,
            "a drift or a cost that depends on the crowd": self.coupling,
            'equilibrium="nash"': self.equilibrium == "nash",
        }
        return next(filter(parts.get, parts), None)

    @property
    def demands(self) -> list[str]:
        """Those of `DEMANDS` that it makes."""
        others = {
            "diffusion": self.noise_varies,
            "equilibrium": self.is_game,
            "growth": self.growth,
        }
        return [*self.constraints, *(name for name, is_made in others.items() if is_made)]

    @property
    def coupling(self) -> frozenset[str]:
        """How an agent feels the crowd on its way. `end.coupling` is how it does at the horizon."""
        return self.drift_coupling | self.cost_coupling

    @property
    def is_local(self) -> bool:
        """Whether an agent feels the crowd only through the density at its own position."""
        return self.coupling <= {"density"}

    @property
    def term_names(self) -> list[str]:
        """One distinct name for each cost term."""
        return _names(self.cost)

    @property
    def all_names(self) -> list[str]:
        """Those of the running terms, and then of the terminal ones or of growth."""
        last = _names(self.terminal_cost, "terminal ")
        return self.term_names + last + ["Growth"] * bool(self.growth)

    @property
    def all_dependences(self) -> list[Dependence]:
        growth = [Dependence(True, frozenset())] * bool(self.growth)
        return [*self.term_dependences, *self.end.dependences, *growth]

    def terms(self, *kinds: CostKind) -> dict[int, CostTerm]:
        each = enumerate(zip(self.cost, self.term_dependences, strict=True))
        return {i: term for i, (term, on) in each if on.kind in kinds}

    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        """The drift at points x (..., n, d); t broadcasts to (..., n)."""
        return beside(x, self.dynamics).drift(t.expand(x.shape[:-1]), x, v, crowd)

    def sigma_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The noise (..., d, noise_dim) at points x (..., d); or (d, noise_dim) if it is constant.

        It is 0 where the user's function is not defined, as for a root just below 0.
        """
        if not self.noise_varies:
            return constant(self.sigma[:, : self.noise_dim], x)
        if x.requires_grad and torch.is_grad_enabled():
            (x := x.view_as(x)).register_hook(lambda slope: slope.nan_to_num(0, 0, 0))
        sigma = beside(x, self.dynamics).diffusion(t.expand(x.shape[:-1]), x)
        return sigma.to(x).nan_to_num(0, 0, 0).expand(*x.shape, self.noise_dim)

    def diffusion_at(self, t: Tensor, x: Tensor) -> Tensor:
        """nu = sigma sigma' / 2, in the same way."""
        sigma = self.sigma_at(t, x)
        return sigma @ sigma.mT / 2

    def reflect(self, x: Tensor, y: Tensor) -> Tensor:
        """Where steps from x (..., d) to y end, once any walls have turned them back."""
        return y if self.domain is None else self.domain.reflect(x, y)

    def inside(self, x: Tensor) -> Tensor | None:
        """1 (...) for agents (..., d) that have not left, and else 0. None if there is no exit."""
        return (self.exits.taken(x) < 0).to(x) if self.exits else None

    def cost_terms(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        """Each term's cost rate, of shape (terms, ..., n)."""
        t = t.expand(x.shape[:-1])
        return torch.stack([term.cost(t, x, v, crowd).to(x) for term in beside(x, self.cost)])

    def running_cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.cost_terms(t, x, v, crowd).sum(0)


def headed_for(model: Model, destination: Distribution) -> Model:
    """The same equations, to be probed and measured as if the population ended there."""
    twin = copy.copy(model)
    twin.destination = destination
    return twin


def once(analysis: Callable[[Model], _Found]) -> Callable[[Model], _Found]:
    """Keep what is found of each model for as long as that lives."""
    found: WeakKeyDictionary[Model, _Found] = WeakKeyDictionary()

    @wraps(analysis)
    def remembered(model: Model) -> _Found:
        if model not in found:
            with computing(gradients=True):
                found[model] = analysis(model)
        return found[model]

    return remembered
