"""How fast the drift changes with the state, which limits the time step."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.problem import probe, scales
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.model import Model, once

#: Steps of the power iteration, of which the later half give the rate.
_ITERATIONS = 16
#: The rate is that of this share of the points. The few beyond it are soon brought back.
_MOSTLY = 0.9
#: A drift is taken to grow faster than linearly if it is so many times as stiff far out.
_STIFFER = 2
#: A drift is stiff if the horizon is over so many times its shortest time scale.
_STIFF = 12
#: More steps than this would take hours. The drift is tamed instead, and the report says so.
_MOST_STEPS = 2048


@dataclass(frozen=True)
class Stiffness:
    """Heun's scheme is stable while the step is under 2 over the drift's fastest rate.

    Attributes:
        steps: even steps that are half as long as that, where the crowd goes.
        longest_step: if a stray agent could still overshoot ever further, the most (d,) that the
            drift may move it in one step.
    """

    steps: int
    longest_step: Tensor | None

    @property
    def is_stiff(self) -> bool:
        """Whether the drift forgets where agents began long before the horizon."""
        return self.steps > _STIFF


def _fastest_rate(problem: Model, at: probe.Trial, length: Tensor) -> float:
    """The largest eigenvalue in size of the drift's Jacobian, at all but the stiffest points."""
    x, each = at.x.clone().requires_grad_(), torch.ones_like(at.t)
    usual = FieldCrowd(x, -each * (4 * length).log().sum(), at.x, each / each.shape[1])
    if not (b := problem.drift(at.t, x, at.v, usual)).requires_grad:
        return 0.0
    z, growths = sampling.normal(x.shape, sampling.generator(11)), []
    for _ in range(_ITERATIONS):
        z = torch.autograd.grad(b, x, z / length, True, materialize_grads=True)[0] * length
        growths.append(z.norm(dim=-1, keepdim=True))
        z = z / growths[-1].clamp_min(1e-300)
    rates = torch.stack(growths[_ITERATIONS // 2 :]).log().mean(0).exp()
    return rates.nan_to_num(0).quantile(_MOSTLY).item()


@once
def measure(problem: Model) -> Stiffness:
    units = scales.measure(problem)
    near = far = _fastest_rate(problem, probe.near(problem, units.control), units.length)
    with probe.unless_declined():
        far = _fastest_rate(problem, probe.wide(problem, units.control / 10), units.length)
    steps = min(near * problem.horizon, _MOST_STEPS)
    may_overshoot = far > _STIFFER * near or steps == _MOST_STEPS
    return Stiffness(math.ceil(steps), units.box.diff(dim=0)[0] / 2 if may_overshoot else None)
