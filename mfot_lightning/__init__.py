"""Mean field optimal transport with PyTorch Lightning."""

from typing import TYPE_CHECKING

from mfot_lightning import lazy, released

if TYPE_CHECKING:
    from mfot_lightning.api import *
    from mfot_lightning.callbacks import *
    from mfot_lightning.data.collocation import *
    from mfot_lightning.data.ends import *
    from mfot_lightning.data.particles import *
    from mfot_lightning.errors import *
    from mfot_lightning.evaluation.metrics import (
        ControlError,
        DensityError,
        RelativeError,
        TerminalWasserstein,
        TotalCost,
    )
    from mfot_lightning.evaluation.report import Report
    from mfot_lightning.methods.admm.module import DeepADMMModule
    from mfot_lightning.methods.bridge.module import BridgeModule
    from mfot_lightning.methods.dgm.module import DGMModule
    from mfot_lightning.methods.direct.module import DirectControlModule
    from mfot_lightning.problem import *
    from mfot_lightning.simulation.paths import Paths
    from mfot_lightning.single_cell import Cells
    from mfot_lightning.solution import Solution
    from mfot_lightning.storage.config import read_problem

__version__ = "0.1.0"

__all__ = [
    "AlphaAnnealing", "Attraction", "Aversion", "Box", "BridgeModule", "Cells", "CheckpointError",
    "Checkpoints", "CollocationDataModule", "CompactKernel", "Congestion", "ControlError",
    "CostTerm", "Crowd", "DGMModule", "DeepADMMModule", "DensityError", "DirectControlModule",
    "Disc", "Distribution", "Domain", "Dynamics", "Ellipse", "EndsDataModule", "Entropy",
    "Evaluation", "ExponentialKernel", "Figures", "Gaussian", "GaussianKernel", "GaussianMixture",
    "Growth", "Hill", "ImageDensity", "Interaction", "Interruptions", "Kinetic", "LinearDynamics",
    "MFOTError", "Mask", "MovingObstacle", "NonFiniteLossError", "Obstacle", "ParticleDataModule",
    "Paths", "PenaltyAnnealing", "Polygon", "Potential", "PowerKernel", "Problem", "ProblemError",
    "Progress", "QuadraticState", "Quadric", "RadialKernel", "RationalKernel", "RelativeEntropy",
    "RelativeError", "Report", "Samples", "Solution", "StateCost", "TerminalWasserstein",
    "TotalCost", "Uniform", "UnsupportedProblemError", "Waiting", "__version__", "choose_noise",
    "leave_one_out", "load", "read_points", "read_problem", "solve",
]  # fmt: skip

# The quickest to import come first.
__getattr__ = lazy.attributes(
    __name__, __all__, "errors", "problem", "solution", "evaluation.metrics", "evaluation.report",
    "api", "data.collocation", "data.ends", "data.particles", "callbacks", "methods",
    "single_cell",
)  # fmt: skip


released.install()


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
