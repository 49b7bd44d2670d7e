"""The adjoint where there is no crowd.

The optimum leaves u open there, so an agent that fell behind would find no slope, and stay. It is
raised to the least cost of joining the crowd again, or of leaving: the Hamilton-Jacobi equation is
solved backwards in time, by implicit upwind steps, each of them by fast marching.
"""

import heapq
from dataclasses import replace

import numba
import numpy as np
from scipy import sparse

from mfot_lightning.solvers.grid.costs import TOLL, M
from mfot_lightning.solvers.grid.flow import THIN, MeshFlow

#: Those who would miss the target hurry to it at so many times the crowd's usual speed.
_HURRY = 10
#: On the way, a cell counts as empty under this share of the crowd's usual density at that time.
#: The mesh smears the crowd's edge about so far, and u there would let agents fall behind.
_EDGE = 0.03


@numba.njit(cache=True)
def _march(
    graph: tuple, u: np.ndarray, is_open: np.ndarray, rate: float, source: np.ndarray
) -> None:
    """In open cells, lower u until rate u + the weighted squares of its falls is the `source`."""
    starts, neighbours, weights = graph
    sums, is_done = np.zeros((len(u), 3)), np.zeros(len(u), np.bool_)
    heap = [(u[i], i) for i in range(len(u))]
    heapq.heapify(heap)
    while heap:
        value, j = heapq.heappop(heap)
        if is_done[j]:
            continue
        is_done[j] = True
        for side in range(starts[j], starts[j + 1]):
            i = int(neighbours[side])
            if is_open[i] and not is_done[i]:
                for power in range(3):
                    sums[i, power] += weights[side] * value**power
                a, b, c = sums[i, 0], sums[i, 1] - rate / 2, sums[i, 2] - source[i]
                u[i] = min(u[i], max((b + np.sqrt(max(b * b - a * c, 0.0))) / a, value))
                heapq.heappush(heap, (u[i], i))


def with_way_back(flow: MeshFlow, speed: float) -> MeshFlow:
    """The same flow, with u raised in the cells that are about empty."""
    mesh, costs, u = flow.mesh, flow.mesh.costs, flow.u.astype(float)
    thin, m = THIN * flow.usual_density, np.maximum(flow.m[:, 1:], flow.m[:, :-1])
    usual = mesh.volumes @ flow.m**2
    shares = np.r_[np.full(len(flow.durations), _EDGE), THIN]  # a target's own tails are real
    is_empty, mobility = m < shares * np.minimum(usual[1:], usual[:-1]), costs.mobility(thin) / thin
    weights = (mobility / 2 / mesh.depths.sum(1) ** 2).repeat(2)
    ends = mesh.neighbours.ravel(), mesh.neighbours[:, ::-1].ravel()
    links = sparse.csr_array((weights, ends), (len(u) + 1,) * 2)
    graph = links.indptr, links.indices.astype(np.int64), links.data
    V = mesh.potentials([*flow.moments[1:-1], None])
    alone = np.interp(thin, costs.running[:, M], costs.running[:, TOLL])

    def raise_to(k: int, staying: np.ndarray, rate: float, source: np.ndarray) -> None:
        found = np.r_[np.where(is_empty[:, k], staying, u[:, k]), 0]  # the last is the exits'
        _march(graph, found, np.r_[is_empty[:, k], False], rate, source)
        u[:, k] = np.maximum(u[:, k], np.where(np.isfinite(found), found, -np.inf)[:-1])

    if costs.problem.target is None:
        alone_at_end = V[:, -1] + np.interp(thin, costs.final[:, M], costs.final[:, TOLL])
        u[:, -1] = np.where(is_empty[:, -1], np.maximum(u[:, -1], alone_at_end), u[:, -1])
    else:
        hurry = (_HURRY * speed) ** 2 / (2 * mobility) + V[:, -2] - V[:, -2].min()
        raise_to(-1, np.full(len(u), np.inf), 0.0, hurry)
    for k, dt in reversed([*enumerate(flow.durations)]):
        staying = u[:, k + 1] + dt * (V[:, k] + alone)
        raise_to(k, staying, 1 / dt, staying / dt)
    return replace(flow, u=u)
