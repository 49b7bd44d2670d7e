"""Interacting particles that follow a control. Training and all results use it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.crowd import Crowd, GaussianCrowd, GuestCrowd, ParticleCrowd
from mfot_lightning.simulation import leaving
from mfot_lightning.simulation.process import ControlledProcess

Control = Callable[[Tensor, Tensor], Tensor]
CrowdOf = Callable[[Tensor], Crowd]
#: The population within which given points move, where the drift depends on the crowd.
HOSTS = 2048
#: Matching the moments of many Sobol columns bends their joint law. A cost of the carried density
#: takes that law for the initial one, and training would learn the bends. So few are stratified.
_UNBENT = 6
#: Steps shrink towards each end over at most this share of the horizon.
_LAYER = 0.05
#: The steps in between are then up to so many times as long as even ones.
_UNEVEN = 4
#: A control's stiffness is taken between so many pairs of points, this many deviations apart.
_PAIRS, _APART = 64, 0.1
#: An agent this far out has run away.
RUN_AWAY = 1e100


def even_normal(problem: Problem, n: int, columns: int, rng: torch.Generator) -> Tensor:
    """Normal numbers for the agents' starts and noise, with matched moments."""
    even = _UNBENT if problem.structure.carries_density else sampling.SOBOL_COLUMNS
    return sampling.matched_normal(n, columns, rng, even)


def draw_start_and_noise(
    problem: Problem, n: int, steps: int, rng: torch.Generator, even: bool = True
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


def noise_over(problem: Problem, t: Tensor, x: Tensor, dt: Tensor, normal: Tensor) -> Tensor:
    """What the noise at x (..., d) adds over times dt (..., 1), from normals (..., noise_dim)."""
    if problem.noise_varies:
        return (problem.sigma_at(t, x) * normal.unsqueeze(-2)).sum(-1) * dt.sqrt()
    if problem.noise_dim and problem.dynamics.sigma.ndim == 0:  # which needs no matrix product
        return normal * (problem.dynamics.sigma * dt.sqrt()).to(normal)
    return normal @ problem.sigma_at(t, x).T * dt.sqrt()


def integrate(
    problem: Problem,
    field: Callable[[int, Tensor], tuple[Tensor, Tensor]],
    x: Tensor,
    times: Tensor,
    normals: Iterable[Tensor],
    scheme: str = "heun",
    absorbs: bool = True,
) -> Iterator[tuple[Tensor, Tensor]]:
    """`sde.integrate`, with the problem's noise, walls and exits."""

    def noise(span: Tensor, y: Tensor, b: Tensor, z: Tensor) -> Tensor:
        if problem.noise_varies and scheme == "heun":
            return sde.varying_noise(problem.sigma_at, span, y, b, z)
        return noise_over(problem, span[0], y, (span[1] - span[0]).abs(), z)

    absorb = partial(leaving.absorb, problem) if absorbs else lambda t, dt, y: y
    longest = problem.structure.stiffness.longest_step
    longest = None if longest is None else constant(longest, x)
    return sde.integrate(field, x, times, normals, noise, scheme, problem.reflect, absorb, longest)


def follow(
    problem: Problem,
    control: Control | Sequence[Callable[[Tensor], Tensor]],
    x: Tensor,
    times: Tensor,
    noise: Iterable[Tensor],
    scheme: str = "heun",
    crowd_of: CrowdOf | Sequence[CrowdOf] = ParticleCrowd,
    absorbs: bool = True,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield positions (n, d) and controls (n, k) at each of the times.

    `control` takes a 0-d time and points, or holds a function of points for each of the times.
    `crowd_of` may also be one for each. `noise` gives standard normals (n, noise_dim) for each
    step. Unless it `absorbs` agents who have grazed an exit, the caller must allow for them.
    """
    controls = [partial(control, t) for t in times] if callable(control) else control
    crowds = [crowd_of] * len(times) if callable(crowd_of) else crowd_of

    def field(k: int, y: Tensor) -> tuple[Tensor, Tensor]:
        crowd = crowds[k](y)
        if problem.drift_coupling and crowd.masses is None:
            crowd.masses = problem.inside(y)
        return problem.drift(times[k], y, v := controls[k](y), crowd), v

    return integrate(problem, field, x, times, noise, scheme, absorbs)


def follow_within_population(
    problem: Problem, control: Control, guests: Tensor, times: Tensor, rng: torch.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Like `follow`, for chosen points that feel the problem's population and do not change it."""
    hosts = HOSTS if problem.drift_coupling else 0
    x = torch.cat([problem.initial.even_sample(hosts, rng), guests]) if hosts else guests
    noise = (sampling.normal((len(x), problem.noise_dim), rng) for _ in times[1:])
    for y, v in follow(problem, control, x, times, noise, "heun", lambda y: GuestCrowd(y, hosts)):
        yield y[hosts:], v[hosts:]


def stable_steps(problem: Problem) -> int:
    """The fewest with which `time_grid` follows a stiff drift, even at half as many."""
    return _UNEVEN * problem.structure.stiffness.steps


def time_grid(solution: ControlledProcess, steps: int) -> Tensor:
    """Steps that shrink towards each end as far as the control's feedback there requires."""
    problem, rng, layers = solution.problem, sampling.generator(0), []
    units = scales.measure(problem)
    for end, law in enumerate(problem.ends):
        x, t = law.even_sample(_PAIRS, rng), units.means.new_tensor(end * problem.horizon)
        x = torch.cat([x, x + _APART * units.deviations[end] * sampling.normal(x.shape, rng)])
        b = problem.drift(t, x, solution.policy.control(t, x), GaussianCrowd(x))
        change, apart = (((z[_PAIRS:] - z[:_PAIRS]) / units.length).norm(dim=1) for z in (b, x))
        layer = (apart / change).nan_to_num(0).median().item() / problem.horizon
        layers.append(problem.horizon * min(max(layer, 1e-9), _LAYER))
    return sde.boundary_grid(problem.horizon, steps, (layers[0], layers[1]))


def within_steps(
    problem: Problem, times: Tensor, x: Tensor, share: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    """Times (steps, n) and points on the Brownian bridges between positions (steps + 1, n, d).

    `share` (steps, n) is how far into its step each is. If that is uniform, a cost at these points
    has the right mean however thin a wall is, where the positions themselves may all miss it.
    """
    dt = times.diff()[:, None]
    t, y = times[:-1, None] + dt * share, torch.lerp(x[:-1], x[1:], share[..., None])
    return t, y + noise_over(problem, t, y, (dt * share * (1 - share))[..., None], normal)
