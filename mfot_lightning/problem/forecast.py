"""About where a population ends, if it has a terminal cost in place of a target.

That guess sets the problem's scales and the methods' starts, and nothing else. The dynamics are
linearised, so that moving an end point by y costs y' G^-1 y, for the Gramian G. Gaussian groups of
the population then each choose a shift and a width. If the terminal cost has several wells, the
groups are small, and each shares itself among the wells.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.numerics import clusters, mixtures, sampling
from mfot_lightning.numerics.linalg import identity, mean_and_covariance
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import landscape, probe, scales
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.laws.distributions import Distribution, Gaussian, GaussianMixture
from mfot_lightning.problem.model import Model, headed_for

#: Steps of the integrals over time, and the shares of the horizon at which running costs count.
_STEPS, _SHARES = 32, (0.25, 0.75)
#: Rprop's iterations, and its first step. Steps grow by a fifth each, so no scale need be known.
_ITERATIONS, _FIRST_STEP = 100, 0.05
#: The lone agents that look for wells, and how many widths away the farthest of them starts.
_STARTS, _FARTHEST = 96, 30.0
#: The most wells, the groups that choose among them, and the most groups if there is one well.
_WELLS, _CELLS, _GROUPS = 8, 12, 32
#: The points that stand for the population, the fewest for one group, and the sample behind cells.
_POINTS, _FEWEST, _SAMPLE = 256, 8, 4096
#: A well that draws under this share of the population is left out.
_UNUSED = 0.005
#: No variance is under this share of its coordinate's typical one, so that each has a logarithm.
_FLOOR = 1e-6
#: A group widens or narrows by at most this much, in log.
_MOST_STRETCH = 7.0


def _minimise(loss: Callable[[], Tensor], free: Sequence[Tensor]) -> None:
    optimiser = torch.optim.Rprop([each.requires_grad_() for each in free], _FIRST_STEP)
    for _ in range(_ITERATIONS):
        slopes = torch.autograd.grad(loss(), free, materialize_grads=True)
        for each, slope in zip(free, slopes, strict=True):
            each.grad = slope.nan_to_num(0, 0, 0)
        optimiser.step()


@dataclass(frozen=True)
class _Groups:
    """Weights (k,), means (k, d) and covariances (k, d, d), at the start and if left alone."""

    weights: Tensor
    start: Tensor
    start_covs: Tensor
    means: Tensor
    covs: Tensor


class _Linearised:
    """Left alone, x goes to `gain` x + `shift`, plus noise with the variances `noise`."""

    def __init__(self, problem: Model) -> None:
        self.problem, self.rng = problem, sampling.generator(0)
        still = headed_for(problem, problem.initial)
        units, linear = scales.measure(still), scales.linearise(still)
        self.length, d, dt = units.length, problem.dim, problem.horizon / _STEPS
        A, B, push = linear.A, linear.B, linear.free - linear.A @ linear.centre
        half = torch.linalg.matrix_exp(A * dt / 2)
        mobility = B * (units.control**2 * problem.horizon / units.cost) @ B.T
        self.gain, self.shift, G, noise = identity(d, A), 0 * push, 0 * A, 0 * A
        for _ in range(_STEPS):
            middle = self.gain @ half
            self.gain, self.shift = middle @ half, self.shift + dt * middle @ push
            G = G + dt * middle @ mobility @ middle.T
            noise = noise + 2 * dt * middle @ problem.diffusion @ middle.T
        G = G + _FLOOR * (G.diagonal() + _FLOOR * units.reach**2).diag()
        self.noise, (self.root, singular) = noise.diagonal(), torch.linalg.cholesky_ex(G)
        if singular or not (G + noise + self.gain @ self.gain.T).isfinite().all():
            raise UnsupportedProblemError("the linearised drift overflows")
        #: The cost of a unit of variance of the moves in each coordinate alone.
        self.price = torch.cholesky_inverse(self.root).diagonal()
        #: The cost of one nat, by which noise shares a group among wells.
        self.temperature = 2 * (self.price * self.noise).mean()

    def groups(self, weights: Tensor, means: Tensor, covs: Tensor) -> _Groups:
        covs = covs + _FLOOR * (self.length**2).diag()
        moved = means @ self.gain.T + self.shift, self.gain @ covs @ self.gain.T
        return _Groups(weights, means, covs, *moved)

    def components(self) -> _Groups:
        exact = self.problem.initial.components()
        if exact is not None and len(exact[0]) <= _GROUPS:
            return self.groups(*exact)
        x = self.problem.initial.even_sample(_SAMPLE, self.rng)
        return self.groups(*mixtures.fit(x, self.length))

    def cells(self, wells: Tensor) -> _Groups:
        """Cut by what decides an agent's choice: how near it would end to each well."""
        x = self.problem.initial.even_sample(_SAMPLE, self.rng)
        z = x @ self.gain.T @ torch.cholesky_solve((wells - wells.mean(0)).T, self.root)
        cell = torch.cdist(clusters.centres(z, _CELLS, self.rng), z).argmin(0)
        shares = (cell == cell.unique()[:, None]).to(x)
        counts = shares.sum(1)
        return self.groups(counts / len(x), *mean_and_covariance(x, shares / counts[:, None]))

    def wells(self, whole: _Groups) -> Tensor:
        """The local minima (k, d) for a lone agent from the population's middle, the best first."""
        middle = whole.weights @ whole.means
        variance = whole.weights @ (whole.covs.diagonal(0, 1, 2) + (whole.means - middle) ** 2)
        width = (variance + self.noise).sqrt()
        log_m = -(2.5 * width).log().sum().expand(_STARTS, 1)  # the peak of a Gaussian

        def cost(x: Tensor) -> Tensor:
            alone = FieldCrowd(x[:, None], log_m, x[:, None], torch.ones_like(log_m))
            moves = torch.linalg.solve_triangular(self.root, (x - middle).T, upper=False)
            return moves.square().sum(0) + self.problem.end.costs(x[:, None], alone).sum((0, 2))

        far = _FARTHEST ** sampling.sobol(_STARTS, 1, self.rng)
        z = far * sampling.normal((_STARTS, len(middle)), self.rng)
        z[0] = 0
        _minimise(lambda: cost(middle + width * z).sum(), [z])
        with torch.no_grad():
            costs, order = cost(x := middle + width * z).nan_to_num(math.inf).sort()
            x, found = x[order], list[Tensor]()
            while len(found) < _WELLS and costs.min() < math.inf:
                found.append(x[costs.argmin()])
                ridges = torch.stack([cost(x.lerp(found[-1], s)) for s in (0.25, 0.5, 0.75)])
                costs = costs.where(ridges.amax(0) > costs + _FLOOR * (1 + costs.abs()), math.inf)
        return torch.stack(found) if found else middle[None]


