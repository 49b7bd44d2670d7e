"""The paper's figures, with the three methods side by side."""

import io
from pathlib import Path

from common.printed import METHODS

import mfot_lightning as mfot
from mfot_lightning.api import shipped
from mfot_lightning.api.folders import SOLUTION
from mfot_lightning.figures import Scene, control_figure, density_figure, loss_figure
from mfot_lightning.io.writing import write_bytes
from mfot_lightning.reference import find_reference
from reproduction.plan import Run


def draw(root: Path, recipe: str, case: str, seed: int, agents: int | None) -> None:
    """Write figures/RECIPE/CASE_*.png from the saved runs. The reference is the local problem's."""
    solutions, figures = {}, {}
    for run in (Run(recipe, case, method) for method in METHODS):
        if (path := root / run.name / SOLUTION).is_file():
            solution = mfot.load(path)
            solutions[run.method if run.problem == case else f"{run.method} (kernel)"] = solution
            figures[f"losses_{run.method}"] = loss_figure({run.method: solution})
    if not solutions:
        return
    reference = find_reference(mfot.read_problem(shipped.find(case)))
    scene = Scene(solutions, reference or False, agents, seed)
    figures |= {"density": density_figure(scene), "control": control_figure(scene)}
    for name, figure in figures.items():
        if figure is not None:
            png = io.BytesIO()
            figure.savefig(png, format="png")
            write_bytes(root / "figures" / recipe / f"{case}_{name}.png", png.getvalue())
