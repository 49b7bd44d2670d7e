"""What a trained method may start from, and the choice among those when the user makes none."""

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers.base import Flow, Initializer, SampledFlow
from mfot_lightning.initializers.bridges import BrownianBridges, SchrodingerBridge
from mfot_lightning.initializers.closed_form import ClosedForm
from mfot_lightning.initializers.free_drift import FreeDrift
from mfot_lightning.initializers.grid import CoarseGrid
from mfot_lightning.initializers.lattice import Lattice
from mfot_lightning.initializers.mixture_paths import (
    CheapestPaths,
    MixturePaths,
    keeps_groups_whole,
)
from mfot_lightning.initializers.tubes import Tubes
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, probe

__all__ = [
    "BrownianBridges", "CheapestPaths", "ClosedForm", "CoarseGrid", "Flow", "FreeDrift",
    "Initializer", "Lattice", "MixturePaths", "SampledFlow", "SchrodingerBridge", "Tubes",
]  # fmt: skip


def has_routes(problem: Problem) -> bool:
    """Whether there are routes to choose between, and the control can follow any."""
    structure = problem.structure
    can_follow = structure.is_fully_actuated and not (problem.drift_coupling or problem.growth)
    return structure.has_walls and can_follow


def defaults(problem: Problem, routes: bool) -> list[Initializer]:
    """Those that suit a control network, the best first. The last takes every problem."""
    if problem.growth:
        return [SchrodingerBridge(), BrownianBridges()]
    if routes:
        return [CoarseGrid(), Lattice(), Tubes(), BrownianBridges()]
    if not problem.structure.is_fully_actuated:
        return [ClosedForm(), *_without_routes(problem)]
    return _without_routes(problem)


def _without_routes(problem: Problem) -> list[Initializer]:
    if problem.structure.stiffness.is_stiff:
        return [FreeDrift(), BrownianBridges()]
    if keeps_groups_whole(problem):
        return [MixturePaths(), BrownianBridges()]
    has_more = any(on.crowd or not on.control for on in problem.all_dependences)
    if has_more and not problem.structure.between_gaussians:  # than moving, which is then learnt
        return [SchrodingerBridge(), BrownianBridges()]
    if "density" in problem.cost_coupling:  # which may spread the crowd far wider than noise does
        return [CheapestPaths(), BrownianBridges()]
    return [BrownianBridges()]


@computing(gradients=False)
def first_flow(candidates: list[Initializer], problem: Problem, seed: int) -> Flow:
    """That of the first that takes the problem."""
    for each in candidates:
        try:
            with probe.where_defined():
                return each.flow(problem, seed)
        except UnsupportedProblemError as error:
            reason = f"{type(each).__name__} cannot start this problem: {error}."
    raise UnsupportedProblemError(f"{reason} Leave initializer out, or give another.")
