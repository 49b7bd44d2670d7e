"""The control of a fitted bridge in closed form, and the coordinates that it is fitted in."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import Distribution, Problem
from mfot_lightning.solvers.mixture_bridge import potential
from mfot_lightning.solvers.mixture_bridge.clouds import split_of
from mfot_lightning.solvers.mixture_bridge.search import MOST, Search

#: With less noise than this share of a column's variance, the cells of a bridge are too hard to
#: fit. It is then fitted as if it had that much, which errs by about as much.
_LEAST_NOISE = 2e-3
#: Where noise is that faint, a column counts as at least the widest over this, or its shape would
#: be lost in the sampling error of the widest. It is then dearer to move than it really is, but has
#: under a 36th of the variance.
_RATIO = 6.0
#: Neither end counts as narrower than the other over this.
_LOPSIDED = 20.0


def standard_frame(mobility: Tensor, noise: Tensor, covs: Tensor) -> tuple[Tensor, float]:
    """F (d, d) such that F x has standard noise, and the share of that noise which is real.

    Args:
        mobility: moving by y over the horizon costs y' mobility^-1 y / 2.
        noise: the covariance that noise builds up over the horizon.
        covs: those of the two ends, (2, d, d).
    """
    unroot = torch.linalg.inv(torch.linalg.cholesky(mobility))
    noise = unroot @ noise @ unroot.T
    deviations = (unroot @ covs * unroot).sum(-1).clamp_min(0).sqrt()
    variances = torch.maximum(deviations, deviations.flip(0) / _LOPSIDED).prod(0)
    widest = max(variances.max().item(), _LEAST_NOISE * noise.diagonal().max().item()) or 1.0
    variances = variances.where(variances > 1e-30 * widest, widest)

    own = _LEAST_NOISE * variances
    narrowest = (variances / torch.maximum(own, noise.diagonal())).min().item()
    common = max(own.min().item(), widest / max(_RATIO**2 * narrowest, 1 / _LEAST_NOISE))
    least = own.clamp_max(common).sqrt()
    shares, axes = torch.linalg.eigh(noise / least / least[:, None])
    return axes * shares.clamp_min(1).rsqrt() @ axes.T / least @ unroot, min(shares[-1].item(), 1.0)


class BridgePolicy(Policy):
    """The drift of a `Potential` between the centred ends, plus the drift of their means.

    Its number of components is that of the last potential or state that it was given.

    Attributes:
        means: those of the two ends, (2, d).
        frame: to standard coordinates along the axes of the potential's slope, (d, d).
        steering: the control (k, d) for a drift of 1 in each of those coordinates.
        push: the control (k,) that moves the mean.
        noise: the share of the standard noise that is real.
    """

    kind = "bridge"
    means: Tensor
    frame: Tensor
    steering: Tensor
    push: Tensor
    noise: Tensor
    shifts: Tensor
    levels: Tensor

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        super().__init__()
        self.problem, self.options = problem, {"seed": seed}
        d, k, like = problem.dim, problem.control_dim, problem.sigma
        shapes = {"means": (2, d), "frame": (d, d), "steering": (k, d), "push": (k,), "noise": ()}
        for name, shape in (shapes | {"shifts": (1, d), "levels": (1,)}).items():
            self.register_buffer(name, like.new_zeros(shape))
        self.gains = nn.Parameter(like.new_ones(d, dtype=torch.float32))
        self.register_load_state_dict_pre_hook(BridgePolicy._resize)

    def _resize(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        count = len(state.get(f"{prefix}levels", self.levels))
        self.shifts = self.shifts.new_zeros(count, len(self.gains))
        self.levels = self.levels.new_zeros(count)

    def aim(self, mobility: Tensor, gain: Tensor) -> None:
        """Set the means and the `standard` frame, in which a potential is then fitted.

        Moving by y over the horizon takes the control `gain` y, and costs y' mobility^-1 y / 2.
        """
        problem = self.problem
        moments = zip(*(law.moments() for law in problem.ends), strict=True)
        self.means, covs = map(torch.stack, moments)
        self.standard, noise = standard_frame(
            mobility, 2 * problem.horizon * problem.diffusion, covs
        )
        self._steering = gain @ torch.linalg.inv(self.standard)
        self.push, self.noise = gain @ (self.means[1] - self.means[0]), gain.new_tensor(noise)

    @torch.no_grad()
    def adopt(self, fitted: potential.MixturePotential) -> None:
        slope, shifts, self.levels = (each.to(self.means) for each in fitted)
        gains, axes = torch.linalg.eigh(slope)
        self.gains.copy_(gains)
        self.frame = axes.T @ constant(self.standard, axes)
        self.steering, self.shifts = constant(self._steering, axes) @ axes, shifts @ axes

    def search(
        self, start: Distribution, end: Distribution, frame: Tensor, most: int = MOST
    ) -> potential.MixturePotential:
        """Fit a potential of at most so many components at once, with no Trainer."""
        seed, rng = self.options["seed"], sampling.generator(self.options["seed"], 1)
        ends = [split_of(law, frame, None, rng, self.gains) for law in (start, end)]
        return Search(noise=self.noise.item(), seed=seed, most=most).finish(*ends)

    def _locate(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The share of the horizon, and the standard coordinates. Centring is done in float64."""
        s = t / self.problem.horizon
        s = s[:, None] if s.ndim else s
        offset = x - torch.lerp(self.means[0], self.means[1], s)
        return s.to(self.gains), offset.to(self.gains) @ self.frame.T.to(self.gains)

    def _drift(self, s: Tensor, z: Tensor) -> Tensor:
        return potential.drift(s, z, self.gains, self.shifts.to(z), self.levels.to(z))

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        b = self._drift(*self._locate(t, x))
        return self.push + b @ self.steering.T.to(b)

    @cached_property
    def _reverse(self) -> potential.MixturePotential:
        """The bridge from the target to the initial law, which is fitted when first needed."""
        return self.search(self.problem.destination, self.problem.initial, self.frame)

    def score(self, t: Tensor, x: Tensor) -> Tensor:
        """The drifts of a bridge and of its reverse add up to the noise times the score."""
        (s, z), (slope, shifts, levels) = self._locate(t, x), self._reverse
        gains, axes = torch.linalg.eigh(slope)
        parts = (each.to(z) for each in (gains, shifts @ axes, levels))
        back = potential.drift(1 - s, z @ axes.to(z), *parts) @ axes.T.to(z)
        return (self._drift(s, z) + back).to(x) @ self.frame / self.noise
