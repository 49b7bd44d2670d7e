"""The laws at the two ends, as densities on a mesh."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Distribution, Samples
from mfot_lightning.problem.laws import samples
from mfot_lightning.solvers.grid.mesh import Mesh

#: So many points stand for a law that has no density, or one too narrow for the pixels.
_POINTS = 2**16
#: The pixels see a density if they find its mass to within this share.
_SEEN = 0.1
#: Points are blurred by this share of the radius of their neighbourhoods. That fills the gaps
#: between them, and adds under 2% to the width of 100 points in the plane.
_BLUR = 0.3
#: The blur is diffusion in so many implicit steps, which does not pass through walls.
_STEPS = 4


def _of_points(law: Samples, mesh: Mesh) -> np.ndarray:
    z = mesh.costs.in_units(law.points)
    masses = np.bincount(mesh.locate(z.T), law.weights.numpy(), len(mesh))
    blur = _BLUR * samples.neighbourhoods(Samples(z, law.weights))[0].median().item()
    step = splu(
        (sparse.diags_array(mesh.volumes) + blur**2 / (2 * _STEPS) * mesh.stiffness).tocsc()
    )
    for _ in range(_STEPS):
        masses = mesh.volumes * step.solve(masses)
    return masses / masses.sum()  # of which an exit may have taken some


def _masses(law: Distribution, mesh: Mesh) -> np.ndarray:
    """In each cell. They add up to 1."""
    if law.has_density:
        m = law.log_density(mesh.costs.position(mesh.points)).exp().nan_to_num(0, 0).double()
        masses = mesh.total(m.numpy() * mesh.costs.volume)
        if abs(masses.sum() - 1) < _SEEN:
            return masses / masses.sum()
    if not isinstance(law, Samples):
        law = Samples(law.even_sample(_POINTS, sampling.generator(0)))
    return _of_points(law, mesh)


def on(mesh: Mesh) -> tuple[np.ndarray, np.ndarray | None, float]:
    """The density at the start, and at the end unless that is free; and the share with no route.

    That share is left out, so that each closed room has the same mass at both ends.
    """
    problem = mesh.costs.problem
    first = _masses(problem.initial, mesh)
    if problem.target is None:
        return first / mesh.volumes, None, 0.0
    last = _masses(problem.target, mesh)
    before, after = (np.bincount(mesh.rooms, each) for each in (first, last))
    common = np.minimum(before, after)
    shares = common / common.sum() if common.any() else before
    first, last = (
        masses * (shares / np.maximum(total, 1e-300))[mesh.rooms] / mesh.volumes
        for masses, total in ((first, before), (last, after))
    )
    return first, last if common.any() else first, 1 - common.sum()
