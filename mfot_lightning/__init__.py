"""Mean field optimal transport with PyTorch Lightning."""

from mfot_lightning.problem import *  # noqa
from mfot_lightning.solution import Paths, Solution  # noqa
