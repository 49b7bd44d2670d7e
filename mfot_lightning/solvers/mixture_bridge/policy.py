"""The control of a fitted bridge in closed form, and the coordinates that it is fitted in."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import Distribution, Problem
from mfot_lightning.solvers.mixture_bridge import potential
from mfot_lightning.solvers.mixture_bridge.clouds import Split, split_of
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

    def advance(self, search: Search, start: Split, end: Split) -> dict[str, float]:
        """One round of the search, whose answer so far it adopts."""
        found = search.advance(start, end)
        self.adopt(search.answer)
        return found

    def _search(
        self, laws: Sequence[Distribution], frame: Tensor, most: int = MOST
    ) -> tuple[Search, Split, Split]:
        seed, rng = self.options["seed"], sampling.generator(self.options["seed"], 1)
        start, end = (split_of(law, frame, None, rng, self.gains) for law in laws)
        return Search(noise=self.noise.item(), seed=seed, most=most), start, end

    def fit(self, most: int) -> None:
        """Fit a potential of at most so many components at once, with no Trainer."""
        search, start, end = self._search(self.problem.ends, self.standard, most)
        while not search.is_done:
            self.advance(search, start, end)

    def _share(self, t: Tensor) -> Tensor:
        """Of the horizon, as (n, 1) or ()."""
        s = t / self.problem.horizon
        return s[:, None] if s.ndim else s

    def _standard(self, s: Tensor, x: Tensor, means: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """s and the standard coordinates, in the weights' precision. Centring is in float64."""
        first, last = self.means if means is None else means
        offset = x - torch.lerp(first, last, s)
        return s.to(self.gains), offset.to(self.gains) @ self.frame.T.to(self.gains)

    def _drift(self, s: Tensor, z: Tensor) -> Tensor:
        return potential.drift(s, z, self.gains, self.shifts.to(z), self.levels.to(z))

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        b = self._drift(*self._standard(self._share(t), x))
        return self.push + b @ self.steering.T.to(b)

    def _noise(self, x: Tensor, rng: torch.Generator) -> Tensor:
        """What noise alone would add to points (n, d) over the horizon."""
        sigma = self.problem.sigma_at(x.new_zeros(()), x) * self.problem.horizon**0.5
        normal = torch.randn(
            (len(x), sigma.shape[1]), generator=rng, dtype=torch.float32, device="cpu"
        )
        return constant(normal, x) @ sigma.T

    def _draw_ends(self, x: Tensor, rng: torch.Generator) -> Tensor:
        _, z = self._standard(x.new_zeros(()), x)
        chances = potential.chances(z @ self.shifts.T.to(z) + self.levels.to(z)).cumsum(1)
        picked = (chances[:, :-1] < constant(sampling.uniform((len(x), 1), rng), z)).sum(1)
        noise = self._noise(x, rng) @ self.frame.T * self.gains.sqrt()
        end = self.gains * z + self.shifts[picked] + noise
        return self.means[1] + end @ self.frame.inverse().T

    def jump(self, x: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        return self._draw_ends(x, rng), torch.zeros_like(x[:, 0])

    def _joined(self) -> Sequence[Distribution]:
        """The ends as the bridge joins them."""
        return self.problem.ends

    @cached_property
    def _reverse(self) -> tuple[potential.MixturePotential, Tensor]:
        """The bridge from the end to the start, fitted when first needed; and its means."""
        laws = self._joined()[::-1]
        search, start, end = self._search(laws, self.frame)
        return search.finish(start, end), torch.stack([law.moments()[0] for law in laws])

    def _score(self, s: Tensor, x: Tensor) -> Tensor:
        """The drifts of a bridge and of its reverse add up to the noise times the score."""
        (slope, shifts, levels), means = self._reverse
        (left, z), (gains, axes) = self._standard(1 - s, x, means), torch.linalg.eigh(slope)
        parts = (each.to(z) for each in (gains, shifts @ axes, levels))
        back = potential.drift(left, z @ axes.to(z), *parts) @ axes.T.to(z)
        pushes = self.frame @ (self.means.diff(dim=0) + means.diff(dim=0))[0]
        return (self._drift(*self._standard(s, x)) + back + pushes) @ self.frame / self.noise

    def score(self, t: Tensor, x: Tensor) -> Tensor:
        return self._score(self._share(t), x)
