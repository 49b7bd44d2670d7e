"""Agents with a noise of their own, a strong drift, or neighbours."""

import torch

import mfot_lightning as mfot


class Steered(mfot.Dynamics):
    def drift(self, t, x, v, crowd):
        return v


class Geometric(Steered):
    def diffusion(self, t, x):
        return torch.diag_embed(0.5 * x)


class Rough(Steered):
    """Its noise depends on the time and on every coordinate, and has one more source."""

    def diffusion(self, t, x):
        own = torch.diag_embed(0.4 + 0.2 * x.roll(1, -1).sin())
        return torch.cat([own, (0.3 * t[..., None] * x.cos())[..., None]], -1)


class Wells(mfot.Dynamics):
    def __init__(self, depth):
        super().__init__(0.5)
        self.depth = depth

    def drift(self, t, x, v, crowd):
        return v + self.depth * x * (1 - x * x)


def pulled(dim=1, dynamics=None, **parts):
    """From N(0, 0.09), with the terminal cost 2 |x - 2|^2."""
    start, pull = mfot.Gaussian([0.0] * dim, 0.09), mfot.Attraction([2.0] * dim, 2.0)
    dynamics = dynamics or mfot.LinearDynamics(sigma=0.4)
    return mfot.Problem(start, None, dynamics, terminal_cost=pull, **parts)


def double_well(depth=4.0):
    ends = mfot.Gaussian([-1.0], 0.02), mfot.Gaussian([1.0], 0.02)
    return mfot.Problem(*ends, Wells(depth), horizon=2.0)
