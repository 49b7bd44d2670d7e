"""Time grids and steps for dX = b dt + sigma dW, from normals that the caller gives."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling

#: The drift at the end of a step, as a function of position.
Drift = Callable[[Tensor], Tensor]
#: Beside an even grid, each e-fold of the distance to an end gets this share of steps more.
_LAYER_SHARE = 0.25
#: With more sources of noise, sigma's derivatives along each would take most of a step's work.
MOST_SOURCES = 8
#: Drawn times are denser near both ends by 1 / (1 - this), since flows change fastest there.
DRAWN_GRADING = 0.7


def graded(s: Tensor, grading: float) -> Tensor:
    """Map [0, 1] onto itself, with spacing at both ends smaller by the factor 1 - grading."""
    return s - grading * torch.sin(2 * math.pi * s) / (2 * math.pi)


def graded_spacing(s: Tensor, grading: float) -> Tensor:
    """The derivative of `graded`."""
    return 1 - grading * torch.cos(2 * math.pi * s)


def graded_draw(
    times: int, group: int, dim: int, rng: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Quasi-random shares of the horizon, their `graded_spacing`, and normals for points at them.

    The normals are (times, group, dim + 1).
    """
    cube = sampling.sobol(times * group, dim + 2, rng)
    level, normal = cube[:times, 0], torch.special.ndtri(cube[:, 1:]).view(times, group, -1)
    return graded(level, DRAWN_GRADING), graded_spacing(level, DRAWN_GRADING), normal


def time_grid(horizon: float, steps: int, grading: float = 0.0, shift: float = 0.0) -> Tensor:
    """`steps + 1` times from 0 to `horizon`; the inner ones move by `shift` of a step."""
    s = (torch.arange(steps + 1, dtype=torch.float64, device="cpu") + shift) / steps
    times = graded(s, grading) * horizon
    times[0], times[-1] = 0.0, horizon
    return times


def boundary_grid(horizon: float, steps: int, layers: tuple[float, float]) -> Tensor:
    """Times whose steps shrink with the distance to each end, down to that end's layer's length.

    A bridge's feedback grows as 1 / (time left + layer), so each step then has as much of it.
    """
    first, last = (layer / horizon for layer in layers)

    def count(s: Tensor) -> Tensor:
        return s + _LAYER_SHARE * ((s / first).log1p() - (-s / (1 + last)).log1p())

    low = torch.zeros(steps + 1, dtype=torch.float64, device="cpu")
    high, wanted = low + 1, time_grid(1, steps) * count(low + 1)
    for _ in range(60):
        middle = (low + high) / 2
        early = count(middle) < wanted
        low, high = torch.where(early, middle, low), torch.where(early, high, middle)
    low[0], low[-1] = 0.0, 1.0
    return horizon * low


def with_breaks(times: Tensor, breaks: Iterable[float]) -> Tensor:
    """The times, with steps that end just before each break and start at it.

    No step then spans a break, at which the drift may jump.
    """
    at = times.new_tensor(list(breaks))
    return torch.cat([times, at, at.nextafter(0 * at)]).unique()


def euler_step(drift: Drift, dt: Tensor, x: Tensor, b: Tensor, noise: Tensor) -> Tensor:
    """One step of weak order 1. `b` is the drift at its start."""
    return torch.addcmul(x + noise, b, dt)


def heun_step(drift: Drift, dt: Tensor, x: Tensor, b: Tensor, noise: Tensor) -> Tensor:
    """One step of weak order 2, if the noise is constant or is that of `varying_noise`."""
    guess = euler_step(drift, dt, x, b, noise)
    return torch.addcmul(guess, drift(guess) - b, dt / 2)


SCHEMES = {"euler": euler_step, "heun": heun_step}