class _Allocation:
    """Each group ends, with some share of it, as a Gaussian near each well.

    Its points are mean + stretch (their own offset) + e^log_noise (their noise), coordinate by
    coordinate. Between Gaussians on a line, the cost below is that of the Schrödinger bridge.
    """

    def __init__(self, model: _Linearised, groups: _Groups, wells: Tensor) -> None:
        self.model, self.groups = model, groups
        (k, d), options = groups.means.shape, len(wells)
        self.variances = groups.covs.diagonal(0, 1, 2)[:, None]
        self.unit = (self.variances + model.noise).sqrt()
        offsets = groups.means - groups.weights @ groups.means
        self.origin = wells + (options == 1) * offsets[:, None]
        self.free = [torch.zeros_like(self.origin) for _ in range(3)]
        self.free.append(wells.new_zeros(k, options))
        z = sampling.matched_normal(max(_FEWEST, _POINTS // (k * options)) // 2, d, model.rng)
        self.z = torch.cat([z, -z]) / z.square().mean(0).sqrt()

    def _ends(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The log shares (k, wells); and the means, stretches and `log_noise` (k, wells, d)."""
        shift, stretch, log_noise, odds = self.free
        stretch, log_noise = (
            each.clamp(-_MOST_STRETCH, _MOST_STRETCH) for each in (stretch, log_noise)
        )
        return odds.log_softmax(1), self.origin + self.unit * shift, stretch.exp(), log_noise

    def _crowd(self, log_weights: Tensor, means: Tensor, variances: Tensor) -> FieldCrowd:
        centre, log_weights = self.origin[0, 0], log_weights.flatten()
        means, variances = (means - centre).flatten(0, 1), variances.flatten(0, 1)
        x = (means[:, None] + variances.sqrt()[:, None] * self.z).flatten(0, 1)
        squares = x.square() @ (1 / variances).T - 2 * x @ (means / variances).T
        levels = (means**2 / variances + (2 * math.pi * variances).log()).sum(1)
        log_m = (log_weights - (squares + levels) / 2).logsumexp(1)
        self.masses = log_weights.exp().repeat_interleave(len(self.z)) / len(self.z)
        return FieldCrowd(x + centre, log_m, x + centre, self.masses)

    def cost(self, running: Sequence[CostTerm]) -> Tensor:
        model, groups, problem = self.model, self.groups, self.model.problem
        log_shares, means, stretch, log_noise = self._ends()
        log_weights = groups.weights.log()[:, None] + log_shares
        variances = stretch**2 * self.variances + model.noise * (2 * log_noise).exp()
        moves = (means - groups.means[:, None]).unsqueeze(-1)
        moves = torch.linalg.solve_triangular(
            model.root, moves.flatten(0, 1)[..., 0].T, upper=False
        )
        widening = (stretch - 1) ** 2 * self.variances
        widening = widening + model.noise * ((2 * log_noise).exp() - 2 * log_noise)
        moving = moves.square().sum(0).view_as(log_shares) + widening @ model.price
        total = (log_weights.exp() * (moving + model.temperature * log_shares)).sum()
        crowd = self._crowd(log_weights, means, variances)
        total = total + problem.end.costs(crowd.x, crowd).sum(0) @ self.masses
        first = groups.start[:, None], groups.start_covs.diagonal(0, 1, 2)[:, None]
        for s in _SHARES if running else ():
            crowd = self._crowd(log_weights, first[0].lerp(means, s), first[1].lerp(variances, s))
            t = torch.full_like(self.masses, s * problem.horizon)
            v = t.new_zeros(len(t), problem.control_dim)
            rate = sum(term.cost(t, crowd.x, v, crowd) for term in running)
            total = total + (rate * self.masses).sum() * problem.horizon / len(_SHARES)
        return total

    @torch.no_grad()
    def law(self) -> Distribution:
        """A component for each well that is used, or for each group if there is one well."""
        log_shares, means, stretch, log_noise = self._ends()
        weights = self.groups.weights[:, None] * log_shares.exp() + 1e-300
        covs = stretch[..., None] * self.groups.covs[:, None] * stretch[..., None, :]
        covs = covs + (self.model.noise * (2 * log_noise).exp()).diag_embed()
        if weights.shape[1] == 1:
            weights, means, covs = weights[:, 0], means[:, 0], covs[:, 0]
        else:
            shares, weights = (weights / weights.sum(0)).T, weights.sum(0)
            means, between = mean_and_covariance(means.transpose(0, 1), shares)
            covs = between + torch.einsum("wk,kwij->wij", shares, covs)
            weights, means, covs = (each[weights > _UNUSED] for each in (weights, means, covs))
        covs = (covs + covs.mT) / 2 + _FLOOR * covs.diagonal(0, 1, 2).diag_embed()
        if not (means.sum() + covs.sum()).isfinite() or torch.linalg.cholesky_ex(covs).info.any():
            raise UnsupportedProblemError("the search has run away")
        if len(weights) == 1:
            return Gaussian(means[0], covs[0])
        return GaussianMixture(weights, means, covs)


@computing(gradients=True)
def _forecast(problem: Model) -> Distribution:
    model = _Linearised(problem)
    wells = model.wells(whole := model.components())
    choice = _Allocation(model, whole if len(wells) == 1 else model.cells(wells), wells)
    _minimise(lambda: choice.cost(()), choice.free)
    # Walls are left out, since the straight lines that stand for paths here do not go round them.
    terms = {
        i: term for i, term in enumerate(problem.cost) if not problem.term_dependences[i].control
    }
    rough = landscape.explore(headed_for(problem, choice.law())).rough if terms else ()
    if running := [term for i, term in terms.items() if i not in rough]:
        _minimise(lambda: choice.cost(running), choice.free)
    return choice.law()


def final_law(problem: Model) -> Distribution:
    """For a problem of one leg. If no guess can be made, it is the initial law."""
    if exits := problem.exits:  # which may draw the crowd for reasons that no terminal cost shows
        shares, cov = torch.ones_like(exits.boxes[:, 0, 0]), problem.initial.moments()[1]
        cov = cov + _FLOOR * exits.floor.size**2 * identity(problem.dim, cov)
        return GaussianMixture(shares, exits.boxes.mean(1), cov.expand(len(exits), -1, -1))
    with probe.unless_declined(), torch.device("cpu"):
        return _forecast(problem)
    return problem.initial
