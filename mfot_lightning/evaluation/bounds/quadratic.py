"""The best lower bound from an adjoint u that is quadratic in x, for costs of the density.

With the running cost V(x) + g(m) v' R v + h(m), and for any u and any function k of time,

    cost >= E u(0) - E u(T) + integral over t of (-k + integral over x of K),
    K = min over m >= 0 of m (a + k - e / g(m) + h(m)),

where a = du/dt + tr(nu D2u) + b0 . p + V and e = p' B R^-1 B' p / 4. Convexity is not needed.

u solves the Riccati equation that makes a - e / g(0) a chosen bowl W. If g and h rise with m, K
then vanishes outside an ellipsoid, so no part of space is left out. W and u(T) are optimised.
Time s runs to 1, y = (x - centre(s)) / length, and every form is in (y, s, 1).
"""

from contextlib import suppress
from itertools import accumulate

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.evaluation.bounds import crowding
from mfot_lightning.evaluation.bounds.relaxation import Relaxation
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.problem import scales
from mfot_lightning.solvers import grids

#: W is constant on each of so many pieces of time. L-BFGS evaluates the bound at most so often.
_PIECES, _EVALUATIONS = 16, 100
#: Times in each piece, radii, directions and the step in log m: to search, and then to evaluate.
_SEARCH, _FINAL = (1, 24, 8, 0.2), (6, 32, 8, 0.05)
_REPLICATES, _MOST_DIMENSIONS = 4, 32
#: The first bowl is this share of one that makes the Riccati equation blow up.
_SHALLOW = 0.1


