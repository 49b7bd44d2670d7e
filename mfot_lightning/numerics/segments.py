"""Edges in the plane: which is nearest to a point, and where a straight step first meets one."""

import numba
import numpy as np

#: So many consecutive edges share a bounding box. Those of one outline lie close together.
_BLOCK = 16


@numba.njit(cache=True)
def _first_hits(
    x: np.ndarray, y: np.ndarray, edges: np.ndarray, boxes: np.ndarray, gap: float, behind: float
) -> tuple[np.ndarray, np.ndarray]:
    shares, normals = np.full(len(x), np.inf), np.zeros((len(x), 2))
    for i in range(len(x)):
        x0, x1, y0, y1 = x[i, 0], x[i, 1], y[i, 0], y[i, 1]
        for block in range(len(boxes)):
            if max(x0, y0) < boxes[block, 0] or max(x1, y1) < boxes[block, 1]:
                continue
            if min(x0, y0) > boxes[block, 2] or min(x1, y1) > boxes[block, 3]:
                continue
            for e in range(block * _BLOCK, min((block + 1) * _BLOCK, len(edges))):
                a0, a1, u0, u1 = edges[e, 0], edges[e, 1], edges[e, 2], edges[e, 3]
                before, after = u0 * (x1 - a1) - u1 * (x0 - a0), u0 * (y1 - a1) - u1 * (y0 - a0)
                if before > -behind and after < min(before, gap):
                    share = max(before - gap, 0.0) / (before - after)
                    along = u0 * (x0 + share * (y0 - x0) - a0) + u1 * (x1 + share * (y1 - x1) - a1)
                    if share < shares[i] and -2 * gap <= along <= edges[e, 4] + 2 * gap:
                        shares[i], normals[i, 0], normals[i, 1] = share, -u1, u0
    return shares, normals


@numba.njit(cache=True)
def _nearest(x: np.ndarray, edges: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    found, squares = np.zeros(len(x), np.int64), np.empty(len(boxes))
    for i in range(len(x)):
        x0, x1, least = x[i, 0], x[i, 1], np.inf
        for k in range(len(boxes)):
            d0 = max(boxes[k, 0] - x0, x0 - boxes[k, 2], 0.0)
            d1 = max(boxes[k, 1] - x1, x1 - boxes[k, 3], 0.0)
            squares[k] = d0 * d0 + d1 * d1
        for _ in range(len(boxes)):
            block = int(squares.argmin())
            if not squares[block] < least:
                break
            squares[block] = np.inf
            for e in range(block * _BLOCK, min((block + 1) * _BLOCK, len(edges))):
                d0, d1, u0, u1 = x0 - edges[e, 0], x1 - edges[e, 1], edges[e, 2], edges[e, 3]
                along = min(max(d0 * u0 + d1 * u1, 0.0), edges[e, 4])
                square = (d0 - along * u0) ** 2 + (d1 - along * u1) ** 2
                if square < least:
                    least, found[i] = square, e
    return found


class Edges:
    """Directed edges, which stop a step that comes from their left.

    Args:
        starts, ends: (edges, 2).
        gap: a step is stopped this far short of an edge.
        behind: a step that rounding has begun up to this far behind an edge is stopped too.
    """

    def __init__(
        self, starts: np.ndarray, ends: np.ndarray, gap: float = 0.0, behind: float = 0.0
    ) -> None:
        lengths = np.linalg.norm(ends - starts, axis=1, keepdims=True)
        self.table = np.hstack([starts, (ends - starts) / lengths, lengths])
        first, self.gap, self.behind = np.arange(0, len(starts), _BLOCK), gap, behind
        low = np.minimum.reduceat(np.minimum(starts, ends), first)
        high = np.maximum.reduceat(np.maximum(starts, ends), first)
        self.boxes = np.hstack([low - behind, high + behind])

    def first_hit(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far (n,) along each step from x to y, or infinity; and the edge's normal (n, 2)."""
        x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
        return _first_hits(x, y, self.table, self.boxes, self.gap, self.behind)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The number (n,) of each point's nearest edge."""
        return _nearest(np.ascontiguousarray(x), self.table, self.boxes)
