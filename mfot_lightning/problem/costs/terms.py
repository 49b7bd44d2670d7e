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
    """A term f(t, x, v, crowd) of the cost. A subclass defines `cost`.

    If that is quadratic in v, the PDE methods can take it too.

    With f = |v|² + 1, going 2 units in unit time costs 2² + 1:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> class Fare(CostTerm):
    ...     def cost(self, t, x, v, crowd):
    ...         return v.square().sum(-1) + 1
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0), cost=Fare())
    >>> round(solve(problem, "reference").info["optimal_cost"], 3)
    5.0
    """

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
    """A term f(t, x, crowd) that does not depend on the control. A subclass defines `state_cost`.

    Such a term can also be a terminal cost. On a slope of 3 at the horizon, an agent that pays
    |v|² / 2 for moving goes 3 units downhill:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> class Slope(StateCost):
    ...     def state_cost(self, t, x, crowd):
    ...         return 3 * x[..., 0]
    >>> exact = solve(Problem(Gaussian([0.0], 1.0), terminal_cost=Slope()), "reference")
    >>> round(exact.transport([[0.0]]).item(), 3)
    -3.0
    """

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
    """The cost of moving, with no hidden half.

        f = vᵀ R v

    Args:
        R: a number, a diagonal (k,) or a positive definite matrix (k, k).

    Going 2 units in unit time costs R · 2²:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0), cost=Kinetic(R=3.0))
    >>> round(solve(problem, "reference").info["optimal_cost"], 3)
    12.0
    """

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
    """A cost of moving that rises with the density of the crowd.

        f = R (c + m(x))^gamma |v|²

    Args:
        R: the size of the cost.
        c: what is added to the density, so that moving through empty space costs something.
        gamma: the exponent; with 0 the crowd has no effect.
        kernel_width: if given, m is smoothed by a Gaussian of this standard deviation.

    At the density 3 and the speed 2, the rate is 0.5 · (1 + 3)² · 2²:

    >>> from types import SimpleNamespace
    >>> crowd = SimpleNamespace(density=torch.tensor([3.0]))
    >>> jam = Congestion(R=0.5, c=1.0, gamma=2.0)
    >>> jam.cost(t=0, x=torch.zeros(1, 1), v=torch.tensor([[2.0]]), crowd=crowd).item()
    32.0
    """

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
    """A quadratic cost of an agent's state, and of the population's mean.

        f = xᵀ Q x + meanᵀ Q_bar mean

    Args:
        Q: a number, a diagonal (d,) or a symmetric matrix (d, d).
        Q_bar: the same, for the mean.

    As a terminal cost, it sends an agent from 3 to the y with the least (y − 3)² / 2 + y²:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> problem = Problem(Gaussian([3.0], 1.0), terminal_cost=QuadraticState(Q=1.0))
    >>> round(solve(problem, "reference").transport([[3.0]]).item(), 3)
    1.0
    """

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
    """A cost of standing in a dense crowd.

        f = weight · m(x)

    Args:
        weight: the cost rate at unit density.

    >>> from types import SimpleNamespace
    >>> crowd = SimpleNamespace(density=torch.tensor([0.5, 3.0]))
    >>> Aversion(weight=2.0).state_cost(t=0, x=torch.zeros(2, 1), crowd=crowd).tolist()
    [1.0, 6.0]
    """

    def __init__(self, weight: float) -> None:
        self.weight = checks.number(weight, "Aversion weight")

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * crowd.density


class Entropy(StateCost):
    """A cost that spreads the crowd. Its mean over the population is −weight times the entropy.

        f = weight · log m(x)

    Args:
        weight: the size of the cost.

    As a terminal cost, it stretches N(0, 1) by the s with the least (s − 1)² / 2 − 2 log s:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> problem = Problem(Gaussian([0.0], 1.0), terminal_cost=Entropy(weight=2.0))
    >>> round(solve(problem, "reference").transport([[1.0]]).item(), 3)
    2.0
    """

    def __init__(self, weight: float) -> None:
        self.weight = checks.number(weight, "Entropy weight")

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * crowd.log_density


class Waiting(StateCost):
    """A cost of time, which makes agents hurry to an exit. Without exits, it is a constant.

        f = weight

    Args:
        weight: the cost of each unit of time inside. As a terminal cost, that of not having left.

    >>> Waiting(2.0).state_cost(t=0, x=torch.zeros(3, 1), crowd=None).tolist()
    [2.0, 2.0, 2.0]
    """

    def __init__(self, weight: float) -> None:
        self.weight = checks.number(weight, "Waiting weight")

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return torch.full_like(x[..., 0], self.weight)


def _function(value: Any, name: str) -> Any:
    if not callable(value):
        raise ProblemError(f"{name} must be a function of a torch tensor; got {value!r:.80}.")
    return value


def takes_time(function: Callable[..., Tensor]) -> bool:
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except ValueError:  # functions written in C have no signature
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) == 2


class Potential(StateCost):
    """A cost of place, or of time and place, that is a function of your own.

        f = weight · function(x),   or   f = weight · function(t, x)

    Args:
        function: takes x (..., d), or t (...) and x, and gives values (...) by torch operations.
        weight: what it is multiplied by.

    >>> moving_well = Potential(lambda t, x: (x[..., 0] - t) ** 2, weight=2.0)
    >>> moving_well.state_cost(t=torch.tensor([1.0]), x=torch.tensor([[4.0]]), crowd=None).item()
    18.0
    """

    def __init__(self, function: Callable[..., Tensor], weight: float = 1.0) -> None:
        self.function = _function(function, "Potential function")
        self.weight = checks.number(weight, "Potential weight")
        self.takes_time = takes_time(function)

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        value = self.function(t, x) if self.takes_time else self.function(x)
        return self.weight * checks.returned(value, "Potential function", x.shape[:-1], x)


class Interaction(StateCost):
    """A cost between pairs of agents.

        f = weight · E kernel(x − Y),   with Y drawn from the population

    Args:
        kernel: a `RadialKernel`, or a function from differences (..., d) to values (...).
        weight: what it is multiplied by.

    If half of the crowd is at 0 and half at 2, an agent at 0 pays 3 · (0² + 2²) / 2:

    >>> from types import SimpleNamespace
    >>> from mfot_lightning import PowerKernel
    >>> x, y = torch.tensor([[0.0]]), torch.tensor([[0.0], [2.0]])
    >>> crowd = SimpleNamespace(convolve=lambda kernel: kernel(x[:, None] - y).mean(1))
    >>> Interaction(PowerKernel(exponent=2), weight=3.0).state_cost(t=0, x=x, crowd=crowd).item()
    6.0
    """

    def __init__(self, kernel: Kernel, weight: float = 1.0) -> None:
        self.kernel = _function(kernel, "Interaction kernel")
        self.weight = checks.number(weight, "Interaction weight")

    def _checked_kernel(self, z: Tensor) -> Tensor:
        return checks.returned(self.kernel(z), "Interaction kernel", z.shape[:-1], z)

    def state_cost(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        return self.weight * crowd.convolve(self._checked_kernel)
