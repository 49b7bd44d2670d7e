"""How an agent moves: dX = drift(t, X, v, crowd) dt + diffusion(t, X) dW."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.linalg import dense, matvec
from mfot_lightning.problem.crowd import Crowd
from mfot_lightning.problem.part import Part


class Dynamics(Part, ABC):
    """How an agent moves. A subclass defines `drift`, and `diffusion` if the noise varies.

        dX = drift(t, X, v, crowd) dt + diffusion(t, X) dW,   in Itô's sense

    Args:
        sigma: the constant noise matrix (d, any), or a number for that multiple of the identity.
        control_dim: the length k of the control; by default the state's dimension.

    To go 2 units in unit time against a wind of 1, the control must be 3:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> class Headwind(Dynamics):
    ...     def drift(self, t, x, v, crowd):
    ...         return v - 1
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0), Headwind())
    >>> round(solve(problem, "reference").control(0.0, [[0.0]]).item(), 3)
    3.0
    """

    sigma: Tensor = torch.zeros((), dtype=torch.float64, device="cpu")
    control_dim: int | None = None

    def __init__(self, sigma: Any = 0.0, control_dim: int | None = None) -> None:
        self.sigma = checks.matrix(sigma, f"{type(self).__name__} sigma")
        if control_dim is not None:
            self.control_dim = checks.count(control_dim, f"{type(self).__name__} control_dim")

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        """The drift (..., d) at times t (...), states x (..., d) and controls v (..., k)."""

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        """The noise (..., d, any) at times t (...) and states x (..., d). By default, `sigma`."""
        return dense(self.sigma.to(x), x.shape[-1]).expand(*x.shape, -1)

    def check(self, dim: int) -> None:
        """Raise `ProblemError` if the dynamics do not fit a state of this dimension."""
        if not has_own_diffusion(self):
            checks.fits(self.sigma, f"{type(self).__name__} sigma", dim, None)

    def free_divergence(self, free_drift: Tensor, x: Tensor) -> Tensor:
        """The divergence of the uncontrolled drift, which was computed from x."""
        return derivatives.divergence(free_drift, x)


class LinearDynamics(Dynamics):
    """A drift that is linear in the state, the population's mean and the control.

        dX = (A X + A_bar mean + B v) dt + sigma dW

    A number stands for that multiple of the identity, and a flat list for a diagonal.

    Args:
        A: the matrix (d, d) of the state.
        B: the matrix (d, k) of the control.
        A_bar: the matrix (d, d) of the population's mean.
        sigma: the noise matrix (d, any).

    The state of a cart is its position and its speed, and the control is its acceleration:

    >>> cart = LinearDynamics(A=[[0, 1], [0, 0]], B=[[0], [1]])
    >>> cart.drift(t=0, x=torch.tensor([[5.0, 2.0]]), v=torch.tensor([[-1.0]]), crowd=None).tolist()
    [[2.0, -1.0]]
    """

    def __init__(self, A: Any = 0.0, B: Any = 1.0, A_bar: Any = 0.0, sigma: Any = 0.0) -> None:
        self.A = checks.matrix(A, "LinearDynamics A")
        self.B = checks.matrix(B, "LinearDynamics B")
        self.A_bar = checks.matrix(A_bar, "LinearDynamics A_bar")
        super().__init__(sigma, self.B.shape[1] if self.B.ndim else None)
        self._has_A, self._has_A_bar = bool(self.A.any()), bool(self.A_bar.any())
        self._B_is_identity = self.B.ndim == 0 and self.B.item() == 1

    def check(self, dim: int) -> None:
        super().check(dim)
        checks.fits(self.A, "LinearDynamics A", dim, dim)
        checks.fits(self.A_bar, "LinearDynamics A_bar", dim, dim)
        checks.fits(self.B, "LinearDynamics B", dim, None)

    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: Crowd) -> Tensor:
        b = v if self._B_is_identity else matvec(self.B, v)
        if self._has_A:
            b = b + matvec(self.A, x)
        if self._has_A_bar:
            b = b + matvec(self.A_bar, crowd.mean)
        return b

    def free_divergence(self, free_drift: Tensor, x: Tensor) -> Tensor:
        if type(self).drift is not LinearDynamics.drift:
            return super().free_divergence(free_drift, x)
        return dense(self.A.to(x), x.shape[-1]).trace()


def has_own_diffusion(dynamics: Dynamics) -> bool:
    own = dynamics.diffusion
    return callable(own) and getattr(own, "__func__", None) is not Dynamics.diffusion


def require_stated_noise(dynamics: Dynamics) -> None:
    """Refuse noise that a subclass states in a way that no method would see."""
    if has_own_diffusion(dynamics):  # which may use a sigma of any kind
        return
    cls = type(dynamics)
    is_method = callable(cls.sigma) or callable(dynamics.sigma)
    is_stated = cls.sigma is not Dynamics.sigma and "sigma" in vars(dynamics)
    if is_method or not torch.is_tensor(dynamics.sigma) or (is_stated and not dynamics.sigma.any()):
        raise ProblemError(
            f"{cls.__name__} states sigma as a method or an attribute, which would be ignored. "
            f"Give constant noise as {cls.__name__}(sigma=...), or by super().__init__(sigma=...) "
            "in the constructor. For noise that varies, define the method diffusion(t, x)."
        )
