"""What a solver leaves behind: a feedback control, and perhaps a density and an adjoint."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor, nn


class Policy(nn.Module, ABC):
    """Functions of float64 times t (n,) or () and points x (n, d), in the user's units.

    A saved policy is rebuilt as `cls(problem, **options)` and then given its `state_dict`, so
    `options` holds plain data only, and the constructor does no solving.
    """

    #: The name under which checkpoints store this class; by default its own, with its module's.
    kind: ClassVar[str]
    #: Every subclass that has been imported, by its kind.
    kinds: ClassVar[dict[str, Any]] = {}
    options: dict[str, Any]

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", f"{cls.__module__}.{cls.__qualname__}")
        Policy.kinds[cls.kind] = cls

    @abstractmethod
    def control(self, t: Tensor, x: Tensor) -> Tensor:
        """v (n, k)."""

    def log_density(self, t: Tensor, x: Tensor) -> Tensor | None:
        """log m (n,), if the solver has a density of its own."""
        return None