def varying_noise(
    sigma_at: Callable[[Tensor, Tensor], Tensor], times: Tensor, x: Tensor, b: Tensor, z: Tensor
) -> Tensor:
    """What noise adds (n, d) between two times, from x with the drift b, given normals z (n, k).

    These are the terms of weak order 2 (Kloeden and Platen, section 15.1), with differences along
    each source for the derivatives, and no Lévy area. So the order is 2 where the sources commute,
    as one source or geometric noise does. Otherwise it is 1, as it is above `MOST_SOURCES`.
    """
    sigma, dt = sigma_at(times[0], x), (times[1] - times[0]).abs()
    root, k = dt.sqrt(), z.shape[-1]
    if k > MOST_SOURCES:
        return (sigma * z[:, None]).sum(-1) * root
    along = sigma.permute(2, 0, 1) * root
    points = torch.addcmul(x, b, dt) + torch.cat([0 * along[:1], along, -along])
    later, ahead, behind = sigma_at(times[1], points).split([1, k, k])
    slopes, bend = (ahead - behind) / 2, (ahead + behind).sum(0) / 2 - k * later[0]
    mean = (sigma + later[0] + bend + (slopes * z.T[..., None, None]).sum(0)) / 2
    return ((mean * z[:, None]).sum(-1) - slopes.diagonal(0, 0, 3).sum(-1) / 2) * root


def integrate(
    field: Callable[[int, Tensor], tuple[Tensor, Tensor]],
    x: Tensor,
    times: Tensor,
    normals: Iterable[Tensor],
    noise: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor],
    scheme: str = "heun",
    reflect: Callable[[Tensor, Tensor], Tensor] = lambda x, y: y,
    absorb: Callable[[Tensor, Tensor, Tensor], Tensor] = lambda t, dt, x: x,
    longest: Tensor | None = None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the positions and the controls at each of the times, which may run backwards.

    `field(k, x)` gives the drift and the control at `times[k]`. `noise(two times, x, drift, z)` is
    what a step adds, given its `normals` z. `reflect(x, y)` is where walls let a step from x to y
    end, and `absorb(t, dt, x)` is where it ends after all, if it may have touched an exit on the
    way. In one step, the drift moves no coordinate by more than its `longest` (d,).
    """

    def tamed(b: Tensor, dt: Tensor) -> Tensor:
        return b if longest is None else b.clamp(-longest / dt, longest / dt)

    def drift(k: int, dt: Tensor, start: Tensor, y: Tensor) -> Tensor:
        return tamed(field(k, reflect(start, y))[0], dt)

    for k, (dt, z) in enumerate(zip(times.diff().abs(), normals, strict=True)):
        b, v = field(k, x)
        yield x, v
        b = tamed(b, dt)
        y = SCHEMES[scheme](
            partial(drift, k + 1, dt, x), dt, x, b, noise(times[k : k + 2], x, b, z)
        )
        x = absorb(times[k + 1], dt, reflect(x, y))
    yield x, field(len(times) - 1, x)[1]


def quadrature(times: Tensor, scheme: str = "heun") -> Tensor:
    """Weights for a time integral, of the scheme's order: left rectangles or trapezoids."""
    left = torch.nn.functional.pad(times.diff(), (0, 1))
    return left if scheme == "euler" else (left + left.roll(1)) / 2


def refined_noise(total: Tensor, steps: int, rng: torch.Generator) -> Tensor:
    """Standard normals (steps, ...) for the equal parts of a step whose own normals are `total`."""
    shape = (steps, *total.shape)  # single precision is drawn five times as fast
    z = torch.randn(shape, generator=rng, dtype=torch.float32, device="cpu").double()
    return z - z.mean(0) + total / steps**0.5


def merged_noise(z: Tensor, lengths: Tensor, count: int) -> Tensor:
    """Standard normals for steps that each join `count` of those of z (steps, n, width)."""
    shares = lengths.view(-1, count) / lengths.view(-1, count).sum(1, keepdim=True)
    return (z.unflatten(0, (-1, count)) * shares.sqrt()[..., None, None]).sum(1)
