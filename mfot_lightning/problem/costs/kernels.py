"""Kernels for `Interaction`. Unlike a Python function, they can be saved in a checkpoint."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.problem.part import Part

_FAR = 60.0  # exp(-_FAR) is negligible, and still clear of the slow denormal numbers


class RadialKernel(Part, ABC):
    """A kernel for `Interaction` that depends only on distance. A subclass defines `profile`.

        kernel(z) = profile(r),   r = |z| / width

    Args:
        width: the unit of distance.

    >>> class Tent(RadialKernel):
    ...     def profile(self, r):
    ...         return (1 - r).relu()
    >>> Tent(width=10.0)(torch.tensor([3.0, 4.0])).item()
    0.5
    """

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
    """A smooth repulsion.

        kernel(z) = exp(−r² / 2),   r = |z| / width

    Args:
        width: the unit of distance.

    >>> GaussianKernel(width=2.0)(torch.tensor([[0.0], [4.0]])).log()
    tensor([ 0., -2.])
    """

    def profile(self, r: Tensor) -> Tensor:
        return (-0.5 * r.square()).clamp_min(-_FAR).exp()


class RationalKernel(RadialKernel):
    """A repulsion with a long reach.

        kernel(z) = 2 / (1 + r²),   r = |z| / width

    Args:
        width: the unit of distance.

    >>> RationalKernel(width=2.0)(torch.tensor([[0.0], [2.0], [6.0]]))
    tensor([2.0000, 1.0000, 0.2000])
    """

    def profile(self, r: Tensor) -> Tensor:
        return 2 / (1 + r.square())


class ExponentialKernel(RadialKernel):
    """The repulsion of social force models.

        kernel(z) = exp(−r),   r = |z| / width

    Args:
        width: the unit of distance.

    >>> ExponentialKernel(width=2.0)(torch.tensor([[0.0], [6.0]])).log()
    tensor([ 0., -3.])
    """

    def profile(self, r: Tensor) -> Tensor:
        return (-r).clamp_min(-_FAR).exp()


class CompactKernel(RadialKernel):
    """Personal space: a repulsion that ends at one width.

        kernel(z) = max(1 − r², 0)²,   r = |z| / width

    Args:
        width: the unit of distance.

    >>> CompactKernel(width=2.0)(torch.tensor([[0.0], [1.0], [3.0]])).tolist()
    [1.0, 0.5625, 0.0]
    """

    def profile(self, r: Tensor) -> Tensor:
        return (1 - r.square()).relu().square()


class PowerKernel(RadialKernel):
    """A cost that grows with distance. With a positive weight it holds a group together.

        kernel(z) = r^exponent,   r = |z| / width

    Args:
        exponent: at least 1.
        width: the unit of distance.

    >>> PowerKernel(exponent=3, width=2.5)(torch.tensor([3.0, 4.0])).item()
    8.0
    """

    def __init__(self, exponent: float = 2.0, width: float = 1.0) -> None:
        super().__init__(width)
        self.exponent = checks.number(exponent, "PowerKernel exponent", 1)

    def profile(self, r: Tensor) -> Tensor:
        return r**self.exponent
