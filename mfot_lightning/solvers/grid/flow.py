"""A density and an adjoint on a mesh."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from mfot_lightning.numerics import sampling
from mfot_lightning.simulation import paths
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers.grid.mesh import Mesh

#: This share of the crowd's time is spent in cells that it crosses faster than `crossings` says.
_FASTEST = 0.02
#: That count is a multiple of this, so that the report can look at the crowd at as many even steps.
_ROUND = 64
#: A crowd may stand still, so its usual speed is taken as at least this.
_SLOWEST = 0.1
#: So many agents show a crowd on the coarsest mesh, several to a cell.
_AGENTS = 2048
#: Under this share of the usual density, a cell is about empty.
THIN = 3e-3


def _interpolation(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(wanted, given, row) for row in np.eye(len(given))])


def _moments(times: np.ndarray) -> np.ndarray:
    return np.r_[0, (times[1:] + times[:-1]) / 2, 1]


@dataclass(frozen=True)
class MeshFlow:
    """u (cells, steps + 1) at the `times`; and m (cells, steps + 2) at both ends and in between."""

    mesh: Mesh
    times: np.ndarray
    u: np.ndarray
    m: np.ndarray

    @classmethod
    def at_rest(cls, mesh: Mesh, times: np.ndarray, m: np.ndarray) -> "MeshFlow":
        """A crowd that keeps the density m (cells,)."""
        return cls(
            mesh, times, np.zeros((len(mesh), len(times))), np.tile(m, (len(times) + 1, 1)).T
        )

    @classmethod
    def like(cls, mesh: Mesh, times: np.ndarray, earlier: ControlledProcess) -> "MeshFlow":
        """The crowd that follows a nearby problem's solution, at the same shares of the horizon."""
        wanted = torch.from_numpy(_moments(times) * earlier.problem.horizon)
        agents = paths.sample(
            earlier, _AGENTS, paths.integration_grid(earlier), wanted, sampling.generator(0)
        )
        is_inside, counts = earlier.problem.inside(agents.positions), []
        for k, z in enumerate(mesh.costs.in_units(agents.positions)):
            masses = None if is_inside is None else is_inside[k].numpy()
            counts.append(np.bincount(mesh.locate(z.T), masses, len(mesh)))
        m = np.stack(counts, 1) / (_AGENTS * mesh.volumes[:, None])
        return cls(mesh, times, np.zeros((len(mesh), len(times))), m)

    @property
    def moments(self) -> np.ndarray:
        """The times of m."""
        return _moments(self.times)

    @property
    def durations(self) -> np.ndarray:
        return np.diff(self.times)

    @property
    def usual_density(self) -> float:
        """The density round an agent, on average over the agents and the time."""
        return float(np.vdot(self._masses, self.m[:, 1:-1]))

    def usual_speed(self, moving: float) -> float:
        """That of a crowd which pays so much for moving."""
        usual = self.usual_density
        return math.sqrt(max(2 * moving * self.mesh.costs.mobility(usual) / usual, _SLOWEST**2))

    @property
    def _masses(self) -> np.ndarray:
        """(cells, steps). They add up to 1."""
        return self.mesh.volumes[:, None] * self.m[:, 1:-1] * self.durations

    @property
    def usual_width(self) -> float:
        """The longest side of an agent's cell, on average, in the user's units."""
        sides = (self.mesh.high - self.mesh.low) * self.mesh.costs.length.numpy()
        return float(sides.max(1) @ self._masses.sum(1))

    def at_rim(self, sides: np.ndarray) -> float:
        """The largest share of the crowd that is ever in the cells on these sides (2, d)."""
        mesh, box = self.mesh, np.array([lines[[0, -1]] for lines in self.mesh.lines]).T
        is_outer = ((mesh.low <= box[0]) & sides[0] | (mesh.high >= box[1]) & sides[1]).any(1)
        return float(((mesh.volumes * is_outer) @ self.m[:, 1:-1]).max())

    @property
    def speeds(self) -> np.ndarray:
        """dz/ds (faces, steps), before any top speed. They are finite even where moving is free."""
        mesh, m = self.mesh, self.m[:, 1:-1] + np.float32(THIN * self.usual_density)
        mobility = mesh.costs.mobility(m)[mesh.pairs].sum(1) / m[mesh.pairs].sum(1)
        return -mobility * mesh.slopes((self.u[:, 1:] + self.u[:, :-1]) / 2)

    @property
    def crossings(self) -> int:
        """The steps of a simulation in which agents seldom go further than one cell."""
        mesh = self.mesh
        rates = (
            np.abs(self.speeds).clip(max=mesh.costs.top or np.inf)
            / mesh.depths.sum(1, keepdims=True)
        ).ravel()
        order, weights = rates.argsort(), self._masses[mesh.pairs].sum(1).ravel()
        total = weights[order].cumsum()
        fastest = rates[order[total.searchsorted((1 - _FASTEST) * total[-1])]]
        return _ROUND * math.ceil(fastest / _ROUND)

    def on(self, mesh: Mesh, times: np.ndarray) -> "MeshFlow":
        """Interpolated to another mesh and other times."""
        parent = self.mesh.locate(mesh.centres.T)
        offsets = mesh.centres - self.mesh.centres[parent]
        u = self.u[parent] + np.einsum("cd,cdk->ck", offsets, self.mesh.gradient(self.u)[parent])
        m = self.m[parent] @ _interpolation(self.moments, _moments(times))
        return MeshFlow(mesh, times, u @ _interpolation(self.times, times), m)
