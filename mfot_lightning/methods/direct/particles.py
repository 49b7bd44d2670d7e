"""The differentiable simulation that the direct method descends."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mfot_lightning.data.particles import ParticleBatch
from mfot_lightning.initializers.base import blur
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.numerics import mixtures, sampling, sde
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.controls import ControlSet, limited
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.part import beside
from mfot_lightning.simulation import leaving, simulator
from mfot_lightning.simulation.enclosed import EnclosedCrowd
from mfot_lightning.simulation.simulator import follow
from mfot_lightning.simulation.volumes import Volumes

#: Partners for each particle in a convolution: few where its noise averages out, more where it
#: scales the control's cost or enters the drift.
FEW_PARTNERS, MANY_PARTNERS = 16, 64
#: In particles times steps: what the cost takes at once, and how much the backward pass may keep
#: before it recomputes instead.
_CHUNK, _KEPT = 4096, 2**16
#: One in so many steps is late: about the last twentieth of the time, on the default grid.
_LATE = 8
#: The margin along a wall, as a share of the noise over the horizon: about what one step adds.
#: Keeping to the wall costs about so many times as much as moving does.
_MARGIN, _AT_WALL = 1 / 16, 3.0
_recomputed = partial(checkpoint, use_reentrant=False, preserve_rng_state=False)


@dataclass(frozen=True)
class Rollout:
    """Each cost term along this rank's paths (terms, n), and all ranks' final positions.

    The terms of a terminal cost, or that of growth, come last.

    `late` holds this rank's last reliable controls: unless the network has a frame, those from
    shortly before the end.
    `state_spread` is the deviation of the cost rate that does not depend on the control, and
    `bandwidths` are those of the density estimate at each time (empty if there is none).
    `restraint` is a rescaled cost for training alone, of pressing on walls or on `controls`.
    `paths` (times, n, d) are this rank's, and `inside` (times, n) each one's chance of not having
    left, if there are exits. With growth, `masses` and `rates` are all ranks' at the horizon, and
    the costs are over the geometric mean of the two totals, which keeps them at their usual size.
    """

    costs: Tensor
    final: Tensor
    late: Tensor
    state_spread: Tensor
    bandwidths: Tensor
    restraint: Tensor | float
    paths: Tensor
    inside: Tensor | None
    masses: Tensor | None = None
    rates: Tensor | None = None

    @property
    def terms(self) -> Tensor:
        return self.costs.mean(1)


@dataclass(frozen=True)
class Simulator:
    """Moves a batch of interacting particles under a control, and adds up their cost."""

    problem: Problem
    scheme: str
    grading: float
    jitter: bool

    def __call__(
        self,
        policy: ControlNetwork,
        batch: ParticleBatch,
        ranks: Ranks,
        bandwidths: Tensor | None = None,
        state_weight: float = 1.0,
        among: Rollout | None = None,
    ) -> Rollout:
        """`bandwidths` from an earlier run save choosing them; `state_weight` eases walls in.

        In a game, no gradient flows to the crowd. `among` makes it that of another run.
        """
        problem, shift = self.problem, batch.shift if self.jitter else 0.0
        steps, n, _ = batch.noise.shape
        times = constant(sde.time_grid(problem.horizon, steps, self.grading, shift), batch.start)
        used, excesses = [], []
        call: Any = _recomputed if n * steps > _KEPT and torch.is_grad_enabled() else operator.call

        def noted(control: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
            v = call(control, y.detach() if self._is_lean else y)
            if problem.control_set is not None:
                is_fixed = self._is_lean or not torch.is_grad_enabled()
                v, excess = _allowed(
                    problem.control_set, v, v if is_fixed else call(control, y.detach())
                )
                excesses.append(excess)
            used.append(v)
            return v

        crowd_of = partial(self._crowd, ranks, among)
        on_grid = policy.on_grid(times)
        controls = [partial(noted, control) for control in on_grid]
        crowds = [partial(crowd_of, k) for k in range(steps + 1)]
        states = follow(
            problem, controls, batch.start, times, batch.noise, self.scheme, crowds, absorbs=False
        )
        x, v = (torch.stack(each) for each in zip(*states, strict=True))
        inside = leaving.chances(problem, times, x, self._margin) if problem.exits else None
        if problem.growth:  # an agent's mass counts as its chance of being inside does
            g = policy.growth(times[:, None], x)
            inside = torch.cumulative_trapezoid(g, times, dim=0).exp()
            inside = torch.cat([torch.ones_like(inside[:1]), inside])

        # A Heun step also applies the control at its predicted end. Unless that is paid for too,
        # the network learns to steer from there for free.
        left = sde.quadrature(times, "euler")
        stages = [(v, left)]
        if self.scheme == "heun":
            stages = [(v, left / 2), (torch.stack([used[0], *used[1::2]]), left.roll(1) / 2)]

        # Pair sums need everyone. The ranks wait at each exchange, so one serves all times.
        felt, log_m = problem.cost_coupling | problem.end.coupling, None
        if problem.structure.carries_density and not problem.is_game:
            felt -= {"density"}
            shadowed = [
                lambda y, f=control: limited(call(f, y), problem.control_set) for control in on_grid
            ]
            log_m = self._volumes.log_density(times, x, shadowed, hash(batch.shift), ranks)
        everyone = ranks.gather(x, -2) if felt - {"mean"} else None

        def crowd_during(chunk: slice, bandwidth: Tensor | None = None) -> ParticleCrowd:
            whole = None if everyone is None else everyone[chunk]
            own = x[chunk] if whole is None else ranks.share(whole, -2)
            crowd = crowd_of(
                chunk, own, _during(inside, chunk), bandwidth=bandwidth, everyone=whole
            )
            if log_m is not None:
                crowd.log_density = log_m[chunk]
            return crowd

        size = max(1, _CHUNK // (n * ranks.size))
        chunks = [slice(first, first + size) for first in range(0, steps + 1, size)]
        chosen = times[:0]
        if "density" in felt:
            chosen = _bandwidths([crowd_during(chunk) for chunk in chunks], bandwidths).to(times)

        within = self._within_steps(times, x, batch, ranks)

        def cost_of(chunk: slice) -> tuple[Tensor, Tensor]:
            crowd = crowd_during(chunk, chosen[chunk].to(policy.last))
            paid = [(a[chunk], w[chunk]) for a, w in stages]
            rough = [each[chunk] for each in within]
            return self._costs(times[chunk], crowd, paid, rough, _during(inside, chunk))

        costs, rates = zip(*(call(cost_of, chunk) for chunk in chunks), strict=True)
        state = torch.cat(rates)
        spread = ranks.mean((state - ranks.mean(state.mean())).square().mean()).sqrt()
        eased = constant(
            [1 if t.control else state_weight for t in problem.term_dependences], times
        )
        total = eased[:, None] * torch.stack(costs).sum(0)
        if problem.end.terms:
            crowd = crowd_during(slice(-1, None), chosen[-1:].to(policy.last))
            if "density" in felt & problem.end.coupling and not (problem.is_game or problem.exits):
                crowd.log_density = self._final_log_density(crowd)
            last = problem.end.costs(crowd.x, crowd)[:, 0]
            total = torch.cat([total, last if inside is None else last * inside[-1]])
        late = v[-1 if policy.frame else -1 - steps // _LATE].detach()
        restraint = self._contact(x, inside) + self._price_of(excesses)
        run = Rollout(total, ranks.gather(x[-1]), late, spread, chosen, restraint, x, inside)
        if problem.growth is None or inside is None:
            return run
        growing = sde.quadrature(times) @ (inside * problem.growth.cost(times[:, None], x, g))
        total = torch.cat([total, growing[None]]) / problem.growth.masses[-1] ** 0.5
        return replace(run, costs=total, masses=ranks.gather(inside[-1]), rates=ranks.gather(g[-1]))

    def _price_of(self, excesses: list[Tensor]) -> Tensor | float:
        """About what moving would cost by the part of the network's output beyond `controls`."""
        if (controls := self.problem.control_set) is None:
            return 0.0
        unit, excess = scales.measure(self.problem).control, torch.stack(excesses)
        unit = unit if controls.suits((unit**-2).diag()) else unit.mean()
        return (excess / constant(unit, excess)).square().sum(-1).mean()

    def _crowd(
        self,
        ranks: Ranks,
        among: Rollout | None,
        when: int | slice,
        x: Tensor,
        inside: Tensor | None = None,
        **known: Any,
    ) -> ParticleCrowd:
        """What particles at x feel at these steps."""
        known |= {"ranks": ranks, "partners": MANY_PARTNERS, "masses": inside}
        if among is not None:
            known |= {"others": among.paths[when], "masses": _during(among.inside, when)}
        elif self.problem.is_game:
            known |= {"others": x.detach(), "masses": None if inside is None else inside.detach()}
        domain = self.problem.domain
        return EnclosedCrowd(x, domain, **known) if domain else ParticleCrowd(x, **known)

    def _contact(self, x: Tensor, inside: Tensor | None) -> Tensor | float:
        """A soft margin along a domain's walls, for training alone.

        A reflected path has no derivative that says "a little to the side, and you would have hit
        the wall". Without this one, training drives agents into it, and they never arrive.
        """
        if (domain := self.problem.domain) is None or not torch.is_grad_enabled():
            return 0.0
        nearness = torch.nn.functional.softplus(1 + domain.floor.depth(x) / self._margin)
        nearness = nearness if inside is None else nearness * inside.detach()
        return _AT_WALL * self.problem.dim * nearness.mean()

    @cached_property
    def _margin(self) -> float:
        units = scales.measure(self.problem)
        return _MARGIN * blur(units) * units.reach.mean().item()

    @cached_property
    def _is_lean(self) -> bool:
        """Whether gradients leave out how the control reacts to a change of path.

        That part has mean zero at the optimum of a free end (Domingo-Enrich et al., "Adjoint
        Matching"). Where noise shares the crowd among wells, its rare huge values rule a batch.
        """
        return self.problem.target is None and self.problem.noise_dim > 0

    def _final_log_density(self, crowd: ParticleCrowd) -> Tensor:
        """The kernel estimate, which blurs separate modes; or a mixture's, if that is likelier."""
        modes, ranks = self.problem.destination.components(), crowd.ranks
        if modes is None or len(modes[0]) == 1:
            return crowd.log_density
        fitted = ranks.share(mixtures.log_density_near(modes, crowd.everyone[0]))
        gain = ranks.mean((fitted - crowd.log_density).detach().mean())
        return torch.where(gain > 0, fitted, crowd.log_density)

    @cached_property
    def _volumes(self) -> Volumes:
        return Volumes(self.problem, self.scheme)

    def _within_steps(
        self, times: Tensor, x: Tensor, batch: ParticleBatch, ranks: Ranks
    ) -> Sequence[Tensor]:
        """Weights, times and points at which to pay for rough terms; the last weigh nothing."""
        if not self.problem.structure.rough:
            return ()
        (steps, n, width), rng = batch.noise.shape, sampling.generator(hash(batch.shift))
        share = sampling.uniform((steps, n * ranks.size), rng)
        normal = sampling.normal((*share.shape, width), rng)
        draws = (constant(ranks.share(each, 1), x) for each in (share, normal))
        t, y = simulator.within_steps(self.problem, times, x, *draws)
        return sde.quadrature(times, "euler"), torch.cat([t, t[-1:]]), torch.cat([y, y[-1:]])

    def _costs(
        self,
        times: Tensor,
        crowd: ParticleCrowd,
        stages: list[tuple[Tensor, Tensor]],
        within: Sequence[Tensor],
        inside: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Each term by path over some times, and the rate of those that ignore the control.

        `stages` pairs controls with their quadrature weights.
        """
        x, terms, rough = crowd.x, [], self.problem.structure.rough
        t, state = times[:, None].expand(x.shape[:-1]), torch.zeros_like(x[..., 0])

        def total(weights: Tensor, f: Tensor) -> Tensor:
            return weights @ (f if inside is None else f * inside)

        for i, term in enumerate(beside(x, self.problem.cost)):
            on = self.problem.term_dependences[i]
            crowd.partners = MANY_PARTNERS if on.control else FEW_PARTNERS
            if i in rough:
                f = term.cost(within[1], within[2], stages[0][0], crowd).to(x)
                state, parts = state + f.detach(), [total(within[0], f)]
            elif on.control:
                parts = [total(w, term.cost(t, x, v, crowd).to(x)) for v, w in stages]
            else:
                f = term.cost(t, x, stages[0][0], crowd).to(x)
                state, parts = state + f.detach(), [total(w, f) for _, w in stages]
            terms.append(torch.stack(parts).sum(0))
        return torch.stack(terms), state


def _allowed(controls: ControlSet, v: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest control in the set, and the excess. `fixed` is v, with no gradient to the path.

    The weights get gradients as if there were no limit, which push the output beyond the set until
    the price of the excess balances them. They then stand at a right angle to its edge, which is
    the optimum (Robinson's normal map). With the true gradients, an output that had once left the
    set would never return.
    """
    nearest = controls.project(fixed)
    lost = fixed - nearest
    return controls.project(v) + (lost - lost.detach()), fixed - nearest.detach()


def _during(inside: Tensor | None, when: int | slice) -> Tensor | None:
    return None if inside is None else inside[when]


def _bandwidths(crowds: list[ParticleCrowd], earlier: Tensor | None) -> Tensor:
    if earlier is None or not len(earlier):
        return torch.cat([crowd.best_bandwidth() for crowd in crowds])
    size = sum(len(crowd.x) for crowd in crowds)
    spread = torch.nn.functional.interpolate(earlier[None, None], size, None, "linear", True)
    return constant(spread[0, 0], crowds[0].x)
