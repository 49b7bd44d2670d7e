"""Whether the final population is the target, beyond what sampling explains."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfot_lightning.evaluation.metrics import DensityError, wasserstein
from mfot_lightning.numerics import kde, sampling
from mfot_lightning.numerics.linalg import identity, mean_and_covariance
from mfot_lightning.problem import Distribution, Samples

#: A miss under this share of the target's deviation is accepted, on top of sampling error.
TOLERANCE = 0.08
_ENOUGH_TO_SPLIT = 50


@dataclass(frozen=True)
class Arrival:
    """`miss` says how the target was missed, or is None."""

    w2: float
    w2_floor: float
    miss: str | None


def _two_samples(target: Distribution, n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """An independent and an even sample. Those of a data set share no point."""
    if isinstance(target, Samples) and (target.weights > 0).sum() >= _ENOUGH_TO_SPLIT:
        used = (target.weights > 0).nonzero()[:, 0]
        halves = used[sampling.uniform((len(used),), rng).argsort()].chunk(2)
        weights = [target.weights[half] for half in halves]
        chosen = [torch.multinomial(w, n, True, generator=rng) for w in weights]
        return target.points[halves[0][chosen[0]]], target.points[halves[1][chosen[1]]]
    return target.sample(n, rng).double(), target.even_sample(n, rng)


def _worst_direction(x: Tensor, y: Tensor, least: float, rng: torch.Generator) -> float:
    """The largest W2 along a line, over the target's deviation on it. It works in any dimension."""
    (mean_x, cov_x), (mean_y, cov_y) = mean_and_covariance(x), mean_and_covariance(y)
    unit = cov_y.diagonal().sqrt().clamp_min(least)
    change = torch.linalg.eigh((cov_x - cov_y) / unit / unit[:, None]).eigenvectors
    others = [change[:, :1], change[:, -1:], ((mean_x - mean_y) / unit)[:, None]]
    lines = torch.cat([identity(len(unit), x), *others, sampling.normal((len(unit), 16), rng)], 1)
    lines = lines / lines.norm(dim=0).clamp_min(1e-300)
    a, b = (((z - mean_y) / unit @ lines).sort(0).values for z in (x, y))
    return ((a - b).square().mean(0).sqrt() / b.std(0).clamp_min(0.3)).max().item()


def _likelihood_gap(target: Distribution, x: Tensor, y: Tensor) -> float:
    """How much less or more typical of the target x is than y: this sees inside separate modes."""
    own = target.log_density(y)
    lowest = own.quantile(0.01) - 2
    return (target.log_density(x).clamp_min(lowest) - own.clamp_min(lowest)).mean().abs().item()


def arrival(target: Distribution, final: Tensor, length: float, seed: int) -> Arrival:
    """Compare the final positions with the target. `length` stands in for a spread of zero."""
    rng, (n, d) = sampling.generator(seed, -3), final.shape
    wanted = target.even_sample(n, rng)[sampling.uniform((n,), rng).argsort()]
    pairs = [_two_samples(target, n, rng) for _ in range(8)]
    floors = final.new_tensor([wasserstein(*pair) for pair in pairs[: 8 if d == 1 else 2]])
    w2, floor = wasserstein(final, wanted), floors.square().mean().sqrt().item()
    spread = wanted.var(0).sum().sqrt().item()
    spread = spread if spread > 1e-9 * length else length
    least = spread / d**0.5 / 1000 if wanted.var(0).min() > 1e-18 * length**2 else spread / d**0.5
    line = _worst_direction(final, wanted, least, rng)
    line_floor = final.new_tensor([_worst_direction(*p, least, rng) for p in pairs]).mean().item()
    miss = None
    if w2 > 1.25 * floors.max().item() + TOLERANCE * spread:
        miss = f"W2 is {w2:.3g}, where sampling explains {floor:.3g}"
    elif line > 1.25 * line_floor + TOLERANCE:
        miss = f"along one direction it is off by {line:.0%} of the target's deviation"
    elif target.has_density and (gap := _likelihood_gap(target, final, wanted)) > 0.2 + 0.1 * d:
        miss = f"its mean log-likelihood under the target is off by {gap:.2g}"
    elif (mixture := target.components()) and (shares := mode_shares(target, final)):
        weights, got = mixture[0], final.new_tensor(shares)
        excess = (got - weights).abs() - 3 * (weights * (1 - weights) / n).sqrt() - 0.03 * weights
        if excess[k := excess.argmax()] > 0:
            miss = f"a mode of weight {weights[k]:.3g} holds {got[k]:.3g} of the agents"
    return Arrival(w2, floor, miss)


def density_error(target: Distribution, final: Tensor, seed: int) -> float:
    """The squared L2 distance from a kernel estimate of the final density to the target's."""
    quarter = len(final) // 4
    x = torch.cat([final[:quarter], target.even_sample(quarter, sampling.generator(seed, -4))])
    m, wanted = kde.log_density_at(final[quarter:], x).exp(), target.log_density(x).exp()
    metric = DensityError(sync_on_compute=False)
    metric.update(m, wanted, ((m + wanted) / 2).clamp_min(1e-300))
    return metric.compute().item()


def mode_shares(target: Distribution, final: Tensor) -> list[float] | None:
    """The share of agents that end in each component, if the target is a mixture."""
    mixture = target.components()
    if mixture is None or len(mixture[0]) == 1:
        return None
    weights, means, covs = mixture
    each = torch.distributions.MultivariateNormal(means, covs).log_prob(final[:, None])
    return (each + weights.log()).softmax(1).mean(0).tolist()
