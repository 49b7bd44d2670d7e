"""Coordinates that move and stretch with a crowd."""

import torch
from torch import Tensor, nn

from mfot_lightning.networks.bodies import FULL_MATRIX_LIMIT
from mfot_lightning.networks.layers import chebyshev
from mfot_lightning.numerics.linalg import identity

#: Terms in time of the frame, and the spans of time in which a flow's covariance is taken.
_TERMS, _SPANS = 8, 32
#: Added to each variance, in units of the crowd's typical one: an end may be flat.
_RIDGE = 1e-2


def stretched(s: Tensor) -> Tensor:
    """A clock from 0 to 1 that runs faster near both ends, where a crowd spreads and gathers."""
    return (s + torch.acos((1 - 2 * s).clamp(-1, 1)) / torch.pi) / 2


class Frame(nn.Module):
    """z = (y − mean(s)) whitening(s) has mean 0 and covariance I over the flow that it was fit to.

    s is the share of the horizon that has gone. Both parts are polynomials in `stretched(s)`.
    """

    mean: Tensor
    whitening: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        zeros = torch.zeros((_TERMS, dim), dtype=torch.float64, device="cpu")
        self.register_buffer("mean", zeros)
        self.register_buffer("whitening", zeros.diag_embed())
        self.whitening[0] = identity(dim, zeros)

    @torch.no_grad()
    def fit(self, s: Tensor, y: Tensor) -> None:
        """To points y (n, d) of a flow, at the shares s (n,)."""
        basis, eye = chebyshev(stretched(s), _TERMS), identity(y.shape[1], y)
        mean = torch.linalg.pinv(basis) @ y
        y, spans = y - basis @ mean, s.argsort().chunk(_SPANS)
        covs = torch.stack([y[rows].T @ y[rows] / len(rows) for rows in spans])
        covs = covs if len(eye) <= FULL_MATRIX_LIMIT else covs * eye
        variances, axes = torch.linalg.eigh(covs + _RIDGE * eye)
        each = axes * variances.rsqrt()[:, None] @ axes.mT
        at_spans = torch.stack([basis[rows].mean(0) for rows in spans])
        self.mean.copy_(mean)
        self.whitening.copy_(torch.einsum("js,sdk->jdk", torch.linalg.pinv(at_spans), each))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (..., d) and the whitening (..., d, d), which is symmetric."""
        basis = chebyshev(stretched(s), _TERMS)
        return basis @ self.mean, torch.einsum("...j,jdk->...dk", basis, self.whitening)
