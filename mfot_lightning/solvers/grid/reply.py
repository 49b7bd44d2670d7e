"""What one agent saves by its best reply to the crowd that follows a control.

On each mesh, the Fokker-Planck equation gives the crowd, and the iteration gives the adjoint u of
an agent in it. With a target, u holds the toll that brings the replies there too. The saving is

    the integral of m (price |v - reply|^2 / 2 + the HJB residual),

whose error is of second order in those of u and m. A difference of two costs would be of first.
Under a top speed, the reply is the one without it, less the square of what that limit takes away.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import watch
from mfot_lightning.solvers.grid.flow import THIN, MeshFlow
from mfot_lightning.solvers.grid.iteration import Iteration
from mfot_lightning.solvers.grid.mesh import Mesh
from mfot_lightning.solvers.grid.refinement import Refinement

#: Crank-Nicolson steps within each step of the mesh. They share one factorisation.
_SUBSTEPS = 8
#: A saving is known well enough once it changes by under this share of itself from mesh to mesh.
_AGREEMENT = 0.25


def _speeds(policy: Policy, mesh: Mesh, moments: np.ndarray) -> np.ndarray:
    """dz/ds (faces, moments) across each face. None leads out of an exit."""
    costs, axes, found = mesh.costs, torch.from_numpy(mesh.axes), []
    x = costs.position(mesh.face_points)
    for s in moments:
        watch.tick()
        v = policy.control(x.new_tensor(s * costs.problem.horizon), x) / costs.gain
        found.append(v.gather(1, axes[:, None])[:, 0].nan_to_num(0, 0, 0).numpy())
    speeds = np.stack(found, 1)
    return np.where(speeds * mesh.outward[:, None] < 0, 0, speeds)


def _followed(start: MeshFlow, speeds: np.ndarray) -> np.ndarray:
    """The density, like `start.m`, of a crowd that has these speeds.

    Fluxes are central, but upwind where noise is too weak to keep m positive.
    """
    mesh, m = start.mesh, start.m[:, 0].astype(float)
    widths, volumes, found = mesh.depths.sum(1), sparse.diags_array(mesh.volumes), [m]
    mean = mesh.across(shares := mesh.depths / widths[:, None])
    for v, dt in zip(speeds.T, start.durations / _SUBSTEPS, strict=True):
        watch.tick()
        downwind = np.maximum(v * shares[:, 1], -v * shares[:, 0])
        added = (downwind - mesh.nu.min(1) / widths).clip(0)
        carried = mean * v[:, None] - mesh.difference * added[:, None]
        flux = carried * mesh.areas[:, None] - mesh.spreading
        half = splu((volumes - dt / 2 * mesh.difference.T @ flux).tocsc(), "MMD_AT_PLUS_A")
        for k in range(1, _SUBSTEPS + 1):
            m = 2 * half.solve(mesh.volumes * m) - m
            found += [m] * (2 * k == _SUBSTEPS)
    return np.stack([*found, m], 1).clip(0)


def _forgone(mesh: Mesh, speeds: np.ndarray) -> np.ndarray | float:
    """The part of speeds (faces, steps) that a top speed takes away."""
    if not mesh.costs.top:
        return 0.0
    whole = mesh.on_sides(speeds).mean(2)[mesh.pairs].mean(1)
    whole[np.arange(len(speeds)), mesh.axes] = speeds
    return speeds * (1 - mesh.costs.top / np.linalg.norm(whole, axis=1).clip(mesh.costs.top))


@dataclass
class Replies(Refinement):
    """`savings` has one for each mesh, in the units of `Costs`."""

    policy: Policy = field(kw_only=True)
    savings: list[float] = field(default_factory=list)

    def _begin(self, start: MeshFlow, moving: float | None) -> Iteration:
        self._speeds = _speeds(self.policy, start.mesh, start.moments[1:-1])
        self._crowd = _followed(start, self._speeds)
        # Where the mesh sees nobody, a cost such as log m would draw the reply without limit.
        self._felt = self._crowd.clip(THIN * start.usual_density)
        return Iteration(start, moving, among=self._felt)

    def _solve(self, mesh: Mesh) -> Iteration:
        iteration = super()._solve(mesh)
        reply, costs, widths = self.levels[-1].flow, self.costs, mesh.depths.sum(1, keepdims=True)
        mean = mesh.across(mesh.depths / widths)
        price = costs.own(costs.running, mean @ self._felt[:, 1:-1])[0]
        best = -mesh.slopes((reply.u[:, 1:] + reply.u[:, :-1]) / 2) / price
        best = np.where(best * mesh.outward[:, None] < 0, 0, best)
        masses = mesh.areas[:, None] * widths * (mean @ self._crowd[:, 1:-1]) * reply.durations
        squares = (self._speeds - best) ** 2 - _forgone(mesh, best) ** 2
        moving = np.vdot(masses, price * squares) / 2
        standing = mesh.volumes @ ((self._crowd - reply.m) * iteration.surplus()).sum(1)
        self.savings.append(float(moving + standing))
        return iteration

    @property
    def _may_cycle(self) -> bool:
        """A reply to a given crowd is a convex problem."""
        return False

    def saving(self, max_cells: int) -> tuple[float, float]:
        """In the user's units, with its error. It is extrapolated, but to no less than half."""
        for mesh in self._following(self._first(least_width=0)[1], max_cells):
            self._solve(mesh)
            before, last = self.savings[-2:]
            least = self.accuracy * self._scale
            if self.levels[2:] and (last < least or abs(last - before) < _AGREEMENT * last):
                break
        if not (self.levels[1:] and self.levels[-1].is_connected and self.levels[-1].is_settled):
            raise UnsupportedProblemError("the best reply has not settled")
        left = (last - before) / 3  # of an error of second order
        return self.costs.unit * max(last + left, last / 2, 0), self.costs.unit * abs(left)
