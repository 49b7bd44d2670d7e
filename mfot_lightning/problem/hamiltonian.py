"""H(t, x, m, p) = max over v of -f(t, x, v, m) - b(t, x, v, m) . p, and its derivatives.

The maximum has a closed form when the drift is b0 + B v with a constant B and the cost is
quadratic in v. The optimal drift is -dH/dp. If the control must stay in a set, the maximiser is
the nearest one there to the free maximiser, in the metric of the cost.
"""

import copy
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.jets import as_matrix, as_operator
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import linear_quadratic, probe, scales
from mfot_lightning.problem.controls import ControlSet
from mfot_lightning.problem.costs.quadratic import Quadratic
from mfot_lightning.problem.crowd import Crowd, FieldCrowd, ParticleCrowd, RecordingCrowd
from mfot_lightning.problem.model import Model
from mfot_lightning.problem.part import beside

#: A soft limit is rounded off over this share of the control. The cost rises by about its cube.
_SOFTNESS = 0.04


@dataclass(frozen=True)
class Limit:
    """A set of controls, whose edge has this `softness`, and which holds with this `strength`."""

    controls: ControlSet
    softness: Tensor | None
    strength: float

    def nearest(self, v: Tensor) -> Tensor:
        if self.softness is None:
            return self.controls.project(v)
        return self.controls.project_softly(v, self.softness)


@dataclass(frozen=True)
class PointwiseHamiltonian:
    """H as a function of p (..., d), with t, x and the crowd fixed.

    `mobility` is B B' as an operator of `numerics.jets`. `log_m` is set if H depends on it, and a
    planner counts what each agent does to the others.
    """

    cost: Quadratic
    free_drift: Tensor
    B: Tensor
    mobility: Tensor
    limit: Limit | None = None
    log_m: Tensor | None = None

    def _slope(self, p: Tensor) -> Tensor:
        slope = p @ self.B
        return slope if self.cost.linear is None else slope + self.cost.linear

    def _free_control(self, p: Tensor) -> Tensor:
        return -self.cost.solve(self._slope(p)) / 2

    def control(self, p: Tensor) -> Tensor:
        """The maximiser, which with no limit is v = -R^-1 (B' p + linear) / 2."""
        v = self._free_control(p)
        return v if self.limit is None else v.lerp(self.limit.nearest(v), self.limit.strength)

    def drift(self, p: Tensor) -> Tensor:
        """-dH/dp."""
        return self.free_drift + self.control(p) @ self.B.T

    def value(self, p: Tensor) -> Tensor:
        v = self._free_control(p)
        H = -(v * self._slope(p)).sum(-1) / 2 - (self.free_drift * p).sum(-1)
        if self.limit is not None:
            forgone = Quadratic(self.cost.scalar, self.cost.matrix)(v - self.limit.nearest(v))
            H = H - self.limit.strength * forgone
        return H if self.cost.constant is None else H - self.cost.constant

    def marginal(self, p: Tensor) -> Tensor:
        """d(m H)/dm = H + m dH/dm; or in a game, H. Gradients must be on, and `log_m` tracked."""
        H = self.value(p)
        return H if self.log_m is None else H + derivatives.gradient(H, self.log_m)

    def curvature(self) -> Tensor:
        """d2H/dp2 = B R^-1 B' / 2 with no limit: (..., d, d), or (..., d, 1) if it is diagonal."""
        if self.cost.matrix is None and self.cost.scalar is not None:
            return self.mobility / (2 * self.cost.scalar[..., None, None])
        return self.B @ torch.linalg.inv_ex(self.cost.weight(self.B)).inverse @ self.B.T / 2

    @torch.enable_grad()
    def curvature_at(self, p: Tensor) -> Tensor:
        """d2H/dp2 (..., d, d), which a limit makes smaller where it holds the control back."""
        return -derivatives.jacobian(self.drift(p := derivatives.tracked(p)), p)


@dataclass(frozen=True)
class Population:
    """A quadrature of the flow at several times.

    t is (times, 1); x and p are (times, k, d); log_m and the weights are (times, k).
    """

    t: Tensor
    x: Tensor
    weights: Tensor
    log_m: Tensor
    p: Tensor


