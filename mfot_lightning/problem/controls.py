"""The set in which the control must stay."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics.linalg import constant, identity
from mfot_lightning.problem.costs.obstacles import Box, Disc

#: Numbers that differ by under this share are equal but for rounding.
_ROUNDING = 1e-9


def _positive_part(z: Tensor, softness: Tensor) -> Tensor:
    return softness * softplus(z / softness)


def _is_nil(rest: Tensor, R: Tensor) -> bool:
    return bool((rest.abs() <= _ROUNDING * R.abs().amax((-2, -1), keepdim=True)).all())


class ControlSet(ABC):
    """A convex set of controls (..., k), with its `centre` and its `half_widths` (k,)."""

    centre: Tensor
    half_widths: Tensor

    @abstractmethod
    def project(self, v: Tensor) -> Tensor:
        """The nearest control in the set."""

    @abstractmethod
    def project_softly(self, v: Tensor, softness: Tensor) -> Tensor:
        """A smooth function into the set, which is `project` but within `softness` of its edge."""

    @abstractmethod
    def suits(self, R: Tensor) -> bool:
        """Whether the nearest control is also the nearest in the metric of each R (..., k, k)."""


class _Box(ControlSet):
    def __init__(self, box: Box) -> None:
        self.low, self.high = box.low, box.high
        self.centre, self.half_widths = (box.high + box.low) / 2, (box.high - box.low) / 2

    def project(self, v: Tensor) -> Tensor:
        return v.clamp(constant(self.low, v), constant(self.high, v))

    def project_softly(self, v: Tensor, softness: Tensor) -> Tensor:
        low, high, softness = (constant(each, v) for each in (self.low, self.high, softness))
        return v - _positive_part(v - high, softness) + _positive_part(low - v, softness)

    def suits(self, R: Tensor) -> bool:
        return _is_nil(R * (1 - identity(R.shape[-1], R)), R)


class _Ball(ControlSet):
    def __init__(self, disc: Disc) -> None:
        self.centre, self.radius = disc.center, disc.radius
        self.half_widths = torch.full_like(disc.center, disc.radius)

    def project(self, v: Tensor) -> Tensor:
        centre = constant(self.centre, v)
        share = self.radius / (v - centre).norm(dim=-1, keepdim=True).clamp_min(self.radius)
        return torch.lerp(centre.expand_as(v), v, share)

    def project_softly(self, v: Tensor, softness: Tensor) -> Tensor:
        offset, softness = v - constant(self.centre, v), constant(softness.min(), v)
        r = (offset.square().sum(-1, keepdim=True) + (_ROUNDING * self.radius) ** 2).sqrt()
        over = _positive_part(r - self.radius, softness)
        return v - offset * (over - _positive_part(-r - self.radius, softness)) / r

    def suits(self, R: Tensor) -> bool:
        return _is_nil(R - R[..., :1, :1] * identity(R.shape[-1], R), R)


def control_set(controls: Any, control_dim: int) -> ControlSet | None:
    """From the `controls` of a problem."""
    if controls is None:
        return None
    if not isinstance(controls, Box | Disc):
        raise ProblemError(
            "controls must be a Box(low, high), or for a top speed a Disc(center, radius); got "
            f"{controls!r:.80}."
        )
    found = _Box(controls) if isinstance(controls, Box) else _Ball(controls)
    if len(found.centre) != control_dim:
        raise ProblemError(
            f"controls has {len(found.centre)} coordinates, and the control has {control_dim}; "
            "give it one for each component of the control."
        )
    return found


def limited(v: Tensor, within: ControlSet | None) -> Tensor:
    return v if within is None else within.project(v)
