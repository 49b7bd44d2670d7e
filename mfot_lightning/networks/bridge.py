"""The control of a fitted bridge, in closed form."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.bridges import potential
from mfot_lightning.numerics.bridges.search import Search
from mfot_lightning.problem import Problem
from mfot_lightning.problem.laws.clouds import end_of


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
        self.gains = nn.Parameter(like.new_ones(d))
        self.register_load_state_dict_pre_hook(BridgePolicy._resize)

    def _resize(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        count = len(state.get(f"{prefix}levels", self.levels))
        self.shifts = self.shifts.new_zeros(count, len(self.gains))
        self.levels = self.levels.new_zeros(count)

    @torch.no_grad()
    def adopt(self, fitted: potential.Potential, frame: Tensor, steering: Tensor) -> None:
        """Take a potential in the coordinates of `frame`, where `steering` gives its control."""
        slope, shifts, self.levels = (each.to(self.means) for each in fitted)
        gains, axes = torch.linalg.eigh(slope)
        self.gains.copy_(gains)
        self.frame, self.steering = axes.T @ frame.to(axes), steering.to(axes) @ axes
        self.shifts = shifts @ axes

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
    def _reverse(self) -> potential.Potential:
        """The bridge from the target to the initial law, which is fitted when first needed."""
        seed, frame = self.options["seed"], self.frame.to(self.gains)
        laws, rng = (self.problem.target, self.problem.initial), sampling.generator(seed, 1)
        ends = [end_of(law, frame, None, rng) for law in laws]
        return Search(noise=self.noise.item(), seed=seed).finish(*ends)

    def score(self, t: Tensor, x: Tensor) -> Tensor:
        """The drifts of a bridge and of its reverse add up to the noise times the score."""
        (s, z), (slope, shifts, levels) = self._locate(t, x), self._reverse
        gains, axes = torch.linalg.eigh(slope)
        parts = (each.to(z) for each in (gains, shifts @ axes, levels))
        back = potential.drift(1 - s, z @ axes.to(z), *parts) @ axes.T.to(z)
        return (self._drift(s, z) + back).to(x) @ self.frame / self.noise
