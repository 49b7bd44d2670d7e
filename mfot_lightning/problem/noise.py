"""The derivatives of a noise that varies, which Itô's Fokker-Planck equation needs."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import scales
from mfot_lightning.problem.model import Model

#: The step of a difference, as a share of the crowd's width. A second one keeps 8 digits.
_NUDGE = 1e-4


def _divergence(field: Callable[[Tensor], Tensor], steps: Tensor, x: Tensor) -> Tensor:
    """Over the last axis of the field's values, by central differences."""
    each = enumerate(steps.diag())
    slopes = [(field(x + h) - field(x - h))[..., j] / (2 * h[j]) for j, h in each]
    return torch.stack(slopes).sum(0)


@torch.no_grad()
def divergence(problem: Model, t: Tensor, x: Tensor) -> Tensor:
    """div nu (n, d) at points (n, d)."""
    steps = constant(_NUDGE * scales.measure(problem).length, x)
    return _divergence(lambda y: problem.diffusion_at(t, y), steps, x)


def second_divergence(problem: Model, t: Tensor, x: Tensor) -> Tensor:
    """div div nu (n,)."""
    steps = constant(_NUDGE * scales.measure(problem).length, x)
    return _divergence(lambda y: divergence(problem, t, y), steps, x)
