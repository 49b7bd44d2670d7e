"""With growth, an agent stands for all its descendants, and carries their mass along its path."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from mfot_lightning.networks.policy import Policy
from mfot_lightning.problem import Problem


def carried(
    problem: Problem, policy: Policy, times: Tensor, states: Iterable[tuple[Tensor, Tensor]]
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Each state's positions and controls, with the growth rates (n,) and the masses (n,)."""
    steps = times.diff(prepend=times[:1])
    for k, (t, dt, (x, v)) in enumerate(zip(times, steps, states, strict=True)):
        g = policy.growth(t, x) if problem.growth else torch.zeros_like(x[:, 0])
        if k == 0:
            before, folds = g, 0 * g
        folds, before = folds + dt * (before + g) / 2, g
        yield x, v, g, folds.exp()


def resampled(x: Tensor, masses: Tensor | None) -> Tensor:
    """As many of the agents (n, d), of equal mass. Like masses are rounded together."""
    if masses is None or not (masses.isfinite().all() and masses.any()):
        return x
    order = masses.argsort(stable=True)
    total = masses[order].cumsum(0)
    levels = (torch.arange(len(x), device=x.device) + 0.5) * total[-1] / len(x)
    return x[order[torch.searchsorted(total[:-1], levels)].sort().values]


def worth(masses: Tensor) -> float:
    """What these agents are worth as a sample, as a share of as many of equal mass."""
    return (masses.mean().square() / masses.square().mean()).nan_to_num(0).item()
