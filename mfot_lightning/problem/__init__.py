"""The mathematics of a problem: its ends, its dynamics and its cost."""

from mfot_lightning.problem.config import read_problem
from mfot_lightning.problem.costs import (
    Aversion,
    Congestion,
    CostTerm,
    Entropy,
    Interaction,
    Kinetic,
    Potential,
    QuadraticState,
    StateCost,
)
from mfot_lightning.problem.crowd import Crowd
from mfot_lightning.problem.distributions import Distribution, Gaussian, GaussianMixture, Uniform
from mfot_lightning.problem.dynamics import Dynamics, LinearDynamics
from mfot_lightning.problem.image_density import ImageDensity
from mfot_lightning.problem.kernels import (
    CompactKernel,
    ExponentialKernel,
    GaussianKernel,
    PowerKernel,
    RadialKernel,
    RationalKernel,
)
from mfot_lightning.problem.mask import Mask
from mfot_lightning.problem.moving import Attraction, MovingObstacle
from mfot_lightning.problem.obstacles import Box, Disc, Ellipse, Obstacle, Quadric
from mfot_lightning.problem.points import read_points
from mfot_lightning.problem.problem import Problem
from mfot_lightning.problem.samples import Samples

__all__ = [
    "Attraction",
    "Aversion",
    "Box",
    "CompactKernel",
    "Congestion",
    "CostTerm",
    "Crowd",
    "Disc",
    "Distribution",
    "Dynamics",
    "Ellipse",
    "Entropy",
    "ExponentialKernel",
    "Gaussian",
    "GaussianKernel",
    "GaussianMixture",
    "ImageDensity",
    "Interaction",
    "Kinetic",
    "LinearDynamics",
    "Mask",
    "MovingObstacle",
    "Obstacle",
    "Potential",
    "PowerKernel",
    "Problem",
    "QuadraticState",
    "Quadric",
    "RadialKernel",
    "RationalKernel",
    "Samples",
    "StateCost",
    "Uniform",
    "read_points",
    "read_problem",
]
