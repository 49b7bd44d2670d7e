"""Try a problem's parts on a few points, so that mistakes show before training."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import MFOTError, ProblemError
from mfot_lightning.numerics import derivatives, sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem.crowd import ParticleCrowd, RecordingCrowd
from mfot_lightning.problem.laws.distributions import Distribution

if TYPE_CHECKING:
    from mfot_lightning.problem.problem import Problem


@dataclass(frozen=True)
class Dependence:
    """Whether a function depends on the control, and on which of "mean", "density" and "kernel"."""

    control: bool
    crowd: frozenset[str]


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


def points(problem: "Problem", times: int, n: int) -> tuple[Tensor, Tensor]:
    """Times (times, n) and points (times, n, d) on straight lines between the two ends."""
    rng = sampling.generator(0)
    start, end = problem.initial.even_sample(n, rng), problem.target.even_sample(n, rng)
    s = torch.linspace(0, 1, times, dtype=start.dtype, device=start.device)[:, None]
    end = end[sampling.uniform((n,), rng).argsort()]
    return (s * problem.horizon).expand(times, n), torch.lerp(start, end, s[..., None])


@computing(gradients=True)
def dynamics_and_cost(problem: "Problem") -> list[Dependence]:
    """Check the drift and each cost term, and return what each depends on, in that order."""
    t, x = points(problem, 3, 22)
    v = sampling.normal((*t.shape, problem.control_dim), sampling.generator(1))
    x, v = x.requires_grad_(), v.requires_grad_()

    def run(function: Callable[..., Tensor], name: str, shape: torch.Size) -> Dependence:
        crowd = RecordingCrowd(ParticleCrowd(x))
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
        return Dependence(bool(slope.any()), frozenset(crowd.asked))

    name = f"{type(problem.dynamics).__name__} drift"
    if not (drift := run(problem.dynamics.drift, name, x.shape)).control:
        raise ProblemError(f"{name} does not depend on the control; give a non-zero B.")
    terms = zip(problem.cost, problem.term_names, strict=True)
    results = [run(term.cost, f"The cost term {name}", t.shape) for term, name in terms]
    if not any(term.control for term in results):
        raise ProblemError(
            "No cost term depends on the control, so moving is free and there is no optimum; "
            "add Kinetic(R) or Congestion(R, c, gamma)."
        )
    return [drift, *results]
