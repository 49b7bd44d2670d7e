"""The control network that a problem gets, and the memory that training it takes."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.initializers.base import blur, span
from mfot_lightning.methods.direct import validation
from mfot_lightning.methods.direct.particles import MANY_PARTNERS
from mfot_lightning.networks.control import ControlNetwork
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.sde import MOST_SOURCES
from mfot_lightning.problem import Problem, scales

#: Sines resolve fine detail up to this dimension. Above it there are too many directions.
_LOW_DIM = 3
#: Above this dimension, the usual width would be a bottleneck.
_HIGH_DIM = 16
#: A layer's width: where sines supply the detail, for most problems, and in many dimensions.
_NARROW, _USUAL, _WIDE = 32, 64, 128
#: The Fourier features that let the network turn sharply at a wall.
_FEATURES = 128
#: They turn by between so many radians over the span, and so many over the noise.
_COARSEST, _FINEST = 3.0, 5.0


def _wave_vectors(problem: Problem, seed: int) -> Tensor:
    """(d, features): across the walls, and from wide to fine."""
    units, axes = scales.measure(problem), problem.structure.rough_axes
    z = sampling.sobol(_FEATURES, axes.shape[1] + 1, sampling.generator(seed, 5))
    directions = torch.nn.functional.normalize(torch.special.ndtri(z[:, 1:])) @ axes.T
    fine = _FINEST / blur(units)
    wide = min(_COARSEST / span(units), fine)
    return (directions * wide * (fine / wide) ** z[:, :1] / units.reach).T


def network_for(problem: Problem, options: Mapping[str, Any], routes: bool) -> ControlNetwork:
    """From the module's options, where None leaves the choice open."""
    has_sines = problem.dim <= _LOW_DIM and not routes
    width = _NARROW if has_sines else _USUAL if problem.dim <= _HIGH_DIM else _WIDE
    waves = width // 2 if has_sines else 0
    # In several groups, the distance from the centre would say little of the density.
    is_one_crowd = "density" in problem.cost_coupling and problem.structure.between_gaussians
    # Coordinates that are steered through others take the crowd far off the line between its ends.
    needs_frame = is_one_crowd or not problem.structure.is_fully_actuated
    network = ControlNetwork(
        problem,
        width if options["width"] is None else options["width"],
        options["depth"] + routes,
        options["activation"],
        options["time_terms"],
        options["seed"],
        waves if options["waves"] is None else options["waves"],
        _FEATURES * routes,
        framed=needs_frame and options["warm_start"] > 0 and not routes,
    )
    if routes:
        network.wave_vectors = _wave_vectors(problem, options["seed"])
    return network


def bytes_needed(
    network: ControlNetwork, problem: Problem, particles: int, steps: int, polishes: bool
) -> float:
    """For one iteration or one check of this network. The factors are measured."""
    options = network.options
    each = 30 * (options["width"] + options["waves"]) * options["depth"]
    each += 5000 * ("density" in problem.coupling)
    each += 40 * MANY_PARTNERS * problem.dim * ("kernel" in problem.coupling)
    each += 200 * problem.dim * steps * (1 + polishes) + 30 * options["ripples"] + 16 * 256 * 4
    if problem.noise_varies:
        sources = problem.noise_dim
        each += 30 * problem.dim * sources * steps * (1 + 2 * sources * (sources <= MOST_SOURCES))
    gains = 100 * (problem.dim * max(options["time_terms"], 4)) ** 2
    return max(particles, validation.PARTICLES // 2) * each + gains
