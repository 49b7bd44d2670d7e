"""What changes over a run of DGM: the way from an easy problem to the true one, and the stop."""

import math
import statistics
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor, nn

from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.problem import Problem
from mfot_lightning.problem.scales import Scales
from mfot_lightning.solvers.galerkin.levenberg_marquardt import LevenbergMarquardt

_Entry = TypeVar("_Entry")
#: At first, noise alone spreads the population over this share of its way.
_FIRST_SPREAD = 1 / 4
#: The added noise falls geometrically, by about this factor, before it is taken away.
_FALL = 30
#: How far to go on from a stage, by the loss that it is under: the better solved, the further.
_STRIDES = {1e-4: 1 / 2, 1e-3: 1 / 4, math.inf: 1 / 8}
#: A stage counts as solved at this loss, and is left unsolved after so many iterations.
_SOLVED, _PATIENCE = 1e-2, 3
#: A rescaled loss above this does not solve the equations in any useful sense.
DOUBTFUL_LOSS = 0.2
#: Each loss is on fresh points, so progress is judged by the median of so many.
_WINDOW = 10
#: A loss above this is noisy. A run that ends there, and has not stalled, has not settled.
NOISY_LOSS = DOUBTFUL_LOSS / 4
#: At this loss the control's error is about 0.1%.
SOLVED_LOSS = 3e-3
#: Progress is a fall to a share of the loss within so many iterations, by the loss it is under.
#: The less is left to gain, the more a step must earn.
_PROGRESS_UNDER = {SOLVED_LOSS: (0.5, 4), NOISY_LOSS: (0.5, 12), math.inf: (0.7, 60)}
#: A loss in the user's units does not show how much is left to gain.
_UNSCALED_PROGRESS_UNDER = {NOISY_LOSS: (0.7, 30), math.inf: (0.7, 60)}
#: With more weights than this a step takes seconds, and the patience is at most so many.
_MANY_WEIGHTS, _SHORT_PATIENCE = 2500, 16


def _by_loss(table: dict[float, _Entry], loss: float) -> _Entry:
    return next((entry for limit, entry in table.items() if loss < limit), table[math.inf])


@dataclass
class Continuation:
    """At `progress` 0 there is extra noise and no crowd or state cost; at 1, the true problem."""

    progress: float
    waited: int = 0

    def diffusion(self, problem: Problem, units: Scales) -> Tensor:
        """nu. Noise is added only where the control can undo it, or the target might be lost."""
        true, structure = problem.diffusion, problem.structure
        distance = units.means.diff(dim=0)[0] ** 2 + units.length**2
        wanted = distance * _FIRST_SPREAD**2 / (2 * units.horizon)
        added = (wanted - true.diagonal()).clamp_min(0).diag()
        if not structure.is_fully_actuated:
            steerable = structure.B @ torch.linalg.pinv(structure.B)
            added = steerable @ added @ steerable
        return true + added * (_FALL ** (1 - self.progress) - 1) / (_FALL - 1)

    def advance(self, loss: float, stage: "GaussianStage", late: bool) -> None:
        """Move on once this stage is solved, or to the end if it is `late`.

        Once the networks have joined in, it also moves on from one that stays unsolved.
        """
        self.waited += not stage.active
        if loss > _SOLVED and self.waited < _PATIENCE and not late:
            return
        stride = _by_loss(_STRIDES, loss)
        self.progress, self.waited = 1.0 if late else min(1.0, self.progress + stride), 0
        stage.gaussian_loss = math.inf


#: The Gaussian part has stalled after so many steps that leave over this share of its best loss.
_STALLS, _PROGRESS = 4, 0.9


@dataclass
class GaussianStage:
    """The networks wait until the Gaussian part, which is quick and steady, has stalled.

    It does not apply with several paths: a quadratic u cannot part them, and trying tangles them.
    """

    applies: bool = field(kw_only=True)
    #: The best loss on fresh points at this stage of the continuation, and the steps since.
    gaussian_loss: float = math.inf
    stalls: int = 0

    @property
    def active(self) -> bool:
        return self.applies and self.stalls < _STALLS

    def skip(self) -> None:
        self.stalls = _STALLS

    def parameters(self, fields: FieldNetworks) -> list[nn.Parameter]:
        """Those that the next step moves."""
        return fields.gaussian_parameters() if self.active else [*fields.parameters()]

    def observe(self, loss: float, solver: LevenbergMarquardt) -> None:
        if self.active:
            self.stalls += 1
            if loss < _PROGRESS * self.gaussian_loss:
                self.gaussian_loss, self.stalls = loss, 0
        if not self.active:  # far from a solution, a soft loss would let the mass jump
            solver.soften(loss)


@dataclass
class Stall:
    recent: list[float] = field(default_factory=list)
    reference: float = math.inf
    waited: int = 0
    weights: int = field(kw_only=True)
    is_rescaled: bool = field(kw_only=True)

    @property
    def typical(self) -> float:
        return statistics.median(self.recent)

    @property
    def has_paused(self) -> bool:
        """Whether the last step has brought a solved loss no progress.

        A run from a nearby solution stops at that, since its networks have their shapes already.
        """
        *_, before, last = math.inf, *self.recent
        return _PROGRESS_UNDER[SOLVED_LOSS][0] * before < last < SOLVED_LOSS

    def observe(self, loss: float) -> bool:
        """Note a loss, and say whether the losses have stopped falling."""
        self.recent, self.waited = [*self.recent[1 - _WINDOW :], loss], self.waited + 1
        table = _PROGRESS_UNDER if self.is_rescaled else _UNSCALED_PROGRESS_UNDER
        fallen, patience = _by_loss(table, self.typical)
        if self.typical < fallen * self.reference:
            self.reference, self.waited = self.typical, 0
        if self.weights > _MANY_WEIGHTS:
            patience = min(patience, _SHORT_PATIENCE)
        return self.waited > patience
