"""The only classes that a checkpoint from someone else may name."""

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import get_args, get_origin, get_type_hints

from mfot_lightning.problem import costs
from mfot_lightning.problem.costs.kernels import RadialKernel
from mfot_lightning.problem.crowd import Kernel
from mfot_lightning.problem.domain import Domain
from mfot_lightning.problem.dynamics import LinearDynamics
from mfot_lightning.problem.growth import Growth, StatedGrowth
from mfot_lightning.problem.laws import distributions
from mfot_lightning.problem.laws.image_density import ImageDensity
from mfot_lightning.problem.laws.samples import Samples
from mfot_lightning.problem.laws.torch_distribution import FAMILIES
from mfot_lightning.problem.part import Part

_OWN: tuple[type, ...] = (
    distributions.Gaussian,
    distributions.GaussianMixture,
    distributions.Uniform,
    Samples,
    ImageDensity,
    LinearDynamics,
    Domain,
    Growth,
    *costs.built_in().values(),
)

#: The name that each class is saved under. These never change.
NAMES: dict[type, str] = {
    **{cls: f"mfot_lightning.{cls.__name__}" for cls in _OWN},
    **{cls: f"torch.distributions.{cls.__name__}" for cls in FAMILIES},
    StatedGrowth: "mfot_lightning.Growth",
}

#: Every spelling that a config may use.
CLASSES: dict[str, type] = {
    **{name: cls for cls, name in NAMES.items()},
    **{prefix + cls.__name__: cls for cls in _OWN for prefix in ("", "mfot.", "mfot_lightning.")},
}


def short_names(kind: type | tuple[type, ...]) -> list[str]:
    """The names of this package's parts of one kind."""
    return [cls.__name__ for cls in _OWN if issubclass(cls, kind)]


def role(cls: type, argument: str) -> type | None:
    """What a built-in class annotates an argument as, if that is a kind of part or a function.

    A subclass's argument of the same name is read alike.
    """
    for own in (each for each in cls.__mro__ if each in _OWN):
        hint = get_type_hints(own.__init__).get(argument)  # type: ignore[misc]
        if hint == Kernel:
            return RadialKernel
        if get_origin(hint) is Callable:
            return FunctionType
        for kind in (hint, *get_args(hint)):
            if isinstance(kind, type) and issubclass(kind, Part):
                return kind
    return None


def arguments_for(*roles: type) -> set[str]:
    """The names of the built-in classes' arguments that have one of these roles."""
    named = ((cls, name) for cls in _OWN for name in inspect.signature(cls).parameters)
    return {name for cls, name in named if role(cls, name) in roles}
