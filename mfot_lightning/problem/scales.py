"""The natural units of a problem, which make training the same in any units of the user's."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.numerics import derivatives, sampling
from mfot_lightning.problem import probe
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.model import Model, once

#: Beside the dearest component of the control, one this cheap is free, and is given this price.
#: Columns in different units may differ by far more than that price, and must keep their own.
_FREE, _PRICE_OF_FREE = 1e-24, 1e-9
#: Training sees a coordinate that is up to so many times narrower than the typical one. Past
#: that it is widened more and more, until it counts as much as the others.
_NARROWEST = 4
#: A damped coordinate remembers so many of its decay times.
_REMEMBERED = 2.0
#: With fewer points for each dimension, a sample looks flat, and so far denser than its law.
_EACH_DIMENSION = 16


@dataclass(frozen=True)
class Scales:
    """Typical sizes, measured from the two ends and a linearisation of the drift and the cost.

    Attributes:
        means: the means of the two ends, (2, d).
        deviations: their standard deviations, (2, d), kept above zero.
        noise: the deviation that noise alone builds up over the horizon, (d,).
        reach: how far one unit of cost moves each coordinate, (d,): distance = reach sqrt(cost).
        control: the size of each component of the control, (k,).
        cost: the cost for one dimension of the state.
        narrowing: 1, or less for a coordinate (d,) that is far narrower than the others in units
            of `reach`. Times this, its unit is one in which it is not.
        gentleness: the same for each component of the control, (k,).
    """

    horizon: float
    means: Tensor
    deviations: Tensor
    noise: Tensor
    reach: Tensor
    control: Tensor
    cost: float
    narrowing: Tensor
    gentleness: Tensor

    @property
    def length(self) -> Tensor:
        """The population's typical width in each coordinate, (d,)."""
        return (self.deviations.square().mean(0) + self.noise**2 / 4).sqrt()

    @property
    def move(self) -> Tensor:
        """A move (d,) that costs about `cost`, in which a narrow coordinate is still seen."""
        return self.reach * self.narrowing * self.cost**0.5

    @property
    def box(self) -> Tensor:
        """Corners (2, d) of a box that holds both ends, with room to spread between them."""
        gap = (self.means[1] - self.means[0]).abs()
        return self.around_ends(((2 * self.noise + gap / 2) / self.deviations).clamp_min(4))

    def around_ends(self, deviations: Tensor | float) -> Tensor:
        """Corners (2, d) of the box that reaches so many deviations past the mean of each end."""
        margin = deviations * self.deviations
        return torch.stack([(self.means - margin).amin(0), (self.means + margin).amax(0)])


@dataclass(frozen=True)
class Linearisation:
    """The drift is about `free` + A (x - `centre`) + B v, on average between the ends.

    `gain` is the root mean square of each entry of B, which may change sign from place to place.
    """

    centre: Tensor
    free: Tensor
    A: Tensor
    B: Tensor
    gain: Tensor


@once
def linearise(problem: Model) -> Linearisation:
    t, x = probe.points(problem, 5, 32)
    crowd, x = ParticleCrowd(x.clone()), x.requires_grad_()
    rest = x.new_zeros((*t.shape, problem.control_dim), requires_grad=True)
    free, rows = problem.drift(t, x, rest, crowd), []
    for b in free.unbind(-1):
        in_x, in_v = (derivatives.gradient(b, z).detach().flatten(0, 1) for z in (x, rest))
        exact = in_v[0] + (in_v - in_v[0]).mean(0)  # a constant is not rounded
        rows.append((in_x.mean(0), exact, in_v.square().mean(0).sqrt()))
    means = (z.detach().mean((0, 1)) for z in (x, free))
    return Linearisation(*means, *map(torch.stack, zip(*rows, strict=True)))


def _prices(problem: Model, speed: Tensor) -> Tensor:
    """The diagonal of R, at controls of this size."""
    is_felt = "density" in problem.cost_coupling
    t, x = probe.points(problem, 5, max(32, _EACH_DIMENSION * problem.dim * is_felt))
    signs = sampling.normal((*t.shape, problem.control_dim), sampling.generator(2)).sign()
    v = (speed * signs).requires_grad_()
    slope = derivatives.gradient(problem.running_cost(t, x, v, ParticleCrowd(x)), v)
    R = (slope * v).detach().mean((0, 1)).abs() / (2 * speed**2)
    return R.where(_FREE * R.max() < R, _PRICE_OF_FREE * R.max())


@once
def _measure(problem: Model) -> Scales:
    ends = [law.moments() for law in problem.ends]
    means = torch.stack([mean for mean, _ in ends])
    deviations = torch.stack([cov.diagonal().clamp_min(0).sqrt() for _, cov in ends])
    horizon, gap = problem.horizon, means[1] - means[0]
    noise = (2 * problem.diffusion.diagonal() * horizon).sqrt()

    width = torch.maximum(deviations.amax(0), noise)
    fallback = max(width.max().item(), gap.abs().max().item() / 10) or 1.0
    width = torch.where(width > 1e-12 * means.abs().amax(0), width, fallback)
    deviations = torch.maximum(deviations, width / 20)

    control = means.new_full((problem.control_dim,), (gap.abs() + width).mean().item() / horizon)
    linear = linearise(problem)
    free, A, B = linear.free, linear.A, linear.gain
    # A coordinate that is damped forgets its start, and all but the last of its noise and control.
    memory = _REMEMBERED / (-horizon * A.diagonal()).clamp_min(_REMEMBERED)
    at_end = free + A @ (means[1] - linear.centre)
    way = (gap - horizon * free).where(memory == 1, horizon * memory * at_end)
    spread = deviations[1] ** 2 + memory * deviations[0] ** 2
    travel = (way**2 + spread / 2 + memory * noise**2).sqrt()
    for _ in range(2):  # the second pass matters for costs that are not quadratic
        R = _prices(problem, control)
        reach = (horizon * memory * (B**2 / R).sum(1)).sqrt()
        for _ in range(min(problem.dim, 4)):  # coordinates that move only through others
            reach = torch.where(reach > 0, reach, horizon * A.abs() @ reach / 2)
        cost = (travel / reach)[reach > 0].square().mean().item()
        reach = torch.where(reach > 0, reach, travel / cost**0.5)
        control = (cost / (horizon * R)).sqrt()
    widths = (deviations.square().mean(0) + noise**2 / 4).sqrt() / reach
    shares = widths / widths.square().mean().sqrt()
    narrowing = torch.maximum(shares, (_NARROWEST * shares) ** 2).clamp_max(1)
    needed = torch.maximum(narrowing, travel / reach / cost**0.5).clamp_max(1)
    gentleness = (needed[:, None] * (B > 0)).amax(0).where((B > 0).any(0), 1.0)
    return Scales(horizon, means, deviations, noise, reach, control, cost, narrowing, gentleness)


@torch.inference_mode(False)
def measure(problem: Model) -> Scales:
    """A copy, since networks take its tensors as their buffers."""
    return copy.deepcopy(_measure(problem))
