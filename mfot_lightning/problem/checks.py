"""Turn users' numbers into float64 tensors, or say what is wrong with them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning.errors import ProblemError


def array(value: Any, name: str) -> Tensor:
    """A finite float64 copy on the CPU."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value if value.is_complex() else value.double()).numpy()
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        result = torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise ProblemError(
            f"{name} must be a real number, or rows of them of equal length; got {value!r:.80}."
        ) from None
    if result.numel() == 0:
        raise ProblemError(f"{name} is empty; give at least one number.")
    if not result.isfinite().all():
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


def probabilities(value: Any, name: str) -> Tensor:
    """Non-negative weights, scaled to sum to one."""
    weights = vector(value, name)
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
