"""The only classes that a checkpoint from someone else may name."""

from mfot_lightning.problem.costs import densities, kernels, moving, obstacles, terms
from mfot_lightning.problem.costs.mask import Mask
from mfot_lightning.problem.costs.polygon import Polygon
from mfot_lightning.problem.dynamics import LinearDynamics
from mfot_lightning.problem.laws import distributions
from mfot_lightning.problem.laws.families import FAMILIES
from mfot_lightning.problem.laws.image_density import ImageDensity
from mfot_lightning.problem.laws.samples import Samples

_OWN: tuple[type, ...] = (
    distributions.Gaussian,
    distributions.GaussianMixture,
    distributions.Uniform,
    Samples,
    ImageDensity,
    LinearDynamics,
    terms.Kinetic,
    terms.Congestion,
    terms.QuadraticState,
    terms.Aversion,
    terms.Entropy,
    densities.RelativeEntropy,
    densities.Hill,
    terms.Potential,
    terms.Interaction,
    moving.Attraction,
    obstacles.Disc,
    obstacles.Ellipse,
    obstacles.Box,
    obstacles.Quadric,
    Mask,
    Polygon,
    moving.MovingObstacle,
    kernels.GaussianKernel,
    kernels.RationalKernel,
    kernels.ExponentialKernel,
    kernels.CompactKernel,
    kernels.PowerKernel,
)

#: The name that each class is saved under. These never change.
NAMES: dict[type, str] = {
    **{cls: f"mfot_lightning.{cls.__name__}" for cls in _OWN},
    **{cls: f"torch.distributions.{cls.__name__}" for cls in FAMILIES},
}

#: Every spelling that a config may use.
CLASSES: dict[str, type] = {
    **{name: cls for cls, name in NAMES.items()},
    **{prefix + cls.__name__: cls for cls in _OWN for prefix in ("", "mfot.")},
}


def short_names(kind: type | tuple[type, ...]) -> list[str]:
    """The names of this package's parts of one kind."""
    return [cls.__name__ for cls in _OWN if issubclass(cls, kind)]
