"""What a solver leaves behind: a feedback control, and perhaps a density and an adjoint."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mfot_lightning.numerics import derivatives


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

    @torch.enable_grad()
    def score(self, t: Tensor, x: Tensor) -> Tensor | None:
        """The gradient of log m (n, d), if the solver knows it. Noise is run backwards with it."""
        log_m = self.log_density(t, x := derivatives.tracked(x))
        return None if log_m is None else derivatives.gradient(log_m, x).detach()
