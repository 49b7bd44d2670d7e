"""A mixture of Gaussian paths that joins the two ends: the base of the learned density."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from mfot_lightning.networks.bodies import FULL_MATRIX_LIMIT, scatter_matrix
from mfot_lightning.networks.layers import zeros
from mfot_lightning.numerics import jets, mixtures, sampling, transport
from mfot_lightning.numerics.jets import Jet
from mfot_lightning.numerics.linalg import constant, identity
from mfot_lightning.problem import Distribution, Problem
from mfot_lightning.problem.laws.distributions import pick
from mfot_lightning.problem.scales import Scales

#: Pairs (share, factor): that share of the points comes from paths widened by that factor.
Widening = tuple[tuple[float, float], ...]
AS_IS: Widening = ((1.0, 1.0),)


def _as_mixture(law: Distribution, deviations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if (exact := law.components()) is not None:
        return exact
    x = law.even_sample(4096, sampling.generator(0))
    return mixtures.fit(x, deviations)


@dataclass(frozen=True)
class PathState:
    """Every path at n times, with axes (n, 2, paths, ...): a value and its d/dt.

    A path is the law of y = mean + axes w, where exp(-log_width) (I + shear) w is standard normal.
    """

    mean: Tensor
    log_width: Tensor
    shear: Tensor | None

    def detach(self) -> "PathState":
        shear = None if self.shear is None else self.shear.detach()
        return PathState(self.mean.detach(), self.log_width.detach(), shear)


class GaussianPaths(nn.Module):
    """One path for each pair of the ends' components that optimal transport joins.

    Means and covariances are learned in between and exact at both ends. An end that is not a
    Gaussian mixture is replaced by one fitted to it. A free end starts as its forecast, and is
    learned too. Coordinates are y = (x - origin) / length.

    Args:
        count: the number of paths of a saved network, whose ends are about to be loaded.
    """

    weights: Tensor
    ends: Tensor
    axes: Tensor
    inverse_axes: Tensor
    growth: Tensor
    bulge: Tensor
    scatter: Tensor

    def __init__(self, problem: Problem, units: Scales, terms: int, count: int | None) -> None:
        super().__init__()
        d, self.horizon, length = problem.dim, problem.horizon, units.length
        if count is None:
            first = _as_mixture(problem.initial, units.deviations[0])
            second = _as_mixture(problem.destination, units.deviations[1])
            means = first[1] / units.reach, second[1] / units.reach
            i, j, weights = transport.plan(*means, first[0], second[0])
            ends = (torch.stack([first[1][i], second[1][j]]) - units.means.mean(0)) / length
            covs = torch.stack([first[2][i], second[2][j]]) / length / length[:, None]
        else:
            weights, ends = length.new_ones(count), length.new_zeros((2, count, d))
            covs = identity(d, length).expand(2, count, d, d)
        # In these axes the first covariance is the identity and the second is diagonal.
        factor = torch.linalg.cholesky(covs[0])
        inverse = torch.linalg.inv(factor)
        relative = inverse @ covs[1] @ inverse.mT
        variances, turn = relative.diagonal(dim1=1, dim2=2), identity(d, length)
        if not torch.equal(relative, variances.diag_embed()):
            variances, turn = torch.linalg.eigh(relative)
        axes = factor @ turn
        noise = torch.linalg.solve(
            axes, (problem.sigma / length[:, None]).expand(len(axes), -1, -1)
        )
        growth, noise_variance = variances.sqrt(), noise.square().sum(-1) * self.horizon
        buffers = {"weights": weights, "ends": ends, "axes": axes, "growth": growth}
        buffers |= {"inverse_axes": torch.linalg.inv(axes)}
        buffers |= {"bulge": (4 * variances + noise_variance**2).sqrt()}
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous())
        sheared = d if d <= FULL_MATRIX_LIMIT else 1
        self.register_buffer("scatter", scatter_matrix(sheared, False), persistent=False)
        self.bends = zeros(terms, len(weights) * (2 * d + len(self.scatter)))

    def state(self, s: Tensor, bubble_basis: Tensor) -> PathState:
        """The paths at times s = t / horizon (n,). The basis (n, 2, terms) is 0 at given ends."""
        count, d = self.growth.shape
        learned = (bubble_basis @ self.bends).unflatten(-1, (count, -1))
        mean, log_width, packed = learned.split([d, d, len(self.scatter)], -1)
        s, (start, end) = s[:, None, None].to(mean), self.ends.to(mean)
        line = torch.lerp(start, end, s)
        mean = mean + torch.stack([line, ((end - start) / self.horizon).expand_as(line)], 1)
        # Before learning, the widths are those of a Brownian bridge between the two Gaussians.
        last, bulge = self.growth.to(mean) ** 2, self.bulge.to(mean)
        variance = (1 - s) ** 2 + s**2 * last + s * (1 - s) * bulge
        rate = (2 * (s - 1) + 2 * s * last + (1 - 2 * s) * bulge) / (variance * self.horizon)
        log_width = log_width + torch.stack([variance.log(), rate], 1) / 2
        shear = (
            (packed @ self.scatter.to(mean)).unflatten(-1, (d, d)) if len(self.scatter) else None
        )
        return PathState(mean, log_width, shear)

    def frame(self, state: PathState) -> tuple[Tensor, Tensor]:
        """The mixture's mean and the log of its width in each coordinate, each (n, 2, d)."""
        weights = self.weights.to(state.mean)[:, None]
        centre = (weights * state.mean).sum(2)
        offset = state.mean - centre.unsqueeze(2)
        own = (2 * state.log_width[:, :1]).exp()
        own = torch.cat([own, 2 * own * state.log_width[:, 1:]], 1)
        own = torch.einsum("kij,nckj->ncki", self.axes.to(own) ** 2, own)
        apart = offset[:, :1] * offset * constant([1, 2], offset)[:, None, None]
        variance, rate = (weights * (own + apart)).sum(2).unbind(1)
        return centre, torch.stack([variance.log(), rate / variance], 1) / 2

    def unwhiten(self, state: PathState, z: Tensor) -> Tensor:
        """The offsets from each path's mean (n, paths, d) that have standard coordinates z."""
        w = z * state.log_width[:, 0].exp()
        if state.shear is not None:
            w = torch.linalg.solve_triangular(
                state.shear[:, 0], w.unsqueeze(-1), upper=False, unitriangular=True
            ).squeeze(-1)
        return torch.einsum("kij,nkj->nki", self.axes.to(w), w)

    def sample(self, state: PathState, normal: Tensor, widening: Widening) -> Tensor:
        """One point for each time, from normal numbers (n, d + 1); the last picks the path."""
        share, factor = constant(widening, normal).unbind(1)
        chosen = pick((self.weights[:, None] * share).flatten(), normal[:, -1].contiguous())
        z = (normal[:, :-1] * factor[chosen % len(widening), None]).to(state.mean)
        every = state.mean[:, 0] + self.unwhiten(state, z[:, None])
        return every[torch.arange(normal.shape[0], device=normal.device), chosen // len(widening)]


class PathDensity:
    """The paths' log density at points y (n, d). Each derivative is found when it is first needed.

    The density and its derivatives are in x, whose unit is `length`.
    """

    def __init__(self, paths: GaussianPaths, state: PathState, y: Tensor, length: Tensor) -> None:
        self.paths, self.state, self.y, self.length = paths, state, y, length
        self._inverse, self._shrink = paths.inverse_axes.to(y), (-state.log_width[:, 0]).exp()

    def _sheared(self, w: Tensor, order: int = 0) -> Tensor | float:
        shear = self.state.shear
        return 0.0 if shear is None else (shear[:, order] * w.unsqueeze(-2)).sum(-1)

    @cached_property
    def _w(self) -> Tensor:
        offset = self.y.unsqueeze(1) - self.state.mean[:, 0]
        return torch.einsum("kij,nkj->nki", self._inverse, offset)

    @cached_property
    def _z(self) -> Tensor:
        """Each path's standard coordinates (n, paths, d)."""
        return (self._w + self._sheared(self._w)) * self._shrink

    @cached_property
    def _z_rate(self) -> Tensor:
        """dz/dt at fixed y."""
        rate = -torch.einsum("kij,nkj->nki", self._inverse, self.state.mean[:, 1])
        rate = rate + self._sheared(rate) + self._sheared(self._w, 1)
        return rate * self._shrink - self._z * self.state.log_width[:, 1]

    @cached_property
    def _peaks(self) -> Tensor:
        """The log of each path's weighted density at its mean, in y."""
        level = self.paths.weights.log() - torch.linalg.slogdet(self.paths.axes).logabsdet
        level = level.to(self.y) - self.y.shape[-1] * math.log(2 * math.pi) / 2
        return level - self.state.log_width[:, 0].sum(-1)

    @cached_property
    def _each(self) -> Tensor:
        return self._peaks - self._z.square().sum(-1) / 2

    @cached_property
    def _shares(self) -> Tensor:
        return self._each.softmax(1)

    @cached_property
    def _columns(self) -> Tensor:
        """Those of each path's (dz/dx)', before they shrink: ([n,] paths, d, d)."""
        rows = self._inverse / self.length.to(self.y)
        if self.state.shear is not None:
            rows = rows + torch.einsum("nkij,kjl->nkil", self.state.shear[:, 0], rows)
        return rows.mT

    @cached_property
    def _gradients(self) -> Tensor:
        pull = -self._z * self._shrink
        if self.state.shear is None:
            return torch.einsum("kji,nki->nkj", self._columns, pull)
        return (self._columns * pull.unsqueeze(-2)).sum(-1)

    def widened(self, widening: Widening) -> Tensor:
        """The log density (n,) with the paths widened."""
        each = self._each
        if widening != AS_IS:
            share, factor = constant(widening, each).unbind(1)
            stretched = self._z.square().sum(-1, keepdim=True) * (1 - factor**-2) / 2
            each = each.unsqueeze(-1) + stretched + share.log() - self.y.shape[-1] * factor.log()
        return each.flatten(1).logsumexp(1) - self.length.log().sum()

    @cached_property
    def value(self) -> Tensor:
        return self.widened(AS_IS)

    @cached_property
    def rate(self) -> Tensor:
        rates = -(self._z * self._z_rate + self.state.log_width[:, 1]).sum(-1)
        return (self._shares * rates).sum(1)

    @cached_property
    def gradient(self) -> Tensor:
        return (self._shares.unsqueeze(-1) * self._gradients).sum(1)

    def _trace(self, M: Tensor) -> Tensor:
        M, columns = M.to(self.y).unsqueeze(-3), self._columns
        if M.shape[-1] == 1 and self.state.shear is None:  # which forms no matrix for each point
            own = torch.einsum("...j,kji->...ki", M[..., 0, :, 0], columns.square())
        else:
            own = (columns * jets.apply(M, columns)).sum(-2)
        traces = -(own * self._shrink**2).sum(-1)
        if len(self.paths.weights) > 1:
            apart = (self._gradients - self.gradient.unsqueeze(1)).unsqueeze(-1)
            traces = traces + (apart * jets.apply(M, apart)).sum((-2, -1))
        return (self._shares * traces).sum(1)

    def jet(self, operators: Sequence[Tensor]) -> Jet:
        traces = jets.stack([self._trace(M) for M in operators], self.y)
        return Jet(self.value, self.rate, self.gradient, traces)

    def velocity(self) -> Tensor:
        """A field (n, d) that carries the mixture along with no noise."""
        each = self.paths.unwhiten(self.state, -self._z_rate)
        return (self._shares.unsqueeze(-1) * each).sum(1) * self.length

    @property
    def _deviation(self) -> float:
        return math.sqrt(self.y.shape[-1] / 2)

    def standard_gradient(self) -> Tensor:
        """That of `standard`."""
        return self.gradient / self._deviation

    def standard(self, operators: Sequence[Tensor] | None) -> Tensor:
        """The log density as a layer state of `numerics.jets`, of width 1.

        It is scaled to have mean 0 and variance 1 over the crowd, if the paths are apart.
        """
        weights = self.paths.weights.to(self.y)
        value = self._each.logsumexp(1) - self._peaks @ weights + self._deviation**2
        channels = [value[:, None]]
        if operators is not None:
            jet, thinning = self.jet(operators), self.state.log_width[:, 1].sum(-1) @ weights
            channels += [(jet.rate + thinning)[:, None], jet.gradient, jet.traces]
        return torch.cat(channels, 1).unsqueeze(-1) / self._deviation
