"""Mean field optimal transport with PyTorch Lightning."""

from pathlib import Path as _Path

from mfot_lightning import storage as _storage
from mfot_lightning.api import load, solve
from mfot_lightning.callbacks import (
    AlphaAnnealing,
    Checkpoints,
    Evaluation,
    Figures,
    Interruptions,
    PenaltyAnnealing,
    Progress,
)
from mfot_lightning.data.collocation import CollocationDataModule
from mfot_lightning.data.particles import ParticleDataModule
from mfot_lightning.errors import (
    CheckpointError,
    MFOTError,
    NonFiniteLossError,
    ProblemError,
    UnsupportedProblemError,
)
from mfot_lightning.evaluation.metrics import (
    ControlError,
    DensityError,
    RelativeError,
    TerminalWasserstein,
    TotalCost,
)
from mfot_lightning.evaluation.report import Report
from mfot_lightning.evaluation.report import make_report as _make_report
from mfot_lightning.methods.admm import DeepADMMModule
from mfot_lightning.methods.dgm import DGMModule
from mfot_lightning.methods.direct import DirectControlModule
from mfot_lightning.problem import (
    Attraction,
    Aversion,
    Box,
    CompactKernel,
    Congestion,
    CostTerm,
    Crowd,
    Disc,
    Distribution,
    Dynamics,
    Ellipse,
    Entropy,
    ExponentialKernel,
    Gaussian,
    GaussianKernel,
    GaussianMixture,
    ImageDensity,
    Interaction,
    Kinetic,
    LinearDynamics,
    Mask,
    MovingObstacle,
    Obstacle,
    Potential,
    PowerKernel,
    Problem,
    QuadraticState,
    Quadric,
    RadialKernel,
    RationalKernel,
    Samples,
    StateCost,
    Uniform,
    read_points,
    read_problem,
)
from mfot_lightning.solution import Paths, Solution

__version__ = "0.1.0"

__all__ = [
    "AlphaAnnealing",
    "Attraction",
    "Aversion",
    "Box",
    "CheckpointError",
    "Checkpoints",
    "CollocationDataModule",
    "CompactKernel",
    "Congestion",
    "ControlError",
    "CostTerm",
    "Crowd",
    "DGMModule",
    "DeepADMMModule",
    "DensityError",
    "DirectControlModule",
    "Disc",
    "Distribution",
    "Dynamics",
    "Ellipse",
    "Entropy",
    "Evaluation",
    "ExponentialKernel",
    "Figures",
    "Gaussian",
    "GaussianKernel",
    "GaussianMixture",
    "ImageDensity",
    "Interaction",
    "Interruptions",
    "Kinetic",
    "LinearDynamics",
    "MFOTError",
    "Mask",
    "MovingObstacle",
    "NonFiniteLossError",
    "Obstacle",
    "ParticleDataModule",
    "Paths",
    "PenaltyAnnealing",
    "Potential",
    "PowerKernel",
    "Problem",
    "ProblemError",
    "Progress",
    "QuadraticState",
    "Quadric",
    "RadialKernel",
    "RationalKernel",
    "RelativeError",
    "Report",
    "Samples",
    "Solution",
    "StateCost",
    "TerminalWasserstein",
    "TotalCost",
    "Uniform",
    "UnsupportedProblemError",
    "__version__",
    "load",
    "read_points",
    "read_problem",
    "solve",
]


def _export(solution: Solution, path: str | _Path) -> None:
    from mfot_lightning.evaluation.export import export  # the exporter is slow to load

    export(solution, path)


Solution.services.update(report=_make_report, save=_storage.save, export=_export)
