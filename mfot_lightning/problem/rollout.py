"""Interacting particles that follow a control."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import thinning
from mfot_lightning.problem.crowd import Crowd, GuestCrowd, ParticleCrowd

if TYPE_CHECKING:
    from mfot_lightning.problem.problem import Problem

Control = Callable[[Tensor, Tensor], Tensor]
#: The population within which given points move, where the drift depends on the crowd.
HOSTS = 2048
#: Matching the moments of many Sobol columns bends their joint law. A cost of the carried density
#: takes that law for the initial one, and training would learn the bends. So few are stratified.
_UNBENT = 6


def even_normal(problem: "Problem", n: int, columns: int, rng: torch.Generator) -> Tensor:
    """Normal numbers for the agents' starts and noise, with matched moments."""
    even = _UNBENT if thinning.is_paid_for(problem) else sampling.SOBOL_COLUMNS
    return sampling.matched_normal(n, columns, rng, even)


def draw_start_and_noise(
    problem: "Problem", n: int, steps: int, rng: torch.Generator, even: bool = True
) -> tuple[Tensor, Tensor]:
    """Starting points (n, d) and standard normal noise (steps, n, noise_dim).

    If `even`, they are stratified jointly, in two independent halves: the kernel estimates pair
    one half with the other.
    """
    law, width = problem.initial, problem.noise_dim
    if not even:
        return law.sample(n, rng).double(), sampling.normal((steps, n, width), rng)
    halves = [size for size in (n - n // 2, n // 2) if size]
    z = torch.cat([even_normal(problem, k, law.latent_dim + steps * width, rng) for k in halves])
    start = law.place(z[:, : law.latent_dim], rng)
    return start, sampling.spread_over_time(z[:, law.latent_dim :], steps)


def noise_over(problem: "Problem", dt: Tensor, normal: Tensor) -> Tensor:
    """What noise adds (n, d) over a step, from standard normals (n, noise_dim)."""
    if problem.noise_dim and problem.dynamics.sigma.ndim == 0:  # which needs no matrix product
        return normal * (problem.dynamics.sigma * dt.sqrt()).to(normal)
    return normal @ (constant(problem.sigma[:, : problem.noise_dim], normal).T * dt.sqrt())


def follow(
    problem: "Problem",
    control: Control | Sequence[Callable[[Tensor], Tensor]],
    x: Tensor,
    times: Tensor,
    noise: Iterable[Tensor],
    scheme: str = "heun",
    crowd_of: Callable[[Tensor], Crowd] = ParticleCrowd,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield positions (n, d) and controls (n, k) at each of the times.

    `control` takes a 0-d time and points, or holds a function of points for each of the times.
    `noise` gives standard normals (n, noise_dim) for each step.
    """
    step = sde.SCHEMES[scheme]
    controls = [partial(control, t) for t in times] if callable(control) else control

    def drift(k: int, y: Tensor) -> Tensor:
        return problem.drift(times[k], y, controls[k](y), crowd_of(y))

    for k, (dt, normal) in enumerate(zip(times.diff(), noise, strict=True)):
        v = controls[k](x)
        yield x, v
        b = problem.drift(times[k], x, v, crowd_of(x))
        x = step(partial(drift, k + 1), dt, x, b, noise_over(problem, dt, normal))
    yield x, controls[-1](x)


def follow_within_population(
    problem: "Problem", control: Control, guests: Tensor, times: Tensor, rng: torch.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Like `follow`, for chosen points that feel the problem's population and do not change it."""
    hosts = HOSTS if problem.drift_coupling else 0
    x = torch.cat([problem.initial.even_sample(hosts, rng), guests]) if hosts else guests
    noise = (sampling.normal((len(x), problem.noise_dim), rng) for _ in times[1:])
    for y, v in follow(problem, control, x, times, noise, "heun", lambda y: GuestCrowd(y, hosts)):
        yield y[hosts:], v[hosts:]
