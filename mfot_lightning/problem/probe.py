"""Where a problem's parts are tried, to find mistakes and to see what each depends on.

Every test of a drift or a cost takes its times and points from here. The times are irregular, so
that nothing periodic is taken for constant.
"""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import MFOTError, NoOptimumError, ProblemError, UnsupportedProblemError
from mfot_lightning.numerics import derivatives, sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.crowd import FieldCrowd, ParticleCrowd, RecordingCrowd
from mfot_lightning.problem.dynamics import Dynamics
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.model import Dependence, Model

#: The wide probe has so many crowds, each at its own time: it sees what lasts 1% of the horizon.
_CROWDS = 128
#: Each has between so many points, and fewer in many dimensions, to keep within so many numbers.
_FEWEST, _MOST, _COORDINATES = 8, 32, 2**17
#: The points of a crowd that stand for it in a mean or a convolution.
_NODES = 8
#: Noise must be defined at this share of the points between the ends. Their tails may stray out.
_DEFINED = 0.9
#: What autograd says of an operation that it cannot differentiate again.
_NO_DERIVATIVE = ("derivative for", "differentiate twice")


@dataclass(frozen=True)
class Trial:
    """Arguments for a drift or a cost: t (k, n), x (k, n, d), and v (k, n, control_dim)."""

    t: Tensor
    x: Tensor
    v: Tensor
    crowd: FieldCrowd


class _WatchedTime(Tensor):
    """Notes whether it is used. No sample of times could show that a term never changes."""

    used = False

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        _WatchedTime.used = True
        return super().__torch_function__(function, types, args, kwargs)


def uses_time(function: Callable[[Tensor], Any], t: Tensor) -> bool:
    watched, _WatchedTime.used = t.as_subclass(_WatchedTime), False
    function(watched)
    return _WatchedTime.used


def _is_from_a_part(error: Exception) -> bool:
    """Whether a law, a drift or a cost raised it, or autograd did for want of their derivative."""
    owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    if any(isinstance(owner, Distribution | Dynamics | CostTerm) for owner in owners):
        return True
    return isinstance(error, RuntimeError) and any(text in str(error) for text in _NO_DERIVATIVE)


@contextmanager
def where_defined() -> Iterator[None]:
    """Decline a problem whose own functions fail where the block looks. Other errors are bugs.

    A user's function must work where the population goes. Solvers and bounds look further out.
    """
    try:
        yield
    except Exception as error:
        if not _is_from_a_part(error):
            raise
        raise UnsupportedProblemError(
            f"a function of the problem raised {type(error).__name__}: {error}"
        ) from error


@contextmanager
def unless_declined() -> Iterator[None]:
    """Leave the block if its work does not apply to the problem."""
    with suppress(UnsupportedProblemError, NoOptimumError), where_defined():
        yield


def _call(function: Callable[[], Any], name: str) -> Any:
    try:
        return function()
    except MFOTError:
        raise
    except Exception as error:
        raise ProblemError(
            f"{name} raised {type(error).__name__}: {error}. It must work on float64 torch "
            "tensors with any leading axes, using torch operations so that gradients flow."
        ) from error


def distribution(law: Distribution, role: str) -> None:
    name = f"{role} ({type(law).__name__})"
    x = _call(partial(law.sample, 7, sampling.generator(0)), f"{name} sample")
    if not isinstance(x, Tensor) or x.ndim != 2 or len(x) != 7:
        got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise ProblemError(f"{name} sample(7) must return a tensor of shape (7, d); got {got}.")
    x = checks.array(x, f"A sample of {name}")
    checks.size(1, x.shape[1], name)
    again = _call(partial(law.sample, 7, sampling.generator(0)), f"{name} sample")
    if not torch.equal(x, checks.array(again, f"A sample of {name}")):
        raise ProblemError(
            f"{name} sample gives different points for the same generator, so a seed would not "
            "fix the result. Pass generator=generator to every random function that it calls."
        )
    if law.has_density:
        log_m = _call(partial(law.log_density, x), f"{name} log_density")
        if checks.returned(log_m, f"{name} log_density", (7,), x).isnan().any():
            raise ProblemError(f"{name} log_density gives NaN at its own samples; correct it.")


