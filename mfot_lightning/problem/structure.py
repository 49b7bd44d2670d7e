"""What kind of problem it is. Methods, solvers and bounds ask here, and derive nothing again."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import landscape, linear_quadratic, probe, proximal, scales, stiffness
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.problem.linear_quadratic import EndExpansion, Expansion, Kinetics
from mfot_lightning.problem.model import CostKind, Model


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


@dataclass(frozen=True)
class Structure:
    """All of it is found from the values of the problem's functions, whatever classes state them.

    A property holds of every problem. A method gives a form that only some have, and otherwise
    raises `UnsupportedProblemError` with a clause that says why not.
    """

    model: Model

    # The drift and the noise.

    @property
    def is_affine(self) -> bool:
        """Whether the drift is b0(t, x, crowd) + B v, with a constant B."""
        return linear_quadratic.is_affine(self.model)

    @property
    def B(self) -> Tensor:
        """The drift's slope (d, k) in the control; unless `is_affine`, its mean on the way."""
        return scales.linearise(self.model).B

    @property
    def _row_sizes(self) -> Tensor:
        return self.B.norm(dim=1, keepdim=True).clamp_min(1e-300)

    @property
    def is_fully_actuated(self) -> bool:
        """Whether the control moves the state in every direction, and so can follow any flow."""
        return bool(torch.linalg.matrix_rank(self.B / self._row_sizes) == self.model.dim)

    @property
    def B_inverse(self) -> Tensor:
        """The pseudo-inverse (k, d), whatever the coordinates' units."""
        return torch.linalg.pinv(self.B / self._row_sizes) / self._row_sizes.T

    @property
    def stiffness(self) -> stiffness.Stiffness:
        return stiffness.measure(self.model)

    @property
    def noise(self) -> Literal["none", "degenerate", "full"]:
        """Whether there is noise in no direction, in some, or in all."""
        if not self.model.noise_dim:
            return "none"
        return "degenerate" if torch.linalg.cholesky_ex(self.model.diffusion).info else "full"

    # The cost.

    def terms(self, *kinds: CostKind) -> dict[int, CostTerm]:
        """The running cost's terms of these kinds, by their position."""
        return self.model.terms(*kinds)

    @property
    def rough(self) -> tuple[int, ...]:
        """The positions of the costs of place that have hills or hollows, such as walls."""
        return landscape.explore(self.model).rough

    @property
    def has_walls(self) -> bool:
        """Whether there are such costs or a domain, and so routes that differ."""
        return self.model.domain is not None or bool(self.rough)

    @property
    def has_jams(self) -> bool:
        """Whether there are walls, and a crowd makes moving dearer, as it does most at a door."""
        return any(on.control and on.crowd for on in self.model.term_dependences) and self.has_walls

    @property
    def rough_axes(self) -> Tensor:
        """Orthonormal directions (d, r) in which walls vary, in units of `Scales.reach`."""
        if self.model.domain is not None:
            return identity(self.model.dim, self.model.sigma)
        return landscape.explore(self.model).axes

    @property
    def carries_density(self) -> bool:
        """Whether a cost depends on log m, and with no noise that falls along paths at div b."""
        model = self.model
        is_smooth = model.initial.has_density and not model.drift_coupling - {"mean"}
        is_smooth = is_smooth and model.domain is None  # walls squeeze a crowd too
        is_felt = "density" in model.cost_coupling | model.end.coupling
        return is_felt and is_smooth and self.noise == "none"

    @property
    @computing(gradients=True)
    def ends_convexly(self) -> bool:
        """Whether the terminal cost, if there is one, is convex in the final law."""
        end = self.model.end
        if not (felt := [f for f, on in zip(end.terms, end.dependences, strict=True) if on.crowd]):
            return True
        at = probe.wide(self.model, 1.0)
        return all(_is_convex_in_crowd(f, replace(at, t=0 * at.t + end.time)) for f in felt)

    @property
    @computing(gradients=True)
    def is_convex(self) -> bool:
        """Whether the cost is shown to be convex in the flow, so that a local optimum is global."""
        model = self.model
        with probe.unless_declined():
            if not self.ends_convexly:
                return False
            if not model.coupling:
                return True
            if model.is_local:
                return proximal.is_convex(Hamiltonian(model))
            at, terms = probe.wide(model, 1.0), zip(model.cost, model.term_dependences, strict=True)
            return not model.drift_coupling and all(
                not on.control and _is_convex_in_crowd(term, at) for term, on in terms if on.crowd
            )
        return False

    @property
    def has_potential(self) -> bool:
        """Whether a game is shown to be some planner's problem: one of local costs of standing."""
        model = self.model
        kinds = {on.kind for on in model.all_dependences if on.crowd}
        return kinds <= {"local"} and not model.drift_coupling

    # Closed forms.

    @property
    def between_gaussians(self) -> bool:
        ends = (law.components() for law in self.model.ends)
        return all(parts is not None and len(parts[0]) == 1 for parts in ends)

    def expansion(self) -> Expansion:
        """The linear drift and the quadratic running cost."""
        return linear_quadratic.expansion(self.model)

    def end_expansion(self) -> EndExpansion:
        """The quadratic terminal cost, with a multiple of log m."""
        return linear_quadratic.end_expansion(self.model)

    def kinetics(self) -> Kinetics:
        """The drift B v and the cost v' R v, if there is nothing else."""
        return linear_quadratic.kinetics(self.model)
