"""The differentiable simulation that the direct method descends."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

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
        times = sde.time_grid(problem.horizon, len(batch.noise), self.grading, shift).to(
            batch.start
        )
        on_grid, used = policy.on_grid(times), []

        def control(t: Tensor, y: Tensor) -> Tensor:
            used.append(on_grid(t, y))
            return used[-1]

        crowd_of = partial(ParticleCrowd, ranks=ranks, partners=MANY_PARTNERS)
        states = follow(problem, control, batch.start, times, batch.noise, self.scheme, crowd_of)
        x, v = (torch.stack(each) for each in zip(*states, strict=True))
        crowd, chosen = crowd_of(x), times[:0]
        if "density" in problem.cost_coupling:
            chosen = _bandwidths(crowd, bandwidths)
            crowd.bandwidth = chosen.to(policy.last)

        # A Heun step also applies the control at its predicted end. Unless that is paid for too,
        # the network learns to steer from there for free.
        left = sde.quadrature(times, "euler")
        stages = [(v, left)]
        if self.scheme == "heun":
            stages = [(v, left / 2), (torch.stack([used[0], *used[1::2]]), left.roll(1) / 2)]
        t, terms, state = times[:, None].expand(x.shape[:-1]), [], torch.zeros_like(x[..., 0])
        for term, prices_control in zip(problem.cost, self.prices_control, strict=True):
            crowd.partners = MANY_PARTNERS if prices_control else FEW_PARTNERS
            if prices_control:
                terms.append(sum(w @ term.cost(t, x, a, crowd).to(x) for a, w in stages))
            else:
                f = term.cost(t, x, v, crowd).to(x)
                state = state + f.detach()
                terms.append(state_weight * sde.quadrature(times, self.scheme) @ f)
        centred = state - ranks.mean(state.mean())
        spread = ranks.mean(centred.square().mean()).sqrt()
        return Run(torch.stack(terms), ranks.gather(x[-1]), spread, chosen.cpu())  # type: ignore[arg-type]


def _bandwidths(crowd: ParticleCrowd, earlier: Tensor | None) -> Tensor:
    if earlier is None or not len(earlier):
        return kde.choose_bandwidth(crowd.everyone, crowd.block)
    size = len(crowd.x)
    return torch.nn.functional.interpolate(earlier[None, None], size, None, "linear", True)[0, 0]
