"""Optimal transport between points: exact, through POT, and the entropic estimate that trains."""

import math

import ot
import torch
from geomloss import SamplesLoss
from torch import Tensor

from mfot_lightning.numerics.ranks import ALONE, Ranks


def plan(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, power: int = 2
) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs (i, j) that the optimal plan for the cost |x - y|^power joins, and their masses.

    x (n, d) and y (k, d) have the weights a and b, or equal ones. It sorts in one dimension, and
    uses the network simplex in more.
    """
    a, b = (z.new_full(z.shape[:1], 1 / len(z)) if w is None else w for z, w in ((x, a), (y, b)))
    x, y = (x - x.mean(0), y - y.mean(0)) if power == 2 else (x - y[0], y - y[0])  # the same plan
    if x.shape[1] == 1:
        found = ot.emd_1d(*(z.flatten().numpy() for z in (x, y, a, b)), dense=False)
        i, j, masses = (torch.from_numpy(z) for z in (found.row, found.col, found.data))
    else:
        costs = torch.cdist(x, y) ** power
        costs /= costs.median().item() or costs.max().item() or 1.0  # the simplex has no scale
        dense = torch.from_numpy(ot.emd(a.numpy(), b.numpy(), costs.numpy(), numItermax=10**8))
        i, j = dense.nonzero().unbind(1)
        masses = dense[i, j]
    used = masses > 1e-14  # rounding leaves crumbs on pairs that cross the others
    return i[used].long(), j[used].long(), masses[used]


def matching(x: Tensor, y: Tensor) -> Tensor:
    """For as many points at both ends, the index (n,) of each one's partner in y."""
    i, j, masses = plan(x, y)
    whole = masses > 0.5 / len(x)
    return j[whole][i[whole].argsort()]


def distance(
    x: Tensor, y: Tensor, a: Tensor | None = None, b: Tensor | None = None, power: int = 2
) -> float:
    """The Wasserstein distance of this power; NaN if a point is not finite."""
    centre = y.mean(0)
    unit = max((z - centre).abs().max().item() for z in (x, y)) or 1.0
    x, y = (x - centre) / unit, (y - centre) / unit
    if not (x.sum() + y.sum()).isfinite():
        return math.nan
    i, j, masses = plan(x, y, a, b, power)
    return unit * ((x[i] - y[j]).norm(dim=1) ** power @ masses).item() ** (1 / power)


def energy_distance(x: Tensor, y: Tensor, a: Tensor, b: Tensor) -> float:
    """E|x - y| - E|x - x'| / 2 - E|y - y'| / 2, without bias, for points with the weights a and b.

    Unlike a Wasserstein distance between samples, it is least on average where their laws agree.
    """
    within = (w @ torch.cdist(z, z) @ w / (1 - w @ w).clamp_min(1e-12) for z, w in ((x, a), (y, b)))
    return (a @ torch.cdist(x, y) @ b - sum(within) / 2).item()


def sinkhorn_divergence(
    x: Tensor,
    y: Tensor,
    alpha: float,
    block: int = 512,
    ranks: Ranks = ALONE,
    masses: Tensor | None = None,
) -> Tensor:
    """The debiased Sinkhorn divergence for the cost |x - y|^2 and the regularisation `alpha`.

    x and y are (n, d). Above `block` points it is the mean over pairs of blocks, so the work is
    linear in n, and the ranks share the blocks. It tends to W2^2 as alpha falls, and can be
    slightly negative. The `masses` (n,) of x are scaled to add up to 1 in each block.
    """
    centre = y.mean(0)
    x, y = x - centre, y - centre
    radius = torch.cat([x, y]).detach().norm(dim=1).max().item()
    if not math.isfinite(radius):
        return x.sum() * math.nan
    blur = math.sqrt(alpha / 2)
    loss = SamplesLoss(
        blur=blur, scaling=0.5, diameter=max(2 * radius, 2 * blur), backend="tensorized"
    )
    count = math.ceil(len(x) / block)
    a = torch.ones_like(x[:, 0]) if masses is None else masses.to(x)
    x, y, a = (z[: len(z) // count * count].unflatten(0, (count, -1)) for z in (x, y, a))
    x, y, a = (z.tensor_split(ranks.size)[ranks.rank] for z in (x, y, a))
    a, b = a / a.sum(1, keepdim=True), torch.full_like(a, 1 / x.shape[1])
    with torch.set_grad_enabled(torch.is_grad_enabled()):  # geomloss leaves gradients switched on
        each = loss(a, x, b, y) if len(x) else x
        return 2 * ranks.sum(each.sum()) / count