class Hamiltonian:
    """The Hamiltonian of a problem. Raises `UnsupportedProblemError` if it has no closed form.

    `strength` below 1 weakens the part of the cost that does not depend on the control, and moves
    the density that the terms see towards the constant exp(`typical_log_m`). Continuation raises
    it from 0, where the problem is a plain bridge with no limit on the control, to 1.

    With `soft`, the edge of that limit is rounded off, so that smooth networks can follow it.

    Without `check` nothing is refused, so that a saved solution always opens.
    """

    @computing(gradients=True)
    def __init__(self, problem: Model, check: bool = True, soft: bool = False) -> None:
        self.problem, self.strength, self._check = problem, 1.0, check
        units, controls, self._softness = scales.measure(problem), problem.control_set, None
        if soft and controls is not None:
            self._softness = _SOFTNESS * units.control.minimum(controls.half_widths)
        self.typical_log_m = -(4 * units.length).log().sum().item()
        self.B, near = scales.linearise(problem).B, probe.near(problem, units.control)
        self._require(
            linear_quadratic.is_affine(problem),
            f"{type(problem.dynamics).__name__} is not of the form b0(t, x, crowd) + B v with a "
            "constant B, so the Hamiltonian has no closed form.",
        )
        #: B B' and nu = sigma sigma' / 2, as operators of `numerics.jets`.
        self.mobility, self.nu = as_operator(self.B @ self.B.T), as_operator(problem.diffusion)
        #: Which of "mean", "density" and "kernel" the optimal control depends on, besides p.
        self.control_coupling: set[str] = set()
        unlike = self._not_quadratic(near)
        with probe.unless_declined():
            unlike = unlike or self._not_quadratic(probe.wide(problem, units.control))
        self._require(
            not unlike,
            f"The cost term {unlike} is not quadratic in the control, so the Hamiltonian has no "
            "closed form.",
        )
        cost, v = self.at(near.t, near.x, ParticleCrowd(near.x)).cost, near.v
        #: Whether the optimal control can depend on x in any way but through p.
        self.control_varies = cost.linear is not None or cost.weight(v).ndim > 2
        self._require(
            not torch.linalg.cholesky_ex(cost.weight(v)).info.any(),
            "The cost is not strictly convex in every component of the control. Add a Kinetic "
            "term.",
        )
        self._require(
            controls is None or controls.suits(cost.weight(v)),
            "Within these controls the Hamiltonian has no closed form. That takes a Box with a "
            "diagonal R, or a Disc with an R that is a number.",
        )

    def _require(self, holds: bool, refusal: str) -> None:
        if self._check and not holds:
            raise UnsupportedProblemError(refusal)

    def _not_quadratic(self, at: probe.Trial) -> str | None:
        """The name of a term that differs from its expansion. Notes `control_coupling` too."""
        problem, unlike = self.problem, None
        for term, name in zip(problem.cost, problem.term_names, strict=True):
            recorder = RecordingCrowd(at.crowd)
            expansion = term.quadratic(at.t, at.x, recorder, problem.control_dim)
            if not probe.agree(term.cost(at.t, at.x, at.v, at.crowd), expansion(at.v)):
                unlike = unlike or name
            if replace(expansion, constant=None)(at.v).any():
                self.control_coupling |= recorder.asked
        return unlike

    def __deepcopy__(self, memo: object) -> "Hamiltonian":
        """Copies of a network share the problem, which may hold a large data set."""
        return copy.copy(self)

    def at(self, t: Tensor, x: Tensor, crowd: Crowd) -> PointwiseHamiltonian:
        """H at points x (..., n, d), in the given crowd; t broadcasts to (..., n)."""
        t, k = t.expand(x.shape[:-1]), self.problem.control_dim
        cost = reduce(
            add, (term.quadratic(t, x, crowd, k) for term in beside(x, self.problem.cost))
        )
        if self.strength != 1 and cost.constant is not None:
            cost = replace(cost, constant=self.strength * cost.constant)
        free = self.problem.drift(t, x, x.new_zeros((*t.shape, k)), crowd)
        B, mobility = constant(self.B, x), constant(self.mobility, x)
        return PointwiseHamiltonian(cost, free, B, mobility, self.limit)

    @property
    def limit(self) -> Limit | None:
        controls = self.problem.control_set
        return None if controls is None else Limit(controls, self._softness, self.strength)

    def nu_at(self, t: Tensor, x: Tensor, nu: Tensor) -> Tensor:
        """The operator at points (n, d), with any noise that `nu` adds to the problem's own."""
        if not self.problem.noise_varies:
            return nu
        added = as_matrix(nu) - constant(self.problem.diffusion, nu)
        return self.problem.diffusion_at(t, x) + added

    def in_field(
        self, t: Tensor, x: Tensor, log_m: Tensor, population: Population | None = None
    ) -> PointwiseHamiltonian:
        """H where the density is exp(log_m). A non-local problem needs the `population` too."""
        seen = log_m
        if self.strength != 1:
            seen = self.strength * log_m + (1 - self.strength) * self.typical_log_m
        nodes, weights = (population.x, population.weights) if population else (None, None)
        H = self.at(t, x, FieldCrowd(x, seen, nodes, weights))
        is_counted = "density" in self.problem.coupling and not self.problem.is_game
        return replace(H, log_m=log_m) if is_counted else H

    @torch.enable_grad()
    def mean_field_term(
        self, t: Tensor, x: Tensor, log_m: Tensor, p: Tensor, population: Population | None = None
    ) -> Tensor:
        """The integral of dH/dm(y)(x) m(y) dy, which a planner adds, and a game lacks."""
        H = self.in_field(t, x, derivatives.tracked(log_m), population)
        term = H.marginal(p) - H.value(p)
        return term if population is None else term + self.nonlocal_term(x, population)

    @torch.enable_grad()
    def nonlocal_term(self, x: Tensor, population: Population) -> Tensor:
        """The part of `mean_field_term` that acts through the mean or a kernel, without gradients.

        It is the change in the population's total H when a little mass is added at x.
        """
        if self.problem.is_game:
            return torch.zeros_like(x[..., 0])
        added = torch.zeros_like(x[..., 0], requires_grad=True)
        enlarged = replace(
            population,
            x=torch.cat([population.x, x.detach()], -2),
            weights=torch.cat([population.weights, added], -1),
        )
        H = self.in_field(population.t, population.x, population.log_m, enlarged)
        return derivatives.gradient(H.value(population.p) * population.weights, added).detach()
