"""The mathematics of a problem: its ends, its dynamics and its cost."""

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
from mfot_lightning.problem.problem import Problem
from mfot_lightning.problem.samples import Samples

__all__ = [
    "Aversion",
    "Congestion",
    "CostTerm",
    "Crowd",
    "Distribution",
    "Dynamics",
    "Entropy",
    "Gaussian",
    "GaussianMixture",
    "Interaction",
    "Kinetic",
    "LinearDynamics",
    "Potential",
    "Problem",
    "QuadraticState",
    "Samples",
    "StateCost",
    "Uniform",
]
