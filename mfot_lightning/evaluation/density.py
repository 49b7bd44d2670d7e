"""Costs that depend on the density, with the bias of its estimate measured and taken out.

With no noise, log m is carried along each path by -div b. Otherwise a density q stands in for m at
each snapshot: the solver's own, or a Gaussian mixture fitted to the agents. With ' for d / d log m,

    E_m f(m) = E_m f(q) + (E_m f'(q) - E_q f'(q)) + KL(m, q) E (f' + f'')(q) + ...

The last term is estimated roughly, so half of it is kept as an error. No mixture fits a crowd
in a domain or in a jam, so there the density is that of each agent's nearest neighbours.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.integrate import cumulative_simpson, simpson
from torch import Tensor

from mfot_lightning.evaluation.outcome import BLOCK, KnownDensity, Outcome
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import kde, mixtures, sampling, watch
from mfot_lightning.numerics.clusters import distinct
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import scales
from mfot_lightning.problem.crowd import GaussianCrowd
from mfot_lightning.problem.laws.samples import effective_points
from mfot_lightning.simulation import enclosed, volumes
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers import dispatch
from mfot_lightning.solvers.policies import ReferencePolicy

#: Differences are taken over this much of log m.
_NUDGE = 0.05
#: Noise of this many deviations hides half of what a mixture misses in an end, such as an edge.
_BLUR = 0.1
#: In a domain, the density round an agent is that of so many neighbours; and of at least as many as
#: come from so many rows of data, so that it is not that of the agent's own copies.
_NEIGHBOURS, _ROWS = 32, 8


class _DensityTerms:
    """The values (terms, n) of those terms that depend on the density, and are in these `rows`."""

    def __init__(self, solution: ControlledProcess, seed: int, rows: range) -> None:
        self.problem, self.policy = solution.problem, solution.policy
        self.units = scales.measure(self.problem)
        self.rng, self.components = sampling.generator(seed, -9), 1
        self.rows = [i for i in rows if "density" in self.problem.all_dependences[i].crowd]

    def under(
        self, t: Tensor, x: Tensor, *log_densities: Tensor, by: Policy | None = None
    ) -> list[Tensor]:
        terms = self.problem.cost + self.problem.terminal_cost
        v, t = (by or self.policy).control(t, x), t.expand(len(x))
        inside = self.problem.inside(x)
        crowds = [KnownDensity(x, log_m, inside) for log_m in log_densities]
        return [m.paid(torch.stack([terms[i].cost(t, x, v, m) for i in self.rows])) for m in crowds]

    @cached_property
    def _unseen(self) -> list[float]:
        """For each end, the misfit that its density shows and that points alone do not."""
        found = []
        for law in (self.problem.initial, self.problem.target):
            if law is None or not law.has_density or law.components() is not None:
                found.append(0.0)
                continue
            x = torch.cat([law.even_sample(2 * BLOCK, self.rng) for _ in range(2)])
            mixture, optimism = mixtures.best_fit(x, self.rng, mixtures.MOST // 4)
            misfit = (law.log_density(x) - mixture.log_density(x)).nan_to_num(0, 0, 0).mean().item()
            found.append(max(0.0, misfit + optimism - mixtures.divergence(x, mixture, self.rng)))
        return found

    def _unseen_at(self, t: Tensor) -> float:
        s = torch.stack([t / self.problem.horizon, 1 - t / self.problem.horizon])
        blurred = s * (self.units.noise / self.units.deviations / _BLUR).square().mean(1)
        return ((1 - s) / (1 + blurred) @ s.new_tensor(self._unseen)).item()

    def _from_neighbours(self, policy: Policy, t: Tensor, x: Tensor, k: int, mass: float) -> Tensor:
        """From k neighbours and from 2 k (2, terms, n), less the bias of their noise."""
        found = []
        for count, parts in zip(
            counts := (k, 2 * k), enclosed.neighbourhoods(self.problem, x, x, counts), strict=True
        ):
            log_m = (mass * torch.div(*parts)).log()
            low, rates, high = self.under(t, x, log_m - _NUDGE, log_m, log_m + _NUDGE, by=policy)
            slope, bend = (high - low) / (2 * _NUDGE), (high - 2 * rates + low) / _NUDGE**2
            found.append(rates - (bend - slope) / (2 * count))
        return torch.stack(found)

    @cached_property
    def _known_flow(self) -> ReferencePolicy | None:
        """One that is like the agents', and whose density is known."""
        policy = self.policy
        if not isinstance(policy, ReferencePolicy):
            found = dispatch.estimate(self.problem, patient=False)
            policy = found.solution.policy if found else policy
        return policy if isinstance(policy, ReferencePolicy) else None

    def _among_walls(self, t: Tensor, x: Tensor, mass: float = 1.0) -> tuple[Tensor, Tensor]:
        """From each agent's neighbours, less the bias of their distance.

        What is finer than that distance shows only in a flow whose density is known, so the same
        estimate is tried on one. Half of its bias there is kept as an error. The agents stand for
        this `mass` of the crowd.
        """
        places = len(distinct(x)[0])
        least = math.ceil(_ROWS * places / min(effective_points(self.problem.initial), len(x)))
        k = max(least, min(_NEIGHBOURS, math.isqrt(places)))
        farther = 2 ** (2 / x.shape[1]) - 1
        near, far = self._from_neighbours(self.policy, t, x, k, mass)
        blur, unseen = (far - near) / farther, near.new_zeros(len(near), 1)
        if (known := self._known_flow) is not None:
            twin = known.sample(t.item(), places, self.rng)
            log_m = known.log_density(t, twin) + math.log(mass / known.mass(t))
            (exact,) = self.under(t, twin, log_m, by=known)
            one, other = self._from_neighbours(known, t, twin, k, mass)
            unseen = (one - (other - one) / farther - exact).mean(1, keepdim=True)
        return near - blur - unseen, torch.stack([blur.sum(0).mean(), unseen.sum() / 2])

    def _among_exits(self, t: Tensor, x: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        """The same for those still inside. The last few have no neighbours, and a stand-in."""
        rates, mass, is_inside = self.stand_in(t, x), masses.mean().item(), masses > 0
        if is_inside.sum() <= _NEIGHBOURS:
            return rates, x.new_zeros(2)
        rates[:, is_inside], doubt = self._among_walls(t, x[is_inside], mass)
        return rates, mass * doubt

    def stand_in(self, t: Tensor, x: Tensor) -> Tensor:
        """The rates as the simulation took them."""
        return self.under(t, x, kde.log_gaussian(x, masses=self.problem.inside(x)))[0]

    def estimated(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rates, and two sources of error (2,) in their sum's mean.

        Agents that coincide have no density, so theirs is a kernel's.
        """
        watch.tick()
        if (masses := self.problem.inside(x)) is not None:
            return self._among_exits(t, x, masses)
        if self.problem.domain is not None or self.problem.structure.has_jams:
            return self._among_walls(t, x)
        n = len(x)
        if len(distinct(x)[0]) <= n // 2:
            return self.under(t, x, kde.log_density_within(x, BLOCK))[0], x.new_zeros(2)
        mixture, optimism = mixtures.best_fit(x, self.rng, self.components)
        self.components = len(mixture.weights)
        misfit = mixtures.divergence(x, mixture, self.rng) + self._unseen_at(t)
        twin, weights = mixture.sample(n, self.rng)[0], x.new_full((n,), 1 / n)
        log_q, on_twin = mixture.log_density(x), mixture.log_density(twin)
        if (own := self.policy.log_density(t, torch.cat([x, twin]))) is not None:
            ratio = own[n:] - on_twin
            own = own - ratio.logsumexp(0) + math.log(n)
            if (gain := (own[:n] - log_q).mean().item() + optimism) > 0:
                log_q, on_twin, weights = own[:n], own[n:], ratio.softmax(0)
                misfit, optimism = max(misfit - gain, 0), 0.0
        low, rates, high = self.under(t, x, log_q - _NUDGE, log_q, log_q + _NUDGE)
        below, above = self.under(t, twin, on_twin - _NUDGE, on_twin + _NUDGE)
        slope, bend = (high - low) / (2 * _NUDGE), (high - 2 * rates + low) / _NUDGE**2
        first = slope - ((above - below) / (2 * _NUDGE) @ weights)[:, None]
        price = (slope + bend).mean(1, keepdim=True)
        return rates + first + misfit * price, price.sum() * x.new_tensor([misfit / 2, optimism])

    def corrections(
        self, times: Tensor, positions: Sequence[Tensor], carried: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """What to add (times, terms, n) to the stand-in's values, and the errors (times, k)."""
        moments = list(zip(times, positions, strict=True))
        if carried is None:
            each = zip(*(self.estimated(*at) for at in moments), strict=True)
            found, doubt = map(torch.stack, each)
        else:
            exact = zip(moments, carried, strict=True)
            found = torch.stack([self.under(*at, log_m)[0] for at, log_m in exact])
            doubt = times.new_zeros(len(times), 1)
        return found - torch.stack([self.stand_in(*at) for at in moments]), doubt


def _divergences(solution: ControlledProcess, times: Tensor, positions: Sequence[Tensor]) -> Tensor:
    """div b (times, n)."""
    problem, rates = solution.problem, []
    shifts = volumes.shifts(problem).diag()
    for t, x in zip(times, positions, strict=True):
        shifts = -shifts  # so that the differences' errors cancel
        b = [
            problem.drift(t, y, solution.policy.control(t, y), GaussianCrowd(x))
            for y in (x, *(x + shift for shift in shifts))
        ]
        rates.append(sum((b[i + 1] - b[0])[:, i] / shifts[i, i] for i in range(problem.dim)))
    return torch.from_numpy(np.stack(rates))


def _falls(times: Tensor, rates: Tensor) -> Tensor:
    return torch.from_numpy(cumulative_simpson(rates.numpy(), x=times.numpy(), axis=0, initial=0))


def _integral(times: Tensor, values: Tensor) -> Tensor:
    return torch.tensordot(
        torch.from_numpy(simpson(np.eye(len(times)), x=times.numpy())), values, 1
    )


@computing(gradients=False)
def refined(solution: ControlledProcess, outcome: Outcome, seed: int) -> Outcome:
    """The outcome with its stand-in for the density replaced, and the error that this leaves."""
    problem, paid = solution.problem, len(solution.problem.cost)
    running = _DensityTerms(solution, seed, range(paid))
    last = _DensityTerms(solution, seed, range(paid, len(outcome.costs)))
    if not (running.rows or last.rows) or outcome.ran_away:
        return outcome
    times, positions = outcome.final.new_tensor([*outcome.snapshots]), [*outcome.snapshots.values()]
    costs, errors, log_m = outcome.costs.clone(), [outcome.bias], None
    ends: list[Tensor | None] = [None]  # log m at the horizon; if carried, from half the times too
    if problem.structure.carries_density:
        first = problem.initial.log_density(positions[0])
        rates = _divergences(solution, times, positions)
        log_m = first - _falls(times, rates)
        ends = [log_m[-1:], first - _falls(times[::2], rates[::2])[-1:]]
    if running.rows:
        found, doubt = running.corrections(times, positions, log_m)
        costs[running.rows] += (change := _integral(times, found))
        in_time = _integral(times[::2], found[::2]) - change
        errors += [*_integral(times, doubt).tolist(), in_time.sum(0).mean().item() / 2]
    if last.rows:
        (found, doubt), *coarse = (last.corrections(times[-1:], positions[-1:], m) for m in ends)
        costs[last.rows] += found[0]
        errors += doubt[0].tolist() + [(c - found).sum(1).mean().item() / 2 for c, _ in coarse]
    return replace(outcome, costs=costs, bias=math.hypot(*errors))
