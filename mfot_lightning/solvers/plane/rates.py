"""A problem's state costs on a lattice, as rates in nats over the horizon."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from mfot_lightning.numerics import derivatives, watch
from mfot_lightning.problem import CostTerm, Crowd, Problem, probe, scales
from mfot_lightning.problem.crowd import Kernel
from mfot_lightning.problem.problem import altered
from mfot_lightning.solvers import grids
from mfot_lightning.solvers.plane.lattice import Window

#: Cells that are emptier than the fullest by this much, in log, feel the crowd of one that full.
_EMPTIEST = 25.0
#: Kernels' transforms that are kept. Windows of one size come in runs, so a few are enough.
_SPECTRA = 8


class LatticeCrowd(Crowd):
    """The population with `masses` (rows, columns) on a window, seen from that window's points."""

    def __init__(
        self, window: Window, frame: Tensor, masses: Tensor, spectrum: Callable[..., Tensor]
    ) -> None:
        self.x, self._masses = window.points().flatten(0, 1) @ frame.T, masses
        self.cell, self.spectrum = window.cell, spectrum
        self.area = window.cell**2 * frame.diagonal().prod()

    @property
    def mean(self) -> Tensor:
        centre = self._masses.detach().view(1, -1) @ self.x
        return centre + self._masses.view(1, -1) @ (self.x - centre)

    @cached_property
    def density(self) -> Tensor:
        return self._masses.flatten() / self.area

    @property
    def log_density(self) -> Tensor:
        return self.density.log()

    def convolve(self, kernel: Kernel) -> Tensor:
        rows, columns = self._masses.shape
        size = tuple(next_fast_len(2 * n - 1, real=True) for n in (rows, columns))
        product = torch.fft.rfft2(self._masses, size) * self.spectrum(kernel, self.cell, size)
        return torch.fft.irfft2(product, size)[..., :rows, :columns].flatten(-2).t()


def moving_alone(problem: Problem) -> Problem:
    """The problem between the same ends, with no cost but that of moving."""
    moving = [*problem.structure.terms("moving").values()]
    return altered(problem, target=problem.destination, cost=moving)


class Rates:
    """The terms that do not depend on the control: those that are `fixed`, and the crowd's.

    Times s run from 0 to 1, and points z are in the coordinates of `units`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.free = problem, moving_alone(problem)
        self.units, self.origin = grids.brownian(self.free), scales.measure(problem).means[1]
        self.of_crowd = [*problem.structure.terms("local", "pairwise").values()]
        fixed = problem.structure.terms("place").values()
        self.changing = [term for term in fixed if self._uses_time(term)]
        self.steady = [term for term in fixed if term not in self.changing]
        end, needs = problem.end, problem.end.dependences
        self._fixed_end, self._crowd_end = (
            [term for term, on in zip(end.terms, needs, strict=True) if bool(on.crowd) == feels]
            for feels in (False, True)
        )
        self.spectrum = lru_cache(_SPECTRA)(self._spectrum)

    def _spectrum(self, kernel: Kernel, cell: float, size: tuple[int, ...]) -> Tensor:
        offsets = [torch.fft.fftfreq(n, 1 / n, dtype=torch.float64, device="cpu") for n in size]
        values = kernel(cell * grids.points(offsets) @ self.units.frame.T)
        return torch.fft.rfft2(values.movedim((0, 1), (-2, -1)))

    def _uses_time(self, term: CostTerm) -> bool:
        x, crowd = self.origin[None], None
        v = x.new_zeros(1, self.problem.control_dim)
        return probe.uses_time(lambda t: term.cost(t, x, v, crowd), x.new_zeros(1))  # type: ignore[arg-type]

    def _sum(self, terms: list[CostTerm], s: Any, x: Tensor, crowd: Any = None) -> Tensor:
        watch.tick()
        horizon, total = self.problem.horizon, torch.zeros_like(x[:, 0])
        t, v = total + s * horizon, x.new_zeros(len(x), self.problem.control_dim)
        for term in terms:
            total = total + term.cost(t, x, v, crowd)
        return total * (horizon / self.units.epsilon)

    def fixed(self, s: Tensor | float, z: Tensor, terms: list[CostTerm] | None = None) -> Tensor:
        """The sum (...) of these terms, or of all that are fixed, at points (..., 2)."""
        terms = self.steady + self.changing if terms is None else terms
        return self._sum(terms, s, z.reshape(-1, 2) @ self.units.frame.T).view(z.shape[:-1])

    @torch.enable_grad()
    def _varied(
        self, terms: list[CostTerm], s: float, window: Window, log_masses: Tensor, denser: float = 0
    ) -> tuple[Tensor, Tensor]:
        masses = log_masses.exp().requires_grad_()
        crowd = LatticeCrowd(window, self.units.frame, masses, self.spectrum)
        crowd.area = crowd.area / math.exp(denser)
        rate = self._sum(terms, s, crowd.x, crowd).view(window.shape)
        return rate.detach(), derivatives.gradient((masses * rate).sum(), masses).detach()

    def crowd(self, s: float, window: Window, log_masses: Tensor) -> tuple[Tensor, Tensor]:
        """The crowd's terms at each cell, and their first variation."""
        return self._varied(
            self.of_crowd, s, window, log_masses.clamp_min(log_masses.max() - _EMPTIEST)
        )

    def fixed_at_end(self, z: Tensor) -> Tensor:
        """In nats, the terminal cost's terms that ignore the crowd."""
        return self.fixed(1.0, z, self._fixed_end) / self.problem.horizon

    def crowd_at_end(
        self, window: Window, log_masses: Tensor, denser: float = 0
    ) -> tuple[Tensor, Tensor]:
        """In nats, its other terms at each cell, and their first variation.

        `denser` is added to the log density alone, and leaves the mean and kernels as they are.
        """
        cost, variation = self._varied(self._crowd_end, 1.0, window, log_masses, denser)
        return cost / self.problem.horizon, variation / self.problem.horizon
