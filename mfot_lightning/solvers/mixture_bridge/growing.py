"""The control and the growth rate of an unbalanced bridge, in closed form.

Time runs to 1. With a = f / λ, an agent's mass grows by exp(a) at each end of its way, and
θ² = |∇f|² / 2λ is how fast a rises along that. Two ways to spread this growth over time are exact:

- Without noise, the geodesic of the Wasserstein-Fisher-Rao distance. It is the optimum. An agent
  slows as its mass grows, so the share s of its way that it has gone is not the time.
- With any noise, s is the time, and √mass is linear in it. The mass on the bridge is multiplied by
  a function of t and f, which Itô's rule turns into a drift and a rate. The whole crowd is
  shifted as an agent at its mean would be on the geodesic. It costs a little more than the optimum.

The policy blends the two by how little the noise shapes the target.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import Problem, Samples
from mfot_lightning.solvers.mixture_bridge import potential
from mfot_lightning.solvers.mixture_bridge.clouds import Split
from mfot_lightning.solvers.mixture_bridge.policy import BridgePolicy
from mfot_lightning.solvers.mixture_bridge.potential import Cloud, MixturePotential
from mfot_lightning.solvers.mixture_bridge.search import Search
from mfot_lightning.solvers.mixture_bridge.unbalanced import FURTHEST, Unbalance

#: Far from the data, θ² and the prior's folds are held to this, so that no mass overflows.
_MOST = 12.0
#: Newton's steps for s. Each gains about a digit.
_NEWTON = 2
#: Where noise makes up this share of a cell's final variance, the geodesic has no part.
_NOISY = 0.5
#: At this λ the cost is up to about 10% above the optimum, and at 2 up to 40%.
_FIRM = 10.0
#: The times at which the prior is taken along a path, and the points that stand for a density.
_NODES, _POINTS = 4, 2**14


class _Place(NamedTuple):
    """The drift (n, d) in standard coordinates, and a and θ², each (n, 1)."""

    drift: Tensor
    a: Tensor
    square: Tensor


class _Fields(NamedTuple):
    """The `drift` in standard coordinates, and the `growth` beyond the prior's.

    The agents are at `s` and `x` on the bridge, whose mass is multiplied by a function whose log
    has this `slope`.
    """

    drift: Tensor
    growth: Tensor
    s: Tensor
    x: Tensor
    slope: Tensor


def _geodesic(t: Tensor, s: Tensor, at: _Place) -> tuple[Tensor, Tensor, Tensor]:
    """The share of the way that is gone, its rate, and the growth rate, for agents at the share s.

    With z = 1 − t + t √M exp(iφ), the mass is |z|² and the share is arg z / φ. The angle has
    cos φ = exp(−θ² / 2), since the fit takes θ² for the cost −2 log cos φ.
    """
    real = (at.a - s * at.square).exp()
    tangent = at.square.clamp_min(1e-12).expm1().sqrt()
    x, y, angle = 1 - t + t * real, t * real * tangent, tangent.atan()
    mass = x**2 + y**2
    growth = 2 * (x * (real - 1) + y * real * tangent) / mass
    return torch.atan2(y, x) / angle, real * tangent / (angle * mass), growth


class GrowingBridge(BridgePolicy):
    """A `BridgePolicy` for a problem with growth.

    Attributes:
        firmness: λ.
        offset: what is added to f / λ, so that the total mass is the problem's.
        middle, square: the means of a halfway, and of θ².
        usual: the means (2,) of f / λ over the two ends.
        way: how far the bridge's mean goes, (d,).
        blend: the part of the geodesic.
        prior: the prior's mean, times the horizon. Early effort is cheaper by its exponential.
    """

    kind = "growing_bridge"
    firmness: Tensor
    offset: Tensor
    middle: Tensor
    square: Tensor
    usual: Tensor
    way: Tensor
    blend: Tensor
    prior: Tensor

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        super().__init__(problem, seed)
        assert problem.growth is not None
        self.law = problem.growth
        for name in ("firmness", "offset", "middle", "square", "blend", "prior"):
            self.register_buffer(name, self.noise.new_full((), name == "firmness"))
        self.register_buffer("usual", self.means.new_zeros(2))
        self.register_buffer("way", self.means.new_zeros(problem.dim))
        self._newton = 0  # which an exported program cannot read from a tensor
        self.register_load_state_dict_post_hook(GrowingBridge._count_steps)

    def _count_steps(self, *_: Any) -> None:
        self._newton = _NEWTON * bool(self.blend > 0)

    # The fit.

    def aim(self, mobility: Tensor, gain: Tensor) -> None:
        super().aim(mobility, gain)
        problem, frame = self.problem, self.standard
        nats_per_cost = torch.linalg.eigvalsh(frame @ mobility @ frame.T)[0]
        self.firmness = 4 * self.law.R * nats_per_cost / problem.horizon
        self.unbalance = Unbalance(self.firmness.item(), frame @ (self.means[1] - self.means[0]))
        ends = [law.even_sample(_POINTS, sampling.generator(0)) for law in problem.ends]
        self._starts = ends[0]
        self.prior = torch.cat([self._prior(x.new_tensor(s), x) for s, x in enumerate(ends)]).mean()

    def _prior(self, s: Tensor, x: Tensor) -> Tensor:
        """The prior (n,) times the horizon."""
        return self.problem.horizon * self.law.prior_at(s * self.problem.horizon, x)

    def _with_prior(self, cloud: Cloud, end: int, along_paths: bool) -> Cloud:
        """Each end takes half of the prior's growth, and the start the rest of it on the way."""
        if isinstance(self.law.prior, float):
            return cloud.weighted(cloud.weights * math.exp((0.5 - end) * self.prior.item()))
        x = cloud.points.double() @ constant(self.standard.inverse().T, self.means)
        x = x + self.means[end]
        folds = (0.5 - end) * self._prior(x.new_tensor(end), x)
        if along_paths and not end:
            rng = sampling.generator(self.options["seed"], 2)
            y = self._draw_ends(x, rng)
            folds = self._on_the_way(x, y, rng) - self._prior(x.new_tensor(1), y) / 2
        return cloud.weighted(cloud.weights * folds.clamp(-_MOST, _MOST).exp())

    @torch.no_grad()
    def advance(self, search: Search, start: Split, end: Split) -> dict[str, float]:
        along_paths = search.is_last  # before that, sizes are compared on the same points
        start, end = (
            Split(*(self._with_prior(cloud, k, along_paths) for cloud in vars(split).values()))
            for k, split in enumerate((start, end))
        )
        search.unbalance = self.unbalance
        found = super().advance(search, start, end)
        self._settle(search.answer, start.whole, end.whole)
        return found

    def _settle(self, fitted: MixturePotential, start: Cloud, end: Cloud) -> None:
        """Set what follows from a potential and the ends."""
        noise, (slope, shifts, levels) = self.noise.item(), (z.to(start.cov) for z in fitted)
        sent, received = self.unbalance.reweighted(fitted, start, end, noise)
        heights = self.unbalance.heights(fitted, start, end, noise)

        def means(*clouds: Cloud) -> Tensor:
            shares = (cloud.weights.double() / cloud.weights.sum() for cloud in clouds)
            return torch.stack([*map(torch.dot, shares, heights)]) / self.firmness

        self.usual, (first, last) = means(start, end), means(sent, received)
        self.square = (last - first).clamp_min(0)
        way = (received.weights @ end.points - sent.weights @ start.points).double()
        self.way = way @ constant(self.standard.inverse().T, way) + self.means[1] - self.means[0]

        (_, mass, sums), (gains, axes) = sent.cells(shifts, levels), torch.linalg.eigh(slope)
        within = ((sent.cov - sums.T / mass @ sums) @ axes * axes).sum(0).clamp_min(1e-12)
        self.blend = (1 - (noise / (noise + gains * within)).max() / _NOISY).clamp_min(0)
        self._count_steps()

        # The fit's own paths set the offset, so the total is met even where the shape is not.
        self.offset, self.middle = -(first + last) / 2, 0 * first
        _, folds = self.jump(constant(self._starts, way), sampling.generator(self.options["seed"]))
        self.middle = (self.law.folds - folds.logsumexp(0) + math.log(len(folds))) / 2
        self.offset = self.offset + self.middle

    # The fields.

    def _place(self, s: Tensor, x: Tensor) -> _Place:
        """At the shares s, (n, 1) or (), of the way."""
        (s, z), shift = self._standard(s, x), self.frame @ (self.means[1] - self.means[0])
        parts = self.gains, self.shifts.to(z), self.levels.to(z)
        drift, f = potential.drift_and_height(s, z, *parts, self.noise.to(z))
        f = f.to(x) + (z.to(x) @ shift)[:, None] + s * shift.square().sum() / 2
        drift = drift.to(x) + shift
        square = drift.square().sum(1, keepdim=True) / (2 * self.firmness)
        a = f / self.firmness
        usual = self.usual[0] + s * (self.usual[1] - self.usual[0])
        # As in the fit, neither end is reweighted without limit. A held a rises as the usual one.
        held = a.clamp(usual - 2 * FURTHEST + s * FURTHEST, usual + FURTHEST + s * FURTHEST)
        return _Place(
            drift, held + self.offset, square.clamp_max(_MOST).where(held == a, self.square)
        )

    def _effort(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The time in which the prior's growth is of no account, and its rate, at the time u."""
        p = self.prior.where(self.prior.abs() > 1e-6, 1e-6)
        return (-p * u).expm1() / (-p).expm1(), -p * (-p * u).exp() / (-p).expm1()

    def _lead(self, u: Tensor, w: Tensor, pace: Tensor) -> tuple[Tensor, Tensor]:
        """The share of its `way` by which the whole crowd is ahead of the bridge, and its rate."""
        square = (self.frame @ self.way).square().sum() / (2 * self.firmness)
        mean = _Place(self.way, self.middle, square.clamp_max(_MOST))
        s, speed, _ = _geodesic(w, u.new_full((), 0.5), mean)
        return (1 - self.blend) * (s - u), (1 - self.blend) * (pace * speed - 1)

    def _fields(self, t: Tensor, x: Tensor) -> _Fields:
        u, blend = self._share(t), self.blend
        w, pace = self._effort(u)
        ahead, hurry = self._lead(u, w, pace)
        at = self._place(s := torch.lerp(u, w, blend), x := x - ahead * self.way)
        for _ in range(self._newton):
            miss = torch.lerp(u, _geodesic(w, s, at)[0], blend) - s
            at = self._place(s := s + miss / (1 + 2 * blend * at.square * s * (1 - s)), x)

        root = 1 - w + w * at.a.exp()
        tilt = 2 * w * at.a.exp() / root - 1
        speed = 1 + tilt / self.firmness
        growth = pace * (2 * at.a.expm1() / root - (2 * w - 1) * self.square)
        growth = growth + at.square * (speed * tilt + (1 - tilt**2) / (2 * self.firmness))
        if self._newton:
            exact = [pace * each for each in _geodesic(w, s, at)[1:]]
            speed, growth = speed.lerp(exact[0], blend), growth.lerp(exact[1], blend)
        drift = speed * at.drift + hurry * (self.frame @ self.way)
        return _Fields(drift, growth[:, 0], s, x, (1 - blend) * tilt / self.firmness * at.drift)

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self._fields(t, x).drift @ self.steering.T

    def growth(self, t: Tensor, x: Tensor) -> Tensor:
        return self._fields(t, x).growth / self.problem.horizon + self.law.prior_at(t, x)

    # Whole paths.

    def _on_the_way(self, x: Tensor, y: Tensor, rng: torch.Generator) -> Tensor:
        """The prior's growth (n,) along one random path from each x to its y."""
        if isinstance(self.law.prior, float):
            return self.prior.expand(len(x))
        total, at = torch.zeros_like(x[:, 0]), self._place(x.new_zeros(()), x)
        for k in range(_NODES):
            u = (k + constant(sampling.uniform((len(x), 1), rng), x)) / _NODES
            w, pace = self._effort(u)
            point = x.lerp(y, torch.lerp(u, _geodesic(w, 0 * u, at)[0], self.blend))
            point += self._lead(u, w, pace)[0] * self.way
            point += (u * (1 - u)).sqrt() * self._noise(x, rng)
            total += self._prior(u[:, 0], point) / _NODES
        return total

    def jump(self, x: Tensor, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        y = self._draw_ends(x, rng)
        first, last = (self._place(x.new_tensor(s), z).a[:, 0] for s, z in enumerate((x, y)))
        return y, first + last + self._on_the_way(x, y, rng)

    def _joined(self) -> list[Samples]:
        """The ends as the bridge joins them."""
        ends = []
        for end, law in enumerate(self.problem.ends):
            if not isinstance(law, Samples):
                law = Samples(law.even_sample(_POINTS, sampling.generator(0)))
            s = law.points.new_tensor(end)
            folds = self._place(s, law.points).a[:, 0] + self._prior(s, law.points) / 2
            ends.append(Samples(law.points, law.weights * ((1 - 2 * end) * folds).exp()))
        return ends

    def score(self, t: Tensor, x: Tensor) -> Tensor:
        found = self._fields(t, x)
        return self._score(found.s, found.x) + found.slope @ self.frame


def is_rough(problem: Problem) -> bool:
    """Whether λ, from the real noise, is too small for the closed form to be near the optimum."""
    if problem.growth is None:
        return False
    mobility = problem.structure.kinetics().mobility
    epsilon = torch.linalg.solve(mobility, 2 * problem.diffusion).trace().item() / problem.dim
    return _FIRM * epsilon * problem.horizon**2 > 4 * problem.growth.R


def policy_for(problem: Problem, seed: int) -> BridgePolicy:
    return (GrowingBridge if problem.growth else BridgePolicy)(problem, seed)
