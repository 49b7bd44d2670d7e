"""The entropic estimate of W2 that training differentiates, through geomloss."""

import math

import torch
from geomloss import SamplesLoss
from torch import Tensor

from mfot_lightning.numerics.ranks import ALONE, Ranks


def squared_distance(
    x: Tensor, y: Tensor, alpha: float, block: int = 512, ranks: Ranks = ALONE
) -> Tensor:
    """The debiased Sinkhorn divergence for the cost |x - y|^2 and the regularisation `alpha`.

    x and y are (n, d). Above `block` points it is the mean over pairs of blocks, so the work is
    linear in n, and the ranks share the blocks. It tends to W2^2 as alpha falls, and can be
    slightly negative.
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
    x, y = (z[: len(z) // count * count].unflatten(0, (count, -1)) for z in (x, y))
    x, y = (z.tensor_split(ranks.size)[ranks.rank] for z in (x, y))
    weights = torch.full_like(x[..., 0], 1 / x.shape[1])
    with torch.set_grad_enabled(torch.is_grad_enabled()):  # geomloss leaves gradients switched on
        each = loss(weights, x, weights, y) if len(x) else x
        return 2 * ranks.sum(each.sum()) / count
