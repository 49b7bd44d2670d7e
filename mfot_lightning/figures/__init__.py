"""Figures of one solution, or of several side by side. None of them touches pyplot.

>>> from mfot_lightning import Gaussian, Problem
>>> from mfot_lightning.reference import solve_reference
>>> exact = solve_reference(Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0)))
>>> len(density_figure(Scene({"exact": exact})).axes)
1
"""

from mfot_lightning.figures.control import control_figure
from mfot_lightning.figures.density import density_figure, snapshots_figure
from mfot_lightning.figures.losses import loss_figure
from mfot_lightning.figures.paths import paths_figure
from mfot_lightning.figures.scene import Scene
from mfot_lightning.figures.standard import save_animation, save_figures, standard_figures

__all__ = [
    "Scene",
    "control_figure",
    "density_figure",
    "loss_figure",
    "paths_figure",
    "save_animation",
    "save_figures",
    "snapshots_figure",
    "standard_figures",
]
