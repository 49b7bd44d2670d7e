"""What DGM and DeepADMM share: their points, their ends, their start and their learning rate."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks, initializers
from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.errors import UnsupportedProblemError, undefined
from mfot_lightning.initializers import Flow, mixture_paths
from mfot_lightning.initializers.solved import flow_of_earlier
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.networks.residuals import CostMiss, LawMiss, Points, with_crowd
from mfot_lightning.problem import Problem
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.solution import Solution

#: The rate is level for one period, and halves in each of so many more.
_HALVINGS = 6
#: Iterations over which the rate rises at first, while the optimisers gather their statistics.
_RAMP = 50
#: With fewer iterations, a period is shorter than the ramp, so that no rate has time to act.
LEAST_ITERATIONS = (_HALVINGS + 1) * _RAMP


def suits_fields(problem: Problem) -> bool:
    """Whether the given ends are Gaussian mixtures, which m can be, and there are no walls."""
    exact = all(law.components() is not None for law in problem.laws.values())
    return exact and not problem.structure.rough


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
    ends = fields.problem.conditions.values()
    for tag, end, x in zip(("loss/initial_bc", "loss/terminal_bc"), ends, batch.ends, strict=True):
        if end.law is None:
            found[tag] = CostMiss.at(fields, at_horizon(fields, points, batch)[0])
        elif end.law.has_density:
            found[tag] = LawMiss(
                end.law, end.time, points.flat[1] if batch.uniform else x, batch.uniform
            )
    return found


def falling_rate(iteration: int, used: float) -> float:
    """The share of the full rate, once the share `used` of the run has gone."""
    halvings = (_HALVINGS + 1) * used - 1
    return 0.5 ** max(0.0, halvings) * min(1, (iteration + 1) / _RAMP)


class CollocationModule(MethodModule):
    """A method that fits networks for m and u at collocation points."""

    policy: FieldNetworks

    def __init__(self, problem: Problem | Mapping[str, Any], options: dict[str, Any]) -> None:
        super().__init__(problem, options)
        self.warm_start = checks.count(options["warm_start"], "warm_start", 0)
        self.learning_rate = checks.number(
            options["learning_rate"], "learning_rate", 0, strict=True
        )
        self.tolerance = checks.number(options["tolerance"], "tolerance", 0)
        self.iterations = checks.count(options["iterations"], "iterations")

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        try:
            Hamiltonian(problem)
        except UnsupportedProblemError as error:
            return str(error)
        return None

    def fields(self, **form: Any) -> FieldNetworks:
        """Networks of the sizes in the options."""
        sizes = ("network", "width", "depth", "time_terms", "seed")
        return FieldNetworks(self.problem, **{name: self.options[name] for name in sizes}, **form)

    def _set_policy(self, crowded: bool) -> None:
        """Make the networks, with this option of `FieldNetworks`, and call `prepare`."""
        raise undefined(type(self), "_set_policy")

    def rebuild(self, state: Mapping[str, Any], shape: Mapping[str, Any]) -> None:
        """A run keeps the networks that it began with."""
        if (crowded := shape.get("crowded", False)) != self.policy.options["crowded"]:
            self._set_policy(crowded)

    def can_start(self) -> bool:
        """Whether `start` applies. An initializer that could not take effect is refused."""
        applies = self.warm_start > 0 and mixture_paths.can_fit(self.policy)
        if self.initializer and not applies:
            raise UnsupportedProblemError(
                "An initializer needs a warm start, Gaussian parts in m and u, and a control that "
                "moves the state in every direction. Leave it out, or keep those options' defaults."
            )
        return applies

    def _can_inherit(self, earlier: Solution) -> bool:
        """Whether its networks are of the same make."""
        theirs = earlier.policy
        if not isinstance(theirs, FieldNetworks) or theirs.is_free != self.policy.is_free:
            return False
        return theirs.options | {"seed": self.seed} == self.policy.options

    def start_refusal(self, earlier: Solution) -> str | None:
        if self._can_inherit(earlier) or self.can_start():
            return None
        return "its networks differ, and it has no warm start in which to learn that flow"

    def start(self, hamiltonian: Hamiltonian, nu: Tensor, earlier: Solution | None) -> None:
        """Fit the networks to an earlier flow, the initializer's, or the cheapest Gaussian paths.

        Networks of the same make are taken over. Their weights are in rescaled units, and so move
        with the ends and the size of the cost.
        """
        if earlier and self._can_inherit(earlier):
            self.policy.load_state_dict(dict(earlier.policy.named_parameters()), strict=False)
            return
        flow: Flow | None = None
        if earlier:
            flow = flow_of_earlier(earlier, self.problem, self.seed)
        elif self.initializer:
            flow = initializers.first_flow([self.initializer], self.problem, self.seed)
        fit = mixture_paths.FieldFit(self.policy, hamiltonian, nu, self.seed, flow)
        fit.fit(self.warm_start, self.ranks)