class _DualValue:
    def __init__(self, relaxed: Relaxation) -> None:
        own, self.relaxed, units = relaxed.original, relaxed, scales.measure(relaxed.original)
        d, T, length = own.dim, own.horizon, units.length
        self.d, self.unit = d, (length / units.reach).square().mean().item()
        self.usual = -(2.5 * length).log().sum().item()  # the peak of a Gaussian
        problem = relaxed.between_gaussians(self.usual)
        model = problem.structure.expansion()
        coupled = (model.slope[:, d : 2 * d], model.weight[d:, : 2 * d], model.linear[d:])
        if d > _MOST_DIMENSIONS or any(part.any() for part in coupled):
            raise UnsupportedProblemError("the mean matters, or the cost mixes state and control")
        self.R, B = model.weight[2 * d :, 2 * d :], model.slope[:, 2 * d :] / length[:, None]
        self.mobility = T * self.unit * B @ torch.linalg.solve(self.R, B.T) / 4
        self.nu = T * own.diffusion / length / length[:, None]
        covs = torch.stack([law.moments()[1] for law in problem.ends])
        self.covs, gap = covs / length / length[:, None], units.means[1] - units.means[0]

        self.eye = eye = identity(d + 2, length)
        to_x = torch.cat([length.diag(), torch.stack([gap, units.means[0] - model.origin], 1)], 1)
        drift = T * model.slope[:, :d] @ to_x + (T * model.offset - gap).outer(eye[-1])
        self.drift = torch.cat([drift / length[:, None], eye[-1:], 0 * eye[-1:]])
        V = (model.linear[:d] @ to_x + model.constant * eye[-1]).outer(eye[-1])
        self.V = T * (to_x.T @ model.weight[:d, :d] @ to_x + (V + V.T) / 2) / self.unit
        self.edges = grids.graded_times(_PIECES)

    def prepare(self, times: int, radii: int, directions: int, step: float, seed: int) -> None:
        self.table = crowding.DensityCosts(self.relaxed, self.R, self.usual, self.unit, step)
        self.times, directions = times, directions if self.table.slows else 1
        self.ball, self.volumes = crowding.ball(_PIECES * times, self.d, radii, directions, seed)
        self.weights = self.edges.diff().repeat_interleave(times) / times
        self.s = self.weights.cumsum(0) - self.weights / 2
        self.log_size = torch.zeros_like(self.s)
        #: The curvature of u that bends a lone agent's path within the horizon.
        self.curve = self.table.g[0] / torch.linalg.matrix_norm(self.mobility, 2)

    def _riccati(self, W: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The forms 2u at s = 0 and at the quadrature's times; and the integral of tr(nu D2u)."""
        d, halves = self.d, self.edges.diff() / (2 * self.times)
        pull = torch.block_diag(2 * self.mobility / self.table.g[0], 0 * self.eye[:2, :2])
        upper = torch.cat([self.drift, -pull], 1).expand(_PIECES, -1, -1)
        H = torch.cat([upper, torch.cat([2 * (W - self.V), -self.drift.T.expand_as(W)], 2)], 1)
        step = torch.linalg.matrix_exp(-halves[:, None, None] * H)
        powers = accumulate(
            [step] * 2 * self.times, torch.matmul, initial=step * 0 + identity(2 * d + 4, H)
        )
        flows = torch.stack([*powers][::-1], 1)  # from a piece's end back to each of its half steps

        def carried(flow: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
            X, Y = (flow[..., : d + 2] + flow[..., d + 2 :] @ U).split(d + 2, -2)
            return torch.linalg.solve(X, Y, left=False), X

        ends = [last]
        for flow in flows[:, 0].flip(0):
            ends.insert(0, carried(flow, ends[0])[0])
        U, X = carried(flows, torch.stack(ends[1:])[:, None])
        torch.linalg.cholesky((X + X.mT)[..., :d, :d].detach())  # raises where u has blown up
        traces = (U[..., :d, :d] * self.nu).sum((-1, -2))
        simpson = (traces[:, :-1:2] + 4 * traces[:, 1::2] + traces[:, 2::2]).sum(1) @ halves / 3
        return ends[0], U[:, 1::2].flatten(0, 1), simpson

    def __call__(self, theta: Tensor) -> Tensor:
        """The bound. Rows of theta (d, d + 1) give u(T), all the bowls, and then each one."""
        d, table, bowls = self.d, self.table, theta[1] + theta[2:]
        factor = bowls[..., :d].tril(-1) + self.eye[:d, :d]
        factor = (
            factor
            * (bowls[..., :d].diagonal(0, 1, 2).exp() * (_SHALLOW * self.curve).sqrt())[:, None]
        )
        centre, rows = bowls[..., d], self.eye[:d] - bowls[..., d:] * self.eye[-1]
        last = self.eye[:d].T @ theta[0] @ self.eye[[*range(d), -1]] * self.curve
        first, U, noise = self._riccati(rows.mT @ factor @ factor.mT @ rows, last + last.T)

        factor, centre = (z.repeat_interleave(self.times, 0) for z in (factor, centre))
        middle = torch.cat([centre, self.s[:, None], torch.ones_like(centre[:, :1])], 1)
        p, turn = (U[:, :d] @ middle[..., None]).mT, torch.linalg.inv(factor) @ U[:, :d, :d]
        volumes = self.volumes / factor.diagonal(0, 1, 2).prod(1, keepdim=True)
        # With a larger ellipsoid than `most`, an ever denser crowd would make K unbounded.
        M = self.mobility * (1 / table.g[0] - 1 / table.g[-1])
        push, stiff = turn @ M @ p.mT, self.eye[:d, :d] + turn @ M @ turn.mT
        most = (p @ M @ p.mT - push.mT @ torch.linalg.solve(stiff, push)).flatten()
        most = (most + table.h[-1] - table.h[0]).clamp_min(1e-200).log()

        def inner(log_size: Tensor) -> tuple[Tensor, Tensor]:
            """The integrals of K and of its m, if a lone agent gains where W is under this size."""
            size = log_size.exp()[:, None]
            slope = p + size.sqrt()[..., None] * self.ball @ turn
            e = ((slope @ self.mobility) * slope).sum(-1)
            K, m = table.cheapest(size * (self.ball.square().sum(-1) - 1), e)
            return (K * volumes * size ** (d / 2)).sum(1), (m * volumes * size ** (d / 2)).sum(1)

        with torch.no_grad():
            self.log_size = crowding.unit_mass(lambda z: inner(z)[1].log(), self.log_size, most)
        log_size = most.where(self.log_size >= most, self.log_size)
        ends = (first[:d, :d] * self.covs[0]).sum() + first[-1, -1]
        ends = ends / 2 - (last[:d, :d] * self.covs[1]).sum()
        return ends + noise + self.weights @ (inner(log_size)[0] + log_size.exp() + table.h[0])

    def start(self) -> Tensor:
        """A shallow bowl, and the last slope of u that moves a lone agent along a straight line."""
        theta = self.s.new_zeros(2 + _PIECES, self.d, self.d + 1)
        free = self.drift[: self.d, -2:].sum(1)
        theta[0, :, -1] = torch.linalg.pinv(2 * self.mobility * self.curve / self.table.g[0]) @ free
        return theta


def lower_bound(relaxed: Relaxation, seed: int) -> tuple[float, float]:
    """The bound and its standard error. Raises `UnsupportedProblemError` if there is none."""
    dual = _DualValue(relaxed)
    dual.prepare(*_SEARCH, seed)
    start, found = dual.start(), []

    @torch.enable_grad()
    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        theta = torch.tensor(flat, device="cpu").view_as(start).requires_grad_()
        sizes = dual.log_size
        with suppress(torch.linalg.LinAlgError):
            bound = dual(theta)
            (slope,) = torch.autograd.grad(bound, theta)
            if (bound + slope.sum()).isfinite():
                found.append((bound.item(), theta.detach(), slope.numpy().ravel()))
                return -bound.item(), -found[-1][2]
        dual.log_size = sizes
        if not found:
            raise UnsupportedProblemError("the Riccati equation blows up")
        return 1 - found[0][0], found[-1][2]  # uphill, so that the line search steps back

    options = {"maxfun": _EVALUATIONS, "maxcor": 30, "ftol": 1e-6}
    minimize(loss, start.numpy().ravel(), jac=True, method="L-BFGS-B", options=options)
    best, each = max(found, key=lambda row: row[0])[1], []
    for k in range(1, _REPLICATES + 1):
        dual.prepare(*_FINAL, seed + k)
        try:
            each.append(dual.unit * dual(best).item())
        except torch.linalg.LinAlgError:
            raise UnsupportedProblemError("the Riccati equation blows up") from None
    return float(np.mean(each)), float(np.std(each, ddof=1)) / _REPLICATES**0.5
