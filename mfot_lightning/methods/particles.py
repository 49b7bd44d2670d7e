"""The differentiable simulation that the direct method descends."""

import operator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mfot_lightning.data.particles import ParticleBatch
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.numerics import derivatives, kde, sde
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem, probe
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.rollout import follow

#: Partners for each particle in a convolution: few where its noise averages out, more where it
#: scales the control's cost or enters the drift.
FEW_PARTNERS, MANY_PARTNERS = 16, 64
#: In particles times steps: what the cost takes at once, and how much the backward pass may keep
#: before it recomputes instead.
_CHUNK, _KEPT = 4096, 2**16
_recomputed = partial(checkpoint, use_reentrant=False, preserve_rng_state=False)


@dataclass(frozen=True)
class Run:
    """Each cost term along this rank's paths (terms, n), and all ranks' final positions.

    `state_spread` is the deviation of the cost rate that does not depend on the control, and
    `bandwidths` are those of the density estimate at each time (empty if there is none).
    """

    costs: Tensor
    final: Tensor
    state_spread: Tensor
    bandwidths: Tensor

    @property
    def terms(self) -> Tensor:
        return self.costs.mean(1)


class Simulator:
    """Moves a batch of interacting particles under a control, and adds up their cost."""

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __init__(self, problem: Problem, scheme: str, grading: float, jitter: bool) -> None:
        self.problem, self.scheme, self.grading, self.jitter = problem, scheme, grading, jitter
        t, x = probe.points(problem, 3, 22)
        v = x.new_ones((*t.shape, problem.control_dim), requires_grad=True)
        each = problem.cost_terms(t, x, v, ParticleCrowd(x))
        self.prices_control = [bool(derivatives.gradient(f, v).any()) for f in each]

    def __call__(
        self,
        policy: ControlNetwork,
        batch: ParticleBatch,
        ranks: Ranks,
        bandwidths: Tensor | None = None,
        state_weight: float = 1.0,
    ) -> Run:
        """`bandwidths` from an earlier run save choosing them; `state_weight` eases walls in."""
        problem, shift = self.problem, batch.shift if self.jitter else 0.0
        steps, n, _ = batch.noise.shape
        times = sde.time_grid(problem.horizon, steps, self.grading, shift).to(batch.start)
        on_grid, used = policy.on_grid(times), []
        call: Any = _recomputed if n * steps > _KEPT and torch.is_grad_enabled() else operator.call

        def control(t: Tensor, y: Tensor) -> Tensor:
            used.append(call(on_grid, t, y))
            return used[-1]

        crowd_of = partial(ParticleCrowd, ranks=ranks, partners=MANY_PARTNERS)
        states = follow(problem, control, batch.start, times, batch.noise, self.scheme, crowd_of)
        x, v = (torch.stack(each) for each in zip(*states, strict=True))

        # A Heun step also applies the control at its predicted end. Unless that is paid for too,
        # the network learns to steer from there for free.
        left = sde.quadrature(times, "euler")
        stages = [(v, left)]
        if self.scheme == "heun":
            stages = [(v, left / 2), (torch.stack([used[0], *used[1::2]]), left.roll(1) / 2)]

        size = max(1, _CHUNK // (n * ranks.size))
        chunks = [slice(first, first + size) for first in range(0, steps + 1, size)]
        chosen = times[:0]
        if "density" in problem.cost_coupling:
            chosen = _bandwidths([crowd_of(x[chunk]) for chunk in chunks], bandwidths).to(times)

        def cost_of(chunk: slice) -> tuple[Tensor, Tensor]:
            crowd = crowd_of(x[chunk], bandwidth=chosen[chunk].to(policy.last))
            return self._costs(times[chunk], crowd, [(a[chunk], w[chunk]) for a, w in stages])

        costs, rates = zip(*(call(cost_of, chunk) for chunk in chunks), strict=True)
        state = torch.cat(rates)
        spread = ranks.mean((state - ranks.mean(state.mean())).square().mean()).sqrt()
        eased = times.new_tensor([1 if prices else state_weight for prices in self.prices_control])
        total = eased[:, None] * torch.stack(costs).sum(0)
        return Run(total, ranks.gather(x[-1]), spread, chosen.cpu())

    def _costs(
        self, times: Tensor, crowd: ParticleCrowd, stages: list[tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Each term by path over some times, and the rate of those that ignore the control.

        `stages` pairs controls with their quadrature weights.
        """
        x, terms = crowd.x, []
        t, state = times[:, None].expand(x.shape[:-1]), torch.zeros_like(x[..., 0])
        for term, prices_control in zip(self.problem.cost, self.prices_control, strict=True):
            crowd.partners = MANY_PARTNERS if prices_control else FEW_PARTNERS
            if prices_control:
                parts = [w @ term.cost(t, x, v, crowd).to(x) for v, w in stages]
            else:
                f = term.cost(t, x, stages[0][0], crowd).to(x)
                state, parts = state + f.detach(), [w @ f for _, w in stages]
            terms.append(torch.stack(parts).sum(0))
        return torch.stack(terms), state


def _bandwidths(crowds: list[ParticleCrowd], earlier: Tensor | None) -> Tensor:
    if earlier is None or not len(earlier):
        return torch.cat([kde.choose_bandwidth(crowd.everyone, crowd.block) for crowd in crowds])
    size = sum(len(crowd.x) for crowd in crowds)
    return torch.nn.functional.interpolate(earlier[None, None], size, None, "linear", True)[0, 0]
