"""Turn users' numbers into float64 tensors, or say what is wrong with them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError

MAX_DIM = 4096
MAX_ROWS = 20_000_000
MAX_VALUES = 200_000_000


def size(rows: int, dim: int, name: str) -> None:
    """Refuse a table of points that is past the limits."""
    if dim > MAX_DIM:
        raise ProblemError(
            f"{name} has {dim:,} coordinates, and the limit is {MAX_DIM:,}. Put one point in each "
            "row, and reduce the dimension first, for example to principal components."
        )
    if rows > MAX_ROWS or rows * dim > MAX_VALUES:
        raise ProblemError(
            f"{name} has {rows:,} rows of {dim:,} numbers, and the limits are {MAX_ROWS:,} rows "
            f"and {MAX_VALUES:,} numbers. Use a random subset of the rows."
        )


def array(value: Any, name: str) -> Tensor:
    """A finite float64 copy on the CPU."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) > MAX_VALUES:
        raise ProblemError(
            f"{name} has shape {tuple(value.shape)}, and the limit is {MAX_VALUES:,} numbers."
        )
    try:
        if isinstance(value, Tensor):
            value = value.detach().cpu()
            value = (value if value.is_complex() else value.double()).numpy()
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        if value is None or np.iscomplexobj(value):
            raise TypeError
        result = torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise ProblemError(
            f"{name} must be a real number, or rows of them of equal length; got {value!r:.80}."
        ) from None
    if result.numel() == 0:
        raise ProblemError(f"{name} is empty; give at least one number.")
    if not torch.stack(result.aminmax()).isfinite().all():  # which copies nothing
        where = (~result.isfinite()).nonzero()[0].tolist()
        place = f" at index {where}" if where else ""
        raise ProblemError(f"{name} holds NaN or infinity{place}; give finite numbers.")
    return result


def number(value: Any, name: str, low: float | None = None, strict: bool = False) -> float:
    """One finite number, at least `low` (above it, if strict)."""
    result = array(value, name)
    if result.numel() != 1:
        raise ProblemError(f"{name} must be one number; got shape {tuple(result.shape)}.")
    if low is not None and (result.item() <= low if strict else result.item() < low):
        bound = "greater than" if strict else "at least"
        raise ProblemError(f"{name} must be {bound} {low:g}; got {result.item():g}.")
    return result.item()


def count(value: Any, name: str, low: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < low:
        raise ProblemError(f"{name} must be a whole number, at least {low}; got {value!r}.")
    return int(value)


def choice(value: str, name: str, options: Any) -> str:
    if value not in tuple(options):
        raise ProblemError(f"{name} must be one of {', '.join(options)}; got {value!r}.")
    return value


def vector(value: Any, name: str) -> Tensor:
    result = torch.atleast_1d(array(value, name))
    if result.ndim != 1:
        raise ProblemError(f"{name} must be a flat list; got shape {tuple(result.shape)}.")
    return result


def column(value: Any, name: str) -> Tensor:
    """A number for each row (n,), which may be given as (n, 1)."""
    result = array(value, name)
    return vector(result[:, 0] if result.shape[1:] == (1,) else result, name)


def point(value: Any, name: str) -> Tensor:
    """A position (d,)."""
    result = vector(value, name)
    size(1, len(result), name)
    return result


def corners(low: Any, high: Any, owner: str, dim: int | None = None) -> tuple[Tensor, Tensor]:
    """The opposite corners (d,) of a box."""
    low, high = point(low, f"{owner} low"), point(high, f"{owner} high")
    if low.shape != high.shape or dim not in (None, len(low)) or (low >= high).any():
        length = "equal length" if dim is None else f"length {dim}"
        raise ProblemError(
            f"{owner} needs low and high of {length}, with low < high in each coordinate; "
            f"got {low.tolist()} and {high.tolist()}."
        )
    return low, high


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ProblemError(f"{name} must be true or false; got {value!r:.80}.")
    return bool(value)


def probabilities(value: Any, name: str) -> Tensor:
    """Non-negative weights, scaled to sum to one."""
    weights = column(value, name)
    if (weights < 0).any() or not weights.any():
        raise ProblemError(f"{name} must be zero or positive, and not all zero.")
    weights = weights / weights.max()
    return weights / weights.sum()


def matrix(value: Any, name: str) -> Tensor:
    """A multiple of the identity (kept 0-d), a diagonal, or a full matrix."""
    result = array(value, name)
    if result.ndim > 2:
        raise ProblemError(
            f"{name} must be a number, a diagonal or a matrix; got shape {tuple(result.shape)}."
        )
    size(1, max(result.shape, default=1), name)
    return result.diag() if result.ndim == 1 else result


def symmetric(value: Any, name: str, definite: bool = False) -> Tensor:
    """A symmetric `matrix`, positive definite if asked."""
    result = matrix(value, name)
    full = torch.atleast_2d(result)
    if full.shape[0] != full.shape[1]:
        raise ProblemError(f"{name} must be square; got shape {tuple(full.shape)}.")
    if (full - full.T).abs().max() > 1e-6 * full.abs().max():
        raise ProblemError(f"{name} must be symmetric; check its off-diagonal entries.")
    if definite and torch.linalg.cholesky_ex(full).info != 0:
        raise ProblemError(
            f"{name} must be positive definite, but its smallest eigenvalue is "
            f"{torch.linalg.eigvalsh(full)[0]:.3g}; make the diagonal larger."
        )
    return result if result.ndim == 0 else (result + result.T) / 2


def fits(value: Tensor, name: str, rows: int, columns: int | None, space: str = "state") -> None:
    """Refuse a matrix of the wrong size; `columns=None` allows any number of columns."""
    if value.ndim and (value.shape[0] != rows or columns not in (None, value.shape[1])):
        raise ProblemError(
            f"{name} has shape {tuple(value.shape)}, but the {space} has dimension {rows}; "
            f"give a number or a matrix of shape ({rows}, {columns or 'any'})."
        )


def returned(value: Any, name: str, shape: tuple[int, ...], given: Tensor) -> Tensor:
    """Check the type and shape of what a user's function returned for the input `given`."""
    if not isinstance(value, Tensor) or value.shape != shape:
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ProblemError(
            f"{name} must return a torch tensor of shape {tuple(shape)} for points of shape "
            f"{tuple(given.shape)}, but returned {got}. Index coordinates as x[..., i] and sum "
            "over them with .sum(-1)."
        )
    return value
