"""Coordinates in which a problem is a standard bridge, or as near to one as can be fitted."""

import torch
from torch import Tensor

#: With less noise than this share of a column's variance, the cells of a bridge are too hard to
#: fit. It is then fitted as if it had that much, which errs by about as much.
_FAINTEST = 2e-3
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
    widest = max(variances.max().item(), _FAINTEST * noise.diagonal().max().item()) or 1.0
    variances = variances.where(variances > 1e-30 * widest, widest)

    own = _FAINTEST * variances
    narrowest = (variances / torch.maximum(own, noise.diagonal())).min().item()
    common = max(own.min().item(), widest / max(_RATIO**2 * narrowest, 1 / _FAINTEST))
    least = own.clamp_max(common).sqrt()
    shares, axes = torch.linalg.eigh(noise / least / least[:, None])
    return axes * shares.clamp_min(1).rsqrt() @ axes.T / least @ unroot, min(shares[-1].item(), 1.0)
