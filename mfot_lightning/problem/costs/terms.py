"""Terms of the running cost f(t, x, v, crowd). A problem's cost is their sum."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.linalg import matvec
from mfot_lightning.problem.costs.quadratic import Quadratic
from mfot_lightning.problem.crowd import Crowd, Kernel
from mfot_lightning.problem.part import Part


class CostTerm(Part, ABC):
    """A subclass defines `cost`. If that is quadratic in v, the PDE methods can take it too."""

    @abstractmethod
    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        """The cost rate (...) at times t (...), states x (..., d) and controls v (..., k)."""

    def check(self, dim: int, control_dim: int) -> None:
        """Raise `ProblemError` if the term does not fit these dimensions."""

    def quadratic(self, t: Tensor, x: Tensor, crowd: Crowd, control_dim: int) -> Quadratic:
        """The term's expansion about v = 0, by autograd unless a subclass knows it."""
        with torch.enable_grad():
            v = x.new_zeros((*x.shape[:-1], control_dim), requires_grad=True)
            constant = self.cost(t, x, v, crowd)
            linear = derivatives.gradient(constant, v)
            if not linear.requires_grad and not linear.any():
                return Quadratic(constant=constant)
            return Quadratic(None, derivatives.jacobian(linear, v) / 2, linear, constant)


class StateCost(CostTerm):
    """A term that does not depend on the control. A subclass defines `state_cost`."""

    @abstractmethod
    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        """The cost rate (...) at times t (...) and states x (..., d)."""

    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self.state_cost(t, x, crowd)

    def quadratic(self, t: Tensor, x: Tensor, crowd: Crowd, control_dim: int) -> Quadratic:
        if type(self).cost is not StateCost.cost:
            return super().quadratic(t, x, crowd, control_dim)
        return Quadratic(constant=self.state_cost(t, x, crowd))


class Kinetic(CostTerm):
    """v' R v, with no hidden half. R is a number, a diagonal or a positive definite matrix."""

    def __init__(self, R: Any) -> None:
        self.R = checks.symmetric(R, "Kinetic R", definite=True)

    def check(self, dim: int, control_dim: int) -> None:
        checks.fits(self.R, "Kinetic R", control_dim, control_dim, "control")

    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return (v * matvec(self.R, v)).sum(-1)

    def quadratic(self, t: Tensor, x: Tensor, crowd: Crowd, control_dim: int) -> Quadratic:
        if type(self).cost is not Kinetic.cost:
            return super().quadratic(t, x, crowd, control_dim)
        return Quadratic(matrix=self.R.to(x)) if self.R.ndim else Quadratic(scalar=self.R.to(x))


class Congestion(CostTerm):
    """R (c + m)^gamma |v|^2. With `kernel_width`, m is smoothed by a Gaussian of that deviation."""

    def __init__(self, R: float, c: float, gamma: float, kernel_width: float | None = None) -> None:
        self.R = checks.number(R, "Congestion R", 0, strict=True)
        self.c = checks.number(c, "Congestion c", 0)
        self.gamma = checks.number(gamma, "Congestion gamma", 0)
        self.kernel_width = kernel_width
        if kernel_width is not None:
            self.kernel_width = checks.number(kernel_width, "Congestion kernel_width", 0, True)

    def _weight(self, x: Tensor, crowd: Crowd) -> Tensor:
        if self.gamma == 0:
            return x.new_full((), self.R)
        width = self.kernel_width
        m = crowd.density if width is None else crowd.smoothed_density(width)
        return self.R * (self.c + m) ** self.gamma

    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        return self._weight(x, crowd) * v.square().sum(-1)

    def quadratic(self, t: Tensor, x: Tensor, crowd: Crowd, control_dim: int) -> Quadratic:
        if type(self).cost is not Congestion.cost:
            return super().quadratic(t, x, crowd, control_dim)
        return Quadratic(scalar=self._weight(x, crowd))


class QuadraticState(StateCost):
    """x' Q x + mean' Q_bar mean."""

    def __init__(self, Q: Any, Q_bar: Any = 0.0) -> None:
        self.Q = checks.symmetric(Q, "QuadraticState Q")
        self.Q_bar = checks.symmetric(Q_bar, "QuadraticState Q_bar")
        self._has_Q_bar = bool(self.Q_bar.any())

    def check(self, dim: int, control_dim: int) -> None:
        checks.fits(self.Q, "QuadraticState Q", dim, dim)
        checks.fits(self.Q_bar, "QuadraticState Q_bar", dim, dim)

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        f = (x * matvec(self.Q, x)).sum(-1)
        if self._has_Q_bar:
            f = f + (crowd.mean * matvec(self.Q_bar, crowd.mean)).sum(-1)
        return f


class Aversion(StateCost):
    """weight m(x)."""

    def __init__(self, weight: float) -> None:
        self.weight = checks.number(weight, "Aversion weight")

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * crowd.density


class Entropy(StateCost):
    """weight log m(x)."""

    def __init__(self, weight: float) -> None:
        self.weight = checks.number(weight, "Entropy weight")

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * crowd.log_density


def _function(value: Any, name: str) -> Any:
    if not callable(value):
        raise ProblemError(f"{name} must be a function of a torch tensor; got {value!r:.80}.")
    return value


def _takes_time(function: Callable[..., Tensor]) -> bool:
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except ValueError:  # functions written in C have no signature
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) == 2


class Potential(StateCost):
    """weight function(x), or weight function(t, x) if the function takes two arguments.

    x has shape (..., d); t and the result have shape (...).

    >>> well = Potential(lambda x: x.square().sum(-1), weight=2.0)
    >>> moving_well = Potential(lambda t, x: (x[..., 0] - t) ** 2)
    """

    def __init__(self, function: Callable[..., Tensor], weight: float = 1.0) -> None:
        self.function = _function(function, "Potential function")
        self.weight = checks.number(weight, "Potential weight")
        self.takes_time = _takes_time(function)

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        value = self.function(t, x) if self.takes_time else self.function(x)
        return self.weight * checks.returned(value, "Potential function", x.shape[:-1], x)


class Interaction(StateCost):
    """weight E kernel(x - Y), with Y drawn from the population.

    The kernel maps differences (..., d) to values (...).
    """

    def __init__(self, kernel: Kernel, weight: float = 1.0) -> None:
        self.kernel = _function(kernel, "Interaction kernel")
        self.weight = checks.number(weight, "Interaction weight")

    def _checked_kernel(self, z: Tensor) -> Tensor:
        return checks.returned(self.kernel(z), "Interaction kernel", z.shape[:-1], z)

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * crowd.convolve(self._checked_kernel)
