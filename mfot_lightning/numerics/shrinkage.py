"""A covariance from few points for its dimension, with the spread that chance adds taken out."""

import torch
from torch import Tensor

#: The power of the smoothing's width, as Ledoit and Wolf choose it.
_WIDTH_POWER = 0.35
#: An eigenvalue under this share of the largest is rounding error.
_FLAT = 1e-12


def shrunk(cov: Tensor, count: float) -> Tensor:
    """The estimate (d, d) from a sample covariance with `count` degrees of freedom.

    The eigenvalues of the correlations are moved by the quadratic-inverse rule of Ledoit and Wolf,
    "Quadratic shrinkage for large covariance matrices". Those that chance explains come together,
    and one that stands out stays. The variances are kept, so units do not matter.
    """
    d, scale = len(cov), cov.diagonal().sqrt()
    if d == 1 or count == torch.inf:
        return cov
    values, axes = torch.linalg.eigh(cov / scale / scale[:, None])
    ratio, unseen = d / count, max(0, d - int(count))
    inverse = 1 / values[unseen:].clamp_min(_FLAT * values[-1])
    width = (min(ratio, 1 / ratio) ** 2 / d) ** _WIDTH_POWER
    # A smoothed Stieltjes transform of the inverse eigenvalues, at each of them.
    transform = (inverse / torch.complex(inverse - inverse[:, None], -width * inverse)).mean(1)
    if unseen:
        rest = 1 / ((ratio - 1) * inverse.mean())
        values = torch.cat([rest.expand(unseen), 1 / (inverse * transform.abs().square())])
    else:
        values = 1 / (inverse * (1 - ratio + ratio * transform).abs().square())
    correlations = axes * values @ axes.T
    scale = scale / correlations.diagonal().sqrt()
    return correlations * scale * scale[:, None]
