"""A mixture of Gaussian paths that joins the two ends: the base of the learned density."""

import math
from dataclasses import dataclass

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

    def _whiten(self, state: PathState, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each path's standard coordinates (n, paths, d), w, and log of its weighted density."""
        w = torch.einsum("kij,nkj->nki", self.inverse_axes.to(y), y.unsqueeze(1) - state.mean[:, 0])
        sheared = w if state.shear is None else w + (state.shear[:, 0] * w.unsqueeze(-2)).sum(-1)
        z = sheared * (-state.log_width[:, 0]).exp()
        level = self.weights.log() - torch.linalg.slogdet(self.axes).logabsdet
        level = level.to(y) - y.shape[-1] * math.log(2 * math.pi) / 2
        return z, w, level - (state.log_width[:, 0] + z.square() / 2).sum(-1)

    def log_density(self, state: PathState, y: Tensor, widening: Widening = AS_IS) -> Tensor:
        """Of y (n, d), with the paths widened."""
        z, _, each = self._whiten(state, y)
        if widening != AS_IS:
            share, factor = constant(widening, y).unbind(1)
            stretched = z.square().sum(-1, keepdim=True) * (1 - factor**-2) / 2
            each = (
                each.unsqueeze(-1) + stretched + share.log() - y.shape[-1] * factor.log()
            ).flatten(1)
        return each.logsumexp(1)

    def _z_rate(self, state: PathState, z: Tensor, w: Tensor) -> Tensor:
        """dz/dt at fixed y."""
        rate = -torch.einsum("kij,nkj->nki", self.inverse_axes.to(z), state.mean[:, 1])
        if state.shear is not None:
            moved = state.shear[:, 0] * rate.unsqueeze(-2) + state.shear[:, 1] * w.unsqueeze(-2)
            rate = rate + moved.sum(-1)
        return rate * (-state.log_width[:, 0]).exp() - z * state.log_width[:, 1]

    def jet(self, state: PathState, y: Tensor, diffusion: Tensor) -> Jet:
        """The log density, its derivatives in y, and tr(diffusion Hessian) for a (d, d) matrix."""
        z, w, each = self._whiten(state, y)
        inverse, shrink = self.inverse_axes.to(y), (-state.log_width[:, 0]).exp()
        rates = -(z * self._z_rate(state, z, w) + state.log_width[:, 1]).sum(-1)
        pull, noise = -z * shrink, inverse @ diffusion @ inverse.mT
        own = noise.diagonal(dim1=-2, dim2=-1)
        if state.shear is not None:
            full = state.shear[:, 0] + identity(y.shape[-1], y)
            pull, own = (full * pull.unsqueeze(-1)).sum(-2), (full @ noise * full).sum(-1)
        gradients = torch.einsum("kij,nki->nkj", inverse, pull)
        shares = each.softmax(1)
        gradient = (shares.unsqueeze(-1) * gradients).sum(1)
        traces = -(own * shrink**2).sum(-1)
        if len(self.weights) > 1:
            apart = gradients - gradient.unsqueeze(1)
            traces = traces + (apart @ diffusion * apart).sum(-1)
        trace = (shares * traces).sum(1)
        return Jet(each.logsumexp(1), (shares * rates).sum(1), gradient, jets.stack([trace], y))

    def _unwhiten(self, state: PathState, z: Tensor) -> Tensor:
        """The offsets from each path's mean (n, paths, d) that have standard coordinates z."""
        w = z * state.log_width[:, 0].exp()
        if state.shear is not None:
            w = torch.linalg.solve_triangular(
                state.shear[:, 0], w.unsqueeze(-1), upper=False, unitriangular=True
            ).squeeze(-1)
        return torch.einsum("kij,nkj->nki", self.axes.to(w), w)

    def velocity(self, state: PathState, y: Tensor) -> Tensor:
        """A field (n, d) that carries the mixture along with no noise."""
        z, w, each = self._whiten(state, y)
        velocities = self._unwhiten(state, -self._z_rate(state, z, w))
        return (each.softmax(1).unsqueeze(-1) * velocities).sum(1)

    def sample(self, state: PathState, normal: Tensor, widening: Widening) -> Tensor:
        """One point for each time, from normal numbers (n, d + 1); the last picks the path."""
        share, factor = constant(widening, normal).unbind(1)
        chosen = pick((self.weights[:, None] * share).flatten(), normal[:, -1].contiguous())
        z = (normal[:, :-1] * factor[chosen % len(widening), None]).to(state.mean)
        every = state.mean[:, 0] + self._unwhiten(state, z[:, None])
        return every[torch.arange(normal.shape[0], device=normal.device), chosen // len(widening)]
