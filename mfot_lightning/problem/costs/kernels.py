"""Kernels for `Interaction`. Unlike a Python function, they can be saved in a checkpoint."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.problem.part import Part

_FAR = 60.0  # exp(-_FAR) is negligible, and still clear of the slow denormal numbers


class RadialKernel(Part, ABC):
    """A function of r = |z| / width. A subclass defines `profile`."""

    width: float = 1.0

    def __init__(self, width: float = 1.0) -> None:
        self.width = checks.number(width, f"{type(self).__name__} width", 0, strict=True)

    @abstractmethod
    def profile(self, r: Tensor) -> Tensor:
        """The kernel's value at distances r, measured in widths."""

    def __call__(self, z: Tensor) -> Tensor:
        r = torch.linalg.vector_norm(z, dim=-1)
        return self.profile(r if self.width == 1 else r / self.width)


class GaussianKernel(RadialKernel):
    """exp(-r^2 / 2), with r = |z| / width."""

    def profile(self, r: Tensor) -> Tensor:
        return (-0.5 * r.square()).clamp_min(-_FAR).exp()


class RationalKernel(RadialKernel):
    """2 / (1 + r^2), with r = |z| / width."""

    def profile(self, r: Tensor) -> Tensor:
        return 2 / (1 + r.square())


class ExponentialKernel(RadialKernel):
    """exp(-r), with r = |z| / width: the repulsion of social force models."""

    def profile(self, r: Tensor) -> Tensor:
        return (-r).clamp_min(-_FAR).exp()


class CompactKernel(RadialKernel):
    """(1 - r^2)^2 for r = |z| / width below 1, and zero beyond: personal space."""

    def profile(self, r: Tensor) -> Tensor:
        return (1 - r.square()).relu().square()


class PowerKernel(RadialKernel):
    """r^exponent, with r = |z| / width. With a positive weight it holds a group together."""

    def __init__(self, exponent: float = 2.0, width: float = 1.0) -> None:
        super().__init__(width)
        self.exponent = checks.number(exponent, "PowerKernel exponent", 1)

    def profile(self, r: Tensor) -> Tensor:
        return r**self.exponent