def _times(problem: Model, count: int) -> Tensor:
    """One at random in each of `count` equal spans, except that both ends are among them."""
    s = torch.arange(count, device="cpu") + sampling.uniform((count,), sampling.generator(10))
    s[0], s[-1] = 0, count
    return problem.horizon * s / count


def points(problem: Model, rows: int, n: int) -> tuple[Tensor, Tensor]:
    """Times (rows, n), and points (rows, n, d) on straight lines between the ends."""
    rng = sampling.generator(0)
    start, end = (law.even_sample(n, rng) for law in problem.ends)
    s = torch.linspace(0, 1, rows, dtype=start.dtype, device=start.device)[:, None]
    end = end[sampling.uniform((n,), rng).argsort()]
    return _times(problem, rows * n).view(rows, n), torch.lerp(start, end, s[..., None])


def crowds(x: Tensor) -> FieldCrowd:
    """A crowd for each row of points (k, n, d), with densities from far too low to far too high."""
    log_m = 4 * sampling.normal(x.shape[:-1], sampling.generator(5))
    log_m = log_m - x.detach().std(1).log().sum(-1, keepdim=True)
    nodes = x[:, :_NODES]
    return FieldCrowd(x, log_m.clamp(-50, 50), nodes, torch.full_like(nodes[..., 0], 1 / _NODES))


def near(problem: Model, control: Tensor) -> Trial:
    """Crowds on the straight way between the ends, with controls of this size."""
    t, x = points(problem, 3, 22)
    v = control * sampling.normal((*t.shape, problem.control_dim), sampling.generator(3))
    return Trial(t, x, v, crowds(x))


