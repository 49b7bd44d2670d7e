"""Cut a cloud of points into cells, by k-means."""

import torch
from torch import Tensor

#: More iterations would polish cells that only have to be roughly right.
_LLOYD = 6
#: In a distance, no column counts as narrower than the widest over this.
_MOST_RATIO = 4


def robust_units(deviations: Tensor) -> Tensor:
    """A unit (d,) for each column, in which wide ones lead and a narrow one is still seen."""
    widest = deviations.max()
    return (
        (_MOST_RATIO * deviations).clamp_max(widest).where(deviations > 0, widest + (widest == 0))
    )


def centres(x: Tensor, k: int, rng: torch.Generator) -> Tensor:
    """k-means centres (k, d), from the greedy k-means++ start."""
    chosen, far = [x[0]], (x - x[0]).square().sum(-1)
    for _ in range(k - 1):
        tried = x[torch.multinomial(far + 1e-300, 3, True, generator=rng)]
        options = torch.minimum(torch.cdist(tried, x).square(), far)
        best = options.sum(1).argmin()
        chosen, far = [*chosen, tried[best]], options[best]
    means = torch.stack(chosen)
    for _ in range(_LLOYD):
        cell = torch.cdist(x, means).argmin(1)
        counts = cell.bincount(minlength=k)[:, None]
        sums = torch.zeros_like(means).index_add(0, cell, x)
        means = torch.where(counts > 0, sums / counts.clamp_min(1), means)
    return means


def distinct(x: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of x (n, d) and their counts. It is quick where all differ, as is usual."""
    if len(x[:, 0].unique()) == len(x):
        return x, torch.ones_like(x[:, 0], dtype=torch.long)
    return x.unique(dim=0, return_counts=True)
