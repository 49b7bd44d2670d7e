"""The direct method's control: an MLP, plus an affine feedback that is polynomial in time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mfot_lightning import checks
from mfot_lightning.networks.frame import Frame, stretched
from mfot_lightning.networks.growth import GrowthNetwork
from mfot_lightning.networks.layers import chebyshev, random_weight, zeros
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.controls import limited

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": nn.functional.silu,
    "tanh": torch.tanh,
    "relu": torch.relu,
}


def _with_radius(z: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """z joined with its radius, and z over that radius.

    The radius is rounded off, to be smooth at 0. Its deviation over a standard Gaussian is about 1.
    """
    d = z.shape[axis]
    radius = (z.square().sum(axis, keepdim=True) + d).sqrt()
    return torch.cat([z, 2 * (radius - (2 * d) ** 0.5)], axis), z * (d**0.5 / radius)


class ControlNetwork(Policy):
    """v(t, x) = unit (MLP(t, z) + K(t) z + k(t)), with z the rescaled offset from a moving centre.

    Rescaling is done in float64, so float32 weights lose nothing far from the origin.

    Args:
        width: neurons in each hidden layer.
        depth: hidden layers.
        activation: "silu", "tanh" or "relu".
        time_terms: Chebyshev terms in K and k; 0 leaves a plain MLP of (t, z).
        waves: further first-layer neurons that are sines of rising frequency, for fine detail.
        ripples: Fourier features, which are sines of the position itself and feed the first layer.
            Unlike z, they stand still, as walls do. The method sets their `wave_vectors`, and their
            weights are `ground`. These names are a part of the checkpoint format.
        framed: take z in a `Frame`, which `follow` fits to a flow. The MLP then also takes |z|, and
            has one more output, a speed along z. Where a cost depends on the density, the control
            is largely a function of it, and |z| stands for it.
    """

    kind = "control"
    centres: Tensor
    length: Tensor
    unit: Tensor
    frequencies: Tensor
    wave_vectors: Tensor
    phases: Tensor
    steering: Tensor

    def __init__(
        self,
        problem: Problem,
        width: int,
        depth: int,
        activation: str,
        time_terms: int,
        seed: int,
        waves: int = 0,
        ripples: int = 0,
        framed: bool = False,
    ) -> None:
        super().__init__()
        self.options = {
            "width": checks.count(width, "width"),
            "depth": checks.count(depth, "depth"),
            "activation": checks.choice(activation, "activation", ACTIVATIONS),
            "time_terms": checks.count(time_terms, "time_terms", 0),
            "seed": seed,
            "waves": checks.count(waves, "waves", 0),
            "ripples": checks.count(ripples, "ripples", 0),
            "framed": checks.flag(framed, "framed"),
        }
        units, rng = scales.measure(problem), sampling.generator(seed)
        d, k = problem.dim, problem.control_dim
        self.horizon, self.activation = problem.horizon, ACTIVATIONS[activation]
        self.control_set = problem.control_set
        self.time_terms, self.features = time_terms, max(time_terms, 2)
        self.register_buffer("centres", units.means)
        self.register_buffer("length", units.length)
        self.register_buffer("unit", units.control * units.gentleness)

        self.space = random_weight(d + framed, width + waves, rng)
        frequencies = torch.logspace(0.2, 1, waves, dtype=torch.float64, device="cpu")
        self.register_buffer("frequencies", torch.cat([frequencies.new_ones(width), frequencies]))
        fading = 1 / (1 + torch.arange(self.features, dtype=torch.float64, device="cpu")) ** 2
        self.time = nn.Parameter(
            sampling.normal((self.features, width + waves), rng) * fading[:, None]
        )
        sizes = [width + waves] + [width] * (depth - 1)
        self.weights = nn.ParameterList(random_weight(size, width, rng) for size in sizes[:-1])
        for weight in self.weights[:1]:
            weight.data[width:] = 0  # the sines count only once training calls for them
        self.biases = nn.ParameterList(zeros(width) for _ in range(depth - 1))
        self.last = zeros(sizes[-1], k + framed)
        self.offset = zeros(max(time_terms, 1), k)
        self.gain = zeros(time_terms * d, k) if time_terms else None
        # In many dimensions the full gain must move slowly; its diagonal need not.
        self.diagonal = zeros(time_terms, k) if time_terms and k == d > 2 else None
        self.ground = zeros(ripples, width + waves) if ripples else None
        if ripples:
            self.register_buffer("wave_vectors", units.means.new_zeros(d, ripples))
            self.register_buffer("phases", 2 * math.pi * sampling.uniform((ripples,), rng))

        self.rate = GrowthNetwork(problem, width, seed) if problem.growth else None
        self.frame = Frame(d) if framed else None
        if framed:  # the control that moves each coordinate, in units of both
            steering = problem.structure.B_inverse * self.length / self.unit[:, None]
            self.register_buffer("steering", steering / steering.norm(dim=0).mean())

    def follow(self, t: Tensor, x: Tensor) -> None:
        """Fit the frame to points x (n, d) of a flow at times t (n,)."""
        assert self.frame
        s = t / self.horizon
        self.frame.fit(
            s, (x - torch.lerp(self.centres[0], self.centres[1], s[:, None])) / self.length
        )

    def _fourier_features(self, x: Tensor, bias: Tensor) -> Tensor:
        if self.ground is None:
            return bias
        angles = (x - self.centres[0]).to(self.last) @ self.wave_vectors.to(self.last)
        return bias + (angles + self.phases.to(angles)).sin() @ self.ground

    def _gains(self) -> Tensor | None:
        """The Chebyshev coefficients of K, (time_terms, d, k)."""
        if self.gain is None:
            return None
        gains = self.gain.unflatten(0, (self.time_terms, -1)) / len(self.length) ** 0.5
        return gains if self.diagonal is None else gains + self.diagonal.diag_embed()

    def _in_time(self, t: Tensor) -> tuple[Tensor, Tensor | None, Tensor, Tensor, Tensor]:
        """The centre, the frame's whitening, the time features, the first layer's bias and k(t)."""
        s, whitening = t / self.horizon, None
        centre = torch.lerp(self.centres[0], self.centres[1], s.unsqueeze(-1))
        if self.frame:
            (mean, whitening), s = self.frame.at(s), stretched(s)
            centre, whitening = centre + mean * self.length, whitening.to(self.last)
        basis = chebyshev(s, self.features).to(self.last)
        offset = basis[..., : len(self.offset)] @ self.offset
        return centre, whitening, basis, basis @ self.time, offset

    def _first_layer(self, h: Tensor) -> Tensor:
        if not self.options["waves"]:
            return self.activation(h)
        smooth, waves = h.split([self.options["width"], self.options["waves"]], -1)
        return torch.cat([self.activation(smooth), waves.sin() / 2], -1)

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return limited(self.free_control(t, x), self.control_set)

    def growth(self, t: Tensor, x: Tensor) -> Tensor:
        return super().growth(t, x) if self.rate is None else self.rate(t, x)

    def free_control(self, t: Tensor, x: Tensor) -> Tensor:
        """The network's output, before it is brought into the problem's set of controls."""
        centre, whitening, basis, bias, v = self._in_time(t)
        z = inputs = ((x - centre) / self.length).to(self.last)
        if whitening is not None:
            z = z @ whitening if t.ndim == 0 else (z.unsqueeze(-1) * whitening).sum(-2)
            inputs, outward = _with_radius(z, -1)
        if (gains := self._gains()) is not None:
            basis = basis[..., : self.time_terms]
            if t.ndim == 0:
                v = v + z @ torch.einsum("j,jdk->dk", basis, gains)
            else:
                v = v + (torch.einsum("...d,jdk->...jk", z, gains) * basis.unsqueeze(-1)).sum(-2)
        h = self._first_layer(
            inputs @ (self.space * self.frequencies.to(z)) + self._fourier_features(x, bias)
        )
        for weight, shift in zip(self.weights, self.biases, strict=True):
            h = self.activation(h @ weight + shift)
        h = h @ self.last
        if whitening is not None:
            h = h[..., :-1] + h[..., -1:] * outward @ self.steering.to(h).T
        return (v + h) * self.unit

    def on_grid(self, times: Tensor) -> list[Callable[[Tensor], Tensor]]:
        """`free_control` at each of these times, with what depends on time worked out at once.

        Layers hold a column for each point, which makes their thin products several times faster.
        """
        centres, whitenings, basis, biases, offsets = self._in_time(times)
        gains = self._gains()
        each: Sequence[Tensor | None] = [None] * len(times)
        if gains is not None:
            each = torch.einsum("tj,jdk->tkd", basis[:, : self.time_terms], gains).unbind()
        # The sines are kept apart from the other neurons, which saves joining them at each step.
        sizes = [self.options["width"], self.options["waves"]]
        first = self.space * self.frequencies.to(self.space)
        space, wave_space = (part.contiguous().T for part in first.split(sizes, 1))
        second, *later = (weight.T.contiguous() for weight in (*self.weights, self.last))
        second, wave_second = second.split(sizes, 1)
        shifts, wave_second = [bias[:, None] for bias in self.biases], wave_second / 2
        last, length, unit = self.last, self.length, self.unit

        if self.frame:  # the last output, a speed along z, has no offset
            steering, offsets = self.steering.to(last), nn.functional.pad(offsets, (0, 1))

        def control(
            centre: Tensor, whitening: Any, bias: Tensor, offset: Tensor, gain: Any, x: Tensor
        ) -> Tensor:
            z = ((x - centre) / length).to(last).T
            z = inputs = z.contiguous() if whitening is None else whitening @ z
            if whitening is not None:
                inputs, outward = _with_radius(z, 0)
            bias, wave_bias = self._fourier_features(x, bias).T.split(sizes)
            first_shift, *later_shifts = *shifts, offset
            h = torch.addmm(first_shift, second, self.activation(torch.addmm(bias, space, inputs)))
            if sizes[1]:
                h = h.addmm_(wave_second, torch.addmm(wave_bias, wave_space, inputs).sin())
            for weight, shift in zip(later, later_shifts, strict=True):
                h = torch.addmm(shift, weight, self.activation(h))
            if whitening is not None:
                h, speed = h.split([len(steering), 1])
                h = torch.addmm(h, steering, speed * outward)
            return (h if gain is None else torch.addmm(h, gain, z)).T.contiguous() * unit

        frames = [None] * len(times) if whitenings is None else whitenings
        rows = zip(centres, frames, biases[:, None], offsets[..., None], each, strict=True)
        return [partial(control, *row) for row in rows]