def wide(problem: Model, control: Tensor | float) -> Trial:
    """Crowds from half to eight times as wide as the ends, or as the way between them is long.

    The controls are from a thousandth of `control` to ten times that.
    """
    ends, rng = points(problem, 2, 64)[1], sampling.generator(4)
    means, n = ends.mean(1), max(_FEWEST, min(_MOST, _COORDINATES // _CROWDS // problem.dim))
    gap = (means[1] - means[0]).abs()
    length = (ends.var(1).mean(0) + problem.diffusion.diagonal() * problem.horizon / 2).sqrt()
    length = torch.where(length > 0, length, (length + gap).max().item() / 10 or 1.0)
    along, across, size, speed = sampling.sobol(_CROWDS, 4, rng)[:, None, :, None].unbind(2)
    width = (length + gap * across**2 / 4) * 16**size / 2
    x = torch.lerp(means[0], means[1], along)
    x = x + width * sampling.normal((_CROWDS, n, problem.dim), rng)
    v = control * 1e4**speed / 1e3 * sampling.normal((_CROWDS, n, problem.control_dim), rng)
    return Trial(_times(problem, _CROWDS)[:, None].expand(-1, n), x, v, crowds(x))


def agree(a: Tensor, b: Tensor) -> bool:
    """Whether two results are the same up to rounding, wherever both are finite."""
    size = (a.abs() + b.abs()).detach()
    usual = size[size.isfinite()].quantile(0.9) if size.isfinite().any() else 0.0
    return not ((a - b).abs() > 1e-9 * (size + usual)).any()


class _Examiner:
    """Checks a drift or a cost term, at the given time or at many, and sees what it depends on."""

    def __init__(self, problem: Model, time: float | None = None) -> None:
        (self.t, x), self.far = points(problem, 3, 22), wide(problem, 1.0)
        v = sampling.normal((*self.t.shape, problem.control_dim), sampling.generator(1))
        self.x, self.v = x.requires_grad_(), v.requires_grad_()
        if time is not None:
            self.t, self.far = 0 * self.t + time, replace(self.far, t=0 * self.far.t + time)

    def _elsewhere(self, function: Callable[..., Tensor], asked: set[str]) -> bool:
        """Whether the control matters at the wide points, where a function need not be defined."""
        far = self.far
        crowd, push = RecordingCrowd(far.crowd), far.v.clone().requires_grad_()
        with unless_declined():
            slope = derivatives.gradient(function(far.t, far.x, push, crowd), push)
            asked |= crowd.asked
            return bool(slope.nan_to_num().any())
        return False

    def __call__(self, function: Callable[..., Tensor], name: str, shape: torch.Size) -> Dependence:
        t, x, v, crowd = self.t, self.x, self.v, RecordingCrowd(ParticleCrowd(self.x))
        value = checks.returned(_call(partial(function, t, x, v, crowd), name), name, shape, x)
        if not value.isfinite().all():
            raise ProblemError(
                f"{name} gives NaN or infinity between the two ends; make it finite everywhere."
            )
        if not value.requires_grad and (value != value[:, :1]).any():
            raise ProblemError(
                f"{name} varies with the position but has no gradient, so training cannot follow "
                "it. Use smooth torch operations, such as softplus in place of a comparison."
            )
        slope = _call(partial(derivatives.gradient, value, v), f"The gradient of {name}")
        control = self._elsewhere(function, crowd.asked) or bool(slope.any())
        return Dependence(control, frozenset(crowd.asked))


@computing(gradients=False)
def typical_noise(problem: Model) -> tuple[Tensor, int]:
    """Check the dynamics' own `diffusion`. Returns a typical sigma (d, d), and its own columns.

    That sigma builds up the covariance that the noise does, on average between the ends.
    """
    (t, x), name = points(problem, 5, 32), f"{type(problem.dynamics).__name__} diffusion"
    sigma = _call(partial(problem.dynamics.diffusion, t, x), name)
    if not isinstance(sigma, Tensor) or sigma.shape[:-1] not in (x.shape, x.shape[-1:]):
        got = f"shape {tuple(sigma.shape)}" if isinstance(sigma, Tensor) else type(sigma).__name__
        raise ProblemError(
            f"{name} must return a matrix (..., d, k) for each of the points (..., d), with a "
            f"column for each source of noise. For points of shape {tuple(x.shape)} it gave {got}. "
            "If each coordinate has its own noise, return torch.diag_embed(deviations)."
        )
    sigma = sigma.to(x).expand(*x.shape, -1)
    if sigma.isfinite().flatten(2).all(2).double().mean() < _DEFINED:
        raise ProblemError(f"{name} gives NaN or infinity between the two ends; make it finite.")
    sigma = sigma.nan_to_num(0, 0, 0)
    cov = (sigma @ sigma.mT).mean((0, 1))
    units = cov.diagonal().sqrt().clamp_min(1e-150)  # so that a diagonal stays one, in any units
    variances, axes = torch.linalg.eigh(cov / units / units[:, None])
    return units[:, None] * axes * variances.clamp_min(0).sqrt() @ axes.T, sigma.shape[-1]


@computing(gradients=True)
def dynamics_and_cost(problem: Model) -> list[Dependence]:
    """Check the drift and each cost term, and return what each depends on, in that order."""
    run, name = _Examiner(problem), f"{type(problem.dynamics).__name__} drift"
    if not (drift := run(problem.dynamics.drift, name, run.x.shape)).control:
        raise ProblemError(f"{name} does not depend on the control; give a non-zero B.")
    terms = zip(problem.cost, problem.term_names, strict=True)
    results = [run(term.cost, f"The cost term {name}", run.t.shape) for term, name in terms]
    if not any(term.control for term in results):
        raise ProblemError(
            "No cost term depends on the control, so moving is free and there is no optimum; "
            "add Kinetic(R) or Congestion(R, c, gamma)."
        )
    return [drift, *results]


@computing(gradients=True)
def terminal_cost(problem: Model) -> tuple[Dependence, ...]:
    """Check each term of the terminal cost, and return what each depends on."""
    if not problem.terminal_cost:
        return ()
    run, results = _Examiner(problem, problem.horizon), []
    for term, name in zip(
        problem.terminal_cost, problem.all_names[len(problem.cost) :], strict=True
    ):
        results.append(run(term.cost, f"The {name}", run.t.shape))
        if results[-1].control:
            raise ProblemError(
                f"The {name} depends on the control, and there is none at the horizon. Move it "
                "from terminal_cost to cost."
            )
    return tuple(results)
