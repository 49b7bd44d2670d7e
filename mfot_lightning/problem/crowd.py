"""What a drift or a cost may ask about the population."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import kde
from mfot_lightning.numerics.ranks import ALONE, Ranks

Kernel = Callable[[Tensor], Tensor]


class Crowd(ABC):
    """The population, as seen from the points x (..., n, d) that a term is asked about.

    Each method supplies its own kind: particles, or a density network. Nothing is computed until
    it is asked for. Those who have left by an exit are no part of it, so its mass may be under 1.
    """

    x: Tensor
    #: Where the crowd is of particles and there are exits, how much (..., n) of each is inside.
    masses: Tensor | None = None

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
        """E kernel(x - Y) for Y drawn from the population: (..., n), or (..., n, c) for vectors."""

    @property
    def density(self) -> Tensor:
        """m(x), of shape (..., n)."""
        return self.log_density.exp()

    def paid(self, costs: Tensor) -> Tensor:
        """Costs (..., n) of the crowd's own particles, without those of any that have left."""
        return costs if self.masses is None else costs.where(self.masses > 0, 0.0)

    def smoothed_density(self, width: float) -> Tensor:
        """m smoothed by a Gaussian kernel whose standard deviation is `width`."""
        constant = self.x.shape[-1] * math.log(math.sqrt(2 * math.pi) * width)
        return self.convolve(lambda z: torch.exp(-z.square().sum(-1) / (2 * width**2) - constant))


def weighted_mean(x: Tensor, masses: Tensor | None) -> Tensor:
    """The mean (..., 1, d) of points (..., n, d). If none has any mass, all count."""
    if masses is None:
        return x.mean(-2, keepdim=True)
    masses = masses.unsqueeze(-2) + 1e-12
    return masses @ x / masses.sum(-1, keepdim=True)


def _between(
    kernel: Kernel, x: Tensor, others: Tensor, masses: Tensor | None
) -> tuple[Tensor, int]:
    """Mass times kernel for each pair, and the axis along which the others lie."""
    z = x.unsqueeze(-2) - others.unsqueeze(-3)
    values, axis = kernel(z), z.ndim - 2
    if values.shape[: axis + 1] != z.shape[:-1] or values.ndim > z.ndim:
        raise ProblemError(
            "A kernel must give a number (...) or a vector (..., c) for each difference (..., d). "
            f"For differences of shape {tuple(z.shape)}, it gave {tuple(values.shape)}."
        )
    if masses is not None:
        masses = masses.unsqueeze(-2)
        values = values * (masses if values.ndim < z.ndim else masses.unsqueeze(-1))
    return values, axis


def mean_kernel(kernel: Kernel, x: Tensor, others: Tensor, masses: Tensor | None) -> Tensor:
    """At each point x (..., n, d), the mean over the others (..., k, d) of mass times kernel."""
    values, axis = _between(kernel, x, others, masses)
    return values.mean(axis)


class ParticleCrowd(Crowd):
    """The empirical law of the points themselves, over all ranks.

    Each particle meets at most `partners` others in a convolution, and `block` others in the
    density estimate, so the cost is linear in their number. `everyone` holds all ranks' points,
    if they are at hand.

    Selfish agents take the crowd as given. Theirs is made of as many `others`, which are their own
    points without gradients, or those that they would have had if they had not deviated.
    """

    def __init__(
        self,
        x: Tensor,
        ranks: Ranks = ALONE,
        block: int = 256,
        partners: int = 256,
        bandwidth: Tensor | None = None,
        everyone: Tensor | None = None,
        others: Tensor | None = None,
        masses: Tensor | None = None,
    ) -> None:
        self.x, self.ranks, self.bandwidth = x, ranks, bandwidth
        self.block, self.partners = block, partners
        self.others, self.masses = x if others is None else others, masses
        if everyone is not None:
            self.everyone = everyone

    @cached_property
    def everyone(self) -> Tensor:
        return self.ranks.gather(self.x, -2)

    @cached_property
    def sample(self) -> tuple[Tensor, Tensor | None]:
        """The points and the masses that the crowd is made of, over all ranks."""
        points = self.everyone if self.others is self.x else self.ranks.gather(self.others, -2)
        return points, None if self.masses is None else self.ranks.gather(self.masses, -1)

    @cached_property
    def mean(self) -> Tensor:
        if self.masses is None:
            return self.ranks.mean(self.others.mean(-2, keepdim=True))
        return weighted_mean(*self.sample)

    def best_bandwidth(self) -> Tensor:
        return kde.choose_bandwidth(self.sample[0], self.block, masses=self.sample[1])

    @cached_property
    def log_density(self) -> Tensor:
        return self.estimate(self.bandwidth)

    def estimate(self, bandwidth: Tensor | None) -> Tensor:
        points, masses = self.sample
        at = self.everyone
        return kde.log_density_within(points, self.block, bandwidth, self.ranks, at, masses)

    def convolve(self, kernel: Kernel) -> Tensor:
        mean = partial(mean_kernel, kernel)
        return kde.over_partners(mean, self.everyone, *self.sample, self.partners, self.ranks)


class GuestCrowd(Crowd):
    """The empirical law of the first `hosts` points of x (n, d); the others only look on."""

    def __init__(self, x: Tensor, hosts: int) -> None:
        self.x, self._hosts = x, x[:hosts]

    @property
    def _masses(self) -> Tensor | None:
        return None if self.masses is None else self.masses[: len(self._hosts)]

    @property
    def mean(self) -> Tensor:
        return weighted_mean(self._hosts, self._masses)

    @cached_property
    def log_density(self) -> Tensor:
        return kde.log_density_at(self._hosts, self.x, masses=self._masses)

    def convolve(self, kernel: Kernel) -> Tensor:
        chunks = self.x.split(256)
        return torch.cat([mean_kernel(kernel, x, self._hosts, self._masses) for x in chunks])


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
        values, axis = _between(kernel, self.x, nodes, weights.squeeze(-2))
        return values.sum(axis)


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
        return kde.log_gaussian(self.others, self.x, self.masses)
