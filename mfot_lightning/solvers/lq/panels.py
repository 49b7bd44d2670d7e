"""Piecewise polynomials on [0, 1], known by their values at each panel's Gauss-Lobatto nodes."""

import numpy as np
from numpy.polynomial import legendre

ORDER = 12

_LAST = legendre.Legendre.basis(ORDER - 1)
_NODES = np.concatenate([[-1.0], _LAST.deriv().roots(), [1.0]])
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))

#: The nodes' places in a panel of unit width.
PLACES = (_NODES + 1) / 2
#: Row i integrates over such a panel from its start to node i; the last row is the quadrature.
INTEGRAL = legendre.legvander(_NODES, ORDER) @ legendre.legint(_TO_LEGENDRE, lbnd=-1) / 2


def weights(edges: np.ndarray) -> np.ndarray:
    """Quadrature weights (panels, ORDER)."""
    return np.diff(edges)[:, None] * INTEGRAL[-1]


def split(edges: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Halve the chosen panels."""
    return np.union1d(edges, ((edges[1:] + edges[:-1]) / 2)[chosen])


def roughness(values: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The two highest Legendre coefficients of values (panels, ORDER, ...), relative to them."""
    flat = values.reshape(len(values), ORDER, -1)
    size = np.abs(flat).max((1, 2)) + floor + 1e-300
    return np.abs(_TO_LEGENDRE[-2:] @ flat).max((1, 2)) / size


def powers(values: np.ndarray) -> np.ndarray:
    """Coefficients of 1, s, s^2, ..., where s runs from -1 to 1 across each panel."""
    return (_TO_POWERS @ values.reshape(len(values), ORDER, -1)).reshape(values.shape)
