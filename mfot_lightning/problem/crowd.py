"""What a drift or a cost may ask about the population."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from mfot_lightning.numerics import kde
from mfot_lightning.numerics.ranks import ALONE, Ranks

Kernel = Callable[[Tensor], Tensor]


class Crowd(ABC):
    """The population, as seen from the points x (..., n, d) that a term is asked about.

    Each method supplies its own kind: particles, or a density network. Nothing is computed until
    it is asked for.
    """

    x: Tensor

    @property
    @abstractmethod
    def mean(self) -> Tensor:
        """The population's mean, of shape (..., 1, d)."""

    @property
    @abstractmethod
    def log_density(self) -> Tensor:
        """log m(x), of shape (..., n)."""

    @abstractmethod
    def convolve(self, kernel: Kernel) -> Tensor:
        """E kernel(x - Y) for Y drawn from the population, of shape (..., n)."""

    @property
    def density(self) -> Tensor:
        """m(x), of shape (..., n)."""
        return self.log_density.exp()

    def smoothed_density(self, width: float) -> Tensor:
        """m smoothed by a Gaussian kernel whose standard deviation is `width`."""
        constant = self.x.shape[-1] * math.log(math.sqrt(2 * math.pi) * width)
        return self.convolve(lambda z: torch.exp(-z.square().sum(-1) / (2 * width**2) - constant))


class ParticleCrowd(Crowd):
    """The empirical law of the points themselves, over all ranks.

    Each particle meets at most `partners` others in a convolution, and `block` others in the
    density estimate, so the cost is linear in their number. `everyone` holds all ranks' points,
    if they are at hand.
    """

    def __init__(
        self,
        x: Tensor,
        ranks: Ranks = ALONE,
        block: int = 256,
        partners: int = 256,
        bandwidth: Tensor | None = None,
        everyone: Tensor | None = None,
    ) -> None:
        self.x, self.ranks, self.bandwidth = x, ranks, bandwidth
        self.block, self.partners = block, partners
        if everyone is not None:
            self.everyone = everyone

    @cached_property
    def everyone(self) -> Tensor:
        return self.ranks.gather(self.x, -2)

    @cached_property
    def mean(self) -> Tensor:
        return self.ranks.mean(self.x.mean(-2, keepdim=True))

    @cached_property
    def log_density(self) -> Tensor:
        return kde.log_density_within(self.everyone, self.block, self.bandwidth, self.ranks)

    def convolve(self, kernel: Kernel) -> Tensor:
        def mean(blocks: Tensor, partners: Tensor) -> Tensor:
            return kernel(blocks.unsqueeze(-2) - partners.unsqueeze(-3)).mean(-1)

        return kde.over_partners(mean, self.everyone, self.partners, self.ranks)


class GuestCrowd(Crowd):
    """The empirical law of the first `hosts` points of x (n, d); the others only look on."""

    def __init__(self, x: Tensor, hosts: int) -> None:
        self.x, self._hosts = x, x[:hosts]

    @property
    def mean(self) -> Tensor:
        return self._hosts.mean(0, keepdim=True)

    @cached_property
    def log_density(self) -> Tensor:
        return kde.log_density_at(self._hosts, self.x)

    def convolve(self, kernel: Kernel) -> Tensor:
        return torch.cat([kernel(x[:, None] - self._hosts).mean(-1) for x in self.x.split(256)])


class FieldCrowd(Crowd):
    """A known density at x, and a quadrature of the rest: `nodes` (..., k, d), `weights` (..., k).

    The nodes may be left out when the problem is local.
    """

    def __init__(
        self,
        x: Tensor,
        log_density: Tensor,
        nodes: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.x, self._log_density, self._nodes, self._weights = x, log_density, nodes, weights

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        if self._nodes is None or self._weights is None:
            raise RuntimeError("A non-local term needs a crowd with quadrature nodes.")
        return self._nodes, self._weights.unsqueeze(-2)

    @property
    def log_density(self) -> Tensor:
        return self._log_density

    @cached_property
    def mean(self) -> Tensor:
        nodes, weights = self._quadrature()
        # Centring leaves the value alone and keeps its variation in m small far from the origin.
        centre = (weights @ nodes).detach()
        return centre + weights @ (nodes - centre)

    def convolve(self, kernel: Kernel) -> Tensor:
        nodes, weights = self._quadrature()
        return (kernel(self.x.unsqueeze(-2) - nodes.unsqueeze(-3)) * weights).sum(-1)


class RecordingCrowd(Crowd):
    """Notes in `asked` which of "mean", "density" and "kernel" a term depends on."""

    def __init__(self, crowd: Crowd) -> None:
        self.x, self._crowd = crowd.x, crowd
        self.asked: set[str] = set()

    @property
    def mean(self) -> Tensor:
        self.asked.add("mean")
        return self._crowd.mean

    @property
    def log_density(self) -> Tensor:
        self.asked.add("density")
        return self._crowd.log_density

    def convolve(self, kernel: Kernel) -> Tensor:
        self.asked.add("kernel")
        return self._crowd.convolve(kernel)


class GaussianCrowd(ParticleCrowd):
    """A quick stand-in, whose density is that of a Gaussian with the particles' moments."""

    @cached_property
    def log_density(self) -> Tensor:
        return kde.log_gaussian(self.x)
