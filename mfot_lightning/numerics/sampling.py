"""Seeded quasi-random points. They are made on the CPU, so a seed means the same on any device."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

SOBOL_COLUMNS = 128
_BITS = 30


def generator(*keys: int) -> torch.Generator:
    """A generator that depends on all the keys, such as (seed, iteration)."""
    state = np.random.SeedSequence([key % 2**64 for key in keys]).generate_state(1, np.uint64)
    return torch.Generator("cpu").manual_seed(int(state[0]))


def uniform(shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=rng, dtype=torch.float64, device="cpu")


def normal(shape: tuple[int, ...], rng: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=rng, dtype=torch.float64, device="cpu")


@lru_cache(maxsize=8)
def _sobol_digits(n: int, columns: int) -> np.ndarray:
    points = qmc.Sobol(columns, bits=_BITS, seed=0).random_base2(math.ceil(math.log2(n)))
    return (points[:n] * 2**_BITS).astype(np.int64)


def sobol(n: int, columns: int, rng: torch.Generator) -> Tensor:
    """Sobol points in the open unit cube under a random digital shift, so each is uniform.

    Columns past `SOBOL_COLUMNS` are independent: stratifying them gains nothing.
    """
    leading = min(columns, SOBOL_COLUMNS)
    shift = (uniform((leading,), rng) * 2**_BITS).long()
    points = ((torch.from_numpy(_sobol_digits(n, leading)) ^ shift).double() + 0.5) / 2**_BITS
    return torch.cat([points, uniform((n, columns - leading), rng).clamp_min(2.0**-53)], 1)


def matched_normal(n: int, columns: int, rng: torch.Generator, even: int = SOBOL_COLUMNS) -> Tensor:
    """Quasi-random normal points whose leading n/3 columns have exact mean and covariance.

    Linear dynamics then carry a sample's mean and covariance with no sampling error. Only the
    first `even` columns are stratified.
    """
    if columns == 0:
        return normal((n, 0), rng)
    leading = min(columns, even)
    z = torch.cat(
        [torch.special.ndtri(sobol(n, leading, rng)), normal((n, columns - leading), rng)], 1
    )
    matched = min(columns, n // 3)
    if n >= 16:
        z = z - z.mean(0)
        head = z[:, :matched]
        factor = torch.linalg.cholesky(head.T @ head / n)
        z[:, :matched] = torch.linalg.solve_triangular(factor.T, head, upper=True, left=False)
    return z


def spread_over_time(z: Tensor, steps: int) -> Tensor:
    """Turn normals (n, steps * w) into independent normals (steps, n, w) by a cosine transform.

    The leading columns of `z`, which are the best stratified, set the coarse shape of each path.
    """
    k = torch.arange(steps, dtype=z.dtype, device=z.device)
    basis = torch.cos(math.pi * (k[:, None] + 0.5) * k / steps) * math.sqrt(2 / steps)
    basis[:, 0] = steps**-0.5
    return torch.einsum("kj,njw->knw", basis, z.reshape(len(z), steps, z.shape[1] // steps))
