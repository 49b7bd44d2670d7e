"""A rival that bends each agent's path, and leaves the ends that are given where they were.

The bent path is X + D. Over each span of time, dD/dt is an affine function of what is known at the
span's start, plus the pull that brings D back to 0 at the horizon. So it is a control that agents
could follow, with the same noise, and it arrives exactly as the original does.

With a terminal cost there is a second such function, with no pull, which moves the ends. If that
cost depends on the density, it only shifts and stretches the crowd, which changes log m exactly.

In a game, the crowd stays as it was, and the bent paths are those of agents who deviate.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfot_lightning.evaluation.outcome import PARTNERS, SPANS
from mfot_lightning.evaluation.rivals.trajectories import Trajectories
from mfot_lightning.numerics import kde, sampling, watch
from mfot_lightning.problem import scales
from mfot_lightning.problem.crowd import Crowd, GaussianCrowd, ParticleCrowd
from mfot_lightning.simulation import simulator

#: Adam's steps, and the agents and times in each: for a search of other routes, and for the best.
_SEARCHING, _POLISHING = (60, 16, 32), (120, 96, 32)
#: Adam's first rate, as a share of the speed that the cost would buy.
_RATE = 0.12
#: Among walls, so many routes are tried, with bends of so many sines.
_DETOURS, _SINES = 24, 3
#: The others that an agent meets in the estimate of the density that judges a rival.
_BLOCK = 256


class _Bending:
    """Gains (rivals, spans, features, d) say how dD/dt follows each feature, one axis at a time."""

    def __init__(self, paths: Trajectories, size: float, seed: int) -> None:
        self.problem = problem = paths.solution.problem
        self.steering, self.rng, T = paths.steering, sampling.generator(seed, -11), problem.horizon
        self.units, self.n, steps = scales.measure(problem), paths.x.shape[1], len(paths.times) - 1
        self.speed = self.units.reach * math.sqrt(size / problem.dim) / T

        # One point within each step, so that no wall is stepped over.
        share = sampling.uniform((steps, 1), self.rng).expand(-1, self.n)
        normal = sampling.normal((steps, self.n, problem.noise_dim), self.rng)
        t, self.x = simulator.within_steps(problem, paths.times, paths.x, share, normal)
        self.t, self.dt = t[:, :1], paths.times.diff()
        self.v = torch.lerp(paths.v[:-1], paths.v[1:], share[..., None])

        each = steps // SPANS
        self.knots, self.span = paths.times[::each], torch.arange(steps, device="cpu") // each
        self.at_knots, t, v = paths.x[::each], self.knots[:-1, None], paths.v[:-1:each]
        x = self.at_knots[:-1]
        known = [x, problem.drift(t, x, v, GaussianCrowd(x, partners=PARTNERS))]
        if not problem.noise_dim:  # then the future is known too
            known[1] = self.at_knots.diff(dim=0) / self.knots.diff()[:, None, None]
            known.append((paths.x[-1] - x) / (T - t[..., None]))
        z = torch.stack(known, 2)
        z = z - z.mean(1, keepdim=True)
        least = 1e-6 * torch.stack([self.units.length, *[self.speed] * (len(known) - 1)])
        self.features = torch.cat(
            [torch.ones_like(z[:, :, :1]), z / (z.std(1, keepdim=True) + least)], 2
        )

        self.final, self.bent = paths.x[-1], self.features.shape[2]
        if problem.target is None:
            self.features = torch.cat([self.features, self._end_features()], 2)

    def _given(self, x: Tensor, y: Tensor) -> Tensor | None:
        """The crowd of a game, for agents who are at y in place of x."""
        return x.expand_as(y) if self.problem.is_game else None

    def _end_features(self) -> Tensor:
        if "density" not in self.problem.end.coupling or self.problem.is_game:
            return self.features
        self.log_m = kde.log_density_within(self.final, _BLOCK)
        self.width = self.final.std(0) + 1e-300
        place = (self.final - self.final.mean(0)) / self.width * (not self.problem.noise_dim)
        return torch.stack([torch.ones_like(place), place], 1).expand(SPANS, -1, -1, -1)

    def _at_end(self, gains: Tensor, D: Tensor, agents: Tensor) -> Tensor:
        """The terminal cost (terms, rivals, agents)."""
        y, end = self.final[agents] + D[:, -1], self.problem.end
        crowd = ParticleCrowd(y, partners=PARTNERS, others=self._given(self.final[agents], y))
        if "density" in end.coupling and not self.problem.is_game:
            stretch = 1 + self.knots.diff() @ gains[:, :, -1] * self.speed / self.width
            thinning = stretch.abs().log().sum(1, keepdim=True) * (not self.problem.noise_dim)
            crowd.log_density = self.log_m[agents] - thinning
        return end.costs(y, crowd)

    def _offsets(self, gains: Tensor, agents: Tensor) -> Tensor:
        """D (rivals, knots, agents, d)."""
        push, free = (gains[:, :, None] * self.features[:, agents]).tensor_split([self.bent], 3)
        push, free = self.speed * push[:, :-1].sum(3), self.speed * free.sum(3)
        left = (self.knots[-1] - self.knots[1:-1])[:, None, None]
        inner = left * (self.knots.diff()[:-1, None, None] * push / left).cumsum(1)
        free = (self.knots.diff()[:, None, None] * free).cumsum(1)
        return pad(inner, (0, 0, 0, 0, 1, 1)) + pad(free, (0, 0, 0, 0, 1, 0))

    def _rates(
        self, D: Tensor, steps: Tensor, agents: Tensor, crowd_of: Callable[..., Crowd]
    ) -> Tensor:
        """Cost rates (terms, rivals, steps, agents) along the bent paths."""
        t, span, problem = self.t[steps], self.span[steps], self.problem
        x, v = self.x[steps[:, None], agents], self.v[steps[:, None], agents]
        push = (D.diff(dim=1) / self.knots.diff()[:, None, None])[:, span]
        y = x + D[:, span] + (t - self.knots[span, None])[..., None] * push
        crowd, same = crowd_of(y, others=self._given(x, y)), v.expand(len(D), -1, -1, -1)
        push = push + problem.drift(t, x, v, crowd_of(x)) - problem.drift(t, y, same, crowd)
        return problem.cost_terms(t, y, v + push @ self.steering, crowd)

    @torch.enable_grad()
    def improved(self, gains: Tensor, count: int, agents: int, times: int) -> tuple[Tensor, Tensor]:
        """The gains after so many steps on the first half of the agents, and their late costs."""
        gains, each, late = gains.clone().requires_grad_(), len(self.t) / times, []
        adam = torch.optim.Adam([gains], betas=(0.8, 0.95), eps=1e-300)
        crowd_of = partial(GaussianCrowd, partners=PARTNERS // 8)
        for k in range(count):
            watch.tick()
            some = sampling.uniform((self.n // 2,), self.rng).argsort()[:agents]
            steps = (
                each * (torch.arange(times, device="cpu") + sampling.uniform((times,), self.rng))
            ).long()
            rates = self._rates(D := self._offsets(gains, some), steps, some, crowd_of)
            costs = rates.sum(0).mean(-1) @ self.dt[steps]
            costs = costs + self._at_end(gains, D, some).sum(0).mean(-1) / each
            gains.grad = torch.autograd.grad(costs.sum(), gains)[0].nan_to_num(0, 0, 0)
            adam.param_groups[0]["lr"] = _RATE * (1 - k / count) ** 2
            adam.step()
            late += [costs.detach()] * (4 * k >= 3 * count)
        return gains.detach(), torch.stack(late).mean(0).nan_to_num(math.inf)

    def detours(self, count: int) -> Tensor:
        """Gains that put the crowd's mean on the straight line, and then on wide bends about it."""
        mean, s = self.at_knots.mean(1), (self.knots / self.knots[-1])[:, None]
        axes, reach = self.problem.structure.rough_axes, self.units.reach
        k = torch.arange(1, _SINES + 1, dtype=s.dtype, device=s.device)
        width = ((mean.amax(0) - mean.amin(0) + 4 * self.units.length) / reach).max()
        strays = (
            width * torch.linspace(0, 0.6, count, dtype=s.dtype, device=s.device)[:, None, None]
        )
        bends = strays * sampling.normal((count, _SINES, axes.shape[1]), self.rng) @ axes.T
        D = (
            torch.lerp(mean[0], mean[-1], s)
            - mean
            + reach * ((math.pi * k * s).sin() / k**2 @ bends)
        )
        pull = D[:, :-1] / (self.knots[-1] - self.knots[:-1, None])
        gains = self.none().repeat(count, 1, 1, 1)
        gains[:, :, 0] = (D.diff(dim=1) / self.knots.diff()[:, None] + pull) / self.speed
        return gains

    def none(self) -> Tensor:
        return torch.zeros_like(self.features[None, :, 0])

    def judged(self, gains: Tensor) -> Tensor:
        """Costs (terms, rivals, agents) of the half that the gains have not seen."""
        agents = torch.arange(self.n // 2, self.n, device="cpu")
        D, costs, bandwidth = self._offsets(gains, agents), [], None
        for steps in torch.arange(len(self.t), device="cpu").chunk(SPANS):
            if "density" in self.problem.coupling:
                bandwidth = kde.choose_bandwidth(self.x[steps[len(steps) // 2]], _BLOCK).float()
            crowd_of = partial(
                ParticleCrowd, block=_BLOCK, partners=PARTNERS // 4, bandwidth=bandwidth
            )
            costs.append(self.dt[steps] @ self._rates(D, steps, agents, crowd_of))
        return torch.cat([torch.stack(costs).sum(0), self._at_end(gains, D, agents)])


def savings(paths: Trajectories, size: float, seed: int) -> tuple[Tensor, Tensor]:
    """What each of some agents saves (rivals, n) by bending, and the size (n,) of its own cost."""
    bending = _Bending(paths, size, seed)
    gains = bending.none()
    if bending.problem.structure.rough:
        detours, costs = bending.improved(bending.detours(_DETOURS), *_SEARCHING)
        gains = torch.cat([gains, detours[costs.argmin()][None]])
    costs = bending.judged(torch.cat([bending.none(), bending.improved(gains, *_POLISHING)[0]]))
    return (costs[:, :1] - costs[:, 1:]).sum(0), costs[:, 0].abs().sum(0)
