"""The only classes that a checkpoint from someone else may name."""

from mfot_lightning.problem import costs, distributions, kernels, moving, obstacles
from mfot_lightning.problem.dynamics import LinearDynamics
from mfot_lightning.problem.families import FAMILIES
from mfot_lightning.problem.image_density import ImageDensity
from mfot_lightning.problem.mask import Mask
from mfot_lightning.problem.samples import Samples

_OWN: tuple[type, ...] = (
    distributions.Gaussian,
    distributions.GaussianMixture,
    distributions.Uniform,
    Samples,
    ImageDensity,
    LinearDynamics,
    costs.Kinetic,
    costs.Congestion,
    costs.QuadraticState,
    costs.Aversion,
    costs.Entropy,
    costs.Potential,
    costs.Interaction,
    moving.Attraction,
    obstacles.Disc,
    obstacles.Ellipse,
    obstacles.Box,
    obstacles.Quadric,
    Mask,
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
