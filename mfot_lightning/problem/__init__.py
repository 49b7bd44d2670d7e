"""The mathematics of a problem: its ends, its dynamics and its cost."""

from mfot_lightning import lazy
from mfot_lightning.io.points import read_points
from mfot_lightning.problem.costs.densities import Hill, RelativeEntropy
from mfot_lightning.problem.costs.kernels import (
    CompactKernel,
    ExponentialKernel,
    GaussianKernel,
    PowerKernel,
    RadialKernel,
    RationalKernel,
)
from mfot_lightning.problem.costs.mask import Mask
from mfot_lightning.problem.costs.moving import Attraction, MovingObstacle
from mfot_lightning.problem.costs.obstacles import Box, Disc, Ellipse, Obstacle, Quadric
from mfot_lightning.problem.costs.polygon import Polygon
from mfot_lightning.problem.costs.terms import (
    Aversion,
    Congestion,
    CostTerm,
    Entropy,
    Interaction,
    Kinetic,
    Potential,
    QuadraticState,
    StateCost,
    Waiting,
)
from mfot_lightning.problem.crowd import Crowd
from mfot_lightning.problem.domain import Domain
from mfot_lightning.problem.dynamics import Dynamics, LinearDynamics
from mfot_lightning.problem.growth import Growth
from mfot_lightning.problem.laws.distributions import (
    Distribution,
    Gaussian,
    GaussianMixture,
    Uniform,
)
from mfot_lightning.problem.laws.image_density import ImageDensity
from mfot_lightning.problem.laws.samples import Samples
from mfot_lightning.problem.problem import Problem

__all__ = [
    "Attraction", "Aversion", "Box", "CompactKernel", "Congestion", "CostTerm", "Crowd", "Disc",
    "Distribution", "Domain", "Dynamics", "Ellipse", "Entropy", "ExponentialKernel", "Gaussian",
    "GaussianKernel", "GaussianMixture", "Growth", "Hill", "ImageDensity", "Interaction", "Kinetic",
    "LinearDynamics", "Mask", "MovingObstacle", "Obstacle", "Polygon", "Potential", "PowerKernel",
    "Problem", "QuadraticState", "Quadric", "RadialKernel", "RationalKernel", "RelativeEntropy",
    "Samples", "StateCost", "Uniform", "Waiting", "read_points", "read_problem",
]  # fmt: skip

# Reading a config belongs to a layer above this one, and is offered here too.
__getattr__ = lazy.attributes(__name__, ["read_problem"], "storage.config")
