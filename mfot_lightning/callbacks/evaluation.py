"""The paper's five metrics during training, from a small simulation."""

import math

import lightning as L
import torch

from mfot_lightning.callbacks.occasional import Occasional
from mfot_lightning.evaluation import metrics, terminal
from mfot_lightning.evaluation.simulation import GROUPS, SPANS, simulate
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import checks
from mfot_lightning.reference import find_reference
from mfot_lightning.solution import Solution

_STEPS, _TIMES = 2 * SPANS, 8


@torch.no_grad()
def quick_figures(solution: Solution, agents: int) -> dict[str, float]:
    """Rough values of the report's figures. The noise never changes, so curves are smooth."""
    problem, rng = solution.problem, sampling.generator(0, -11)
    outcome = simulate(solution, agents, _STEPS, seed=0)
    cost = metrics.TotalCost(sync_on_compute=False)
    cost.update(outcome.path_costs)
    figures = {"cost": cost.compute().item()}
    if not (outcome.final.abs().max() < 1e100 and math.isfinite(figures["cost"])):
        return {}
    w2 = metrics.TerminalWasserstein(sync_on_compute=False)
    w2.update(outcome.final, problem.target.even_sample(agents, rng))
    figures["w2"] = w2.compute().item()
    if problem.target.has_density:
        figures["density_error"] = terminal.density_error(problem.target, outcome.final, seed=0)
    if (reference := find_reference(problem)) is None:
        return figures
    if optimum := reference.info["optimal_cost"]:
        relative = metrics.RelativeError(optimum, sync_on_compute=False)
        relative.update(outcome.path_costs)
        figures["relative_error"] = relative.compute().item()
    control = metrics.ControlError(problem.horizon, sync_on_compute=False)
    for t in (problem.horizon * (k + 0.5) / _TIMES for k in range(_TIMES)):
        x = reference.policy.sample(t, agents, rng)  # type: ignore[operator]
        control.update(solution.control(t, x), reference.control(t, x))
    return figures | {"control_error": control.compute().item()}


class Evaluation(Occasional):
    """Log `eval/KEY` for the best solution so far, against the ground truth where there is one.

    Args:
        share: the part of the training time to spend on it; 0 turns it off.
        every_n_steps: evaluate after every so many iterations instead, whatever that costs.
        agents: the size of the simulated population.
    """

    pause = 1.0

    def __init__(
        self, share: float = 0.03, every_n_steps: int | None = None, agents: int = 256
    ) -> None:
        super().__init__(share, every_n_steps)
        self.agents = checks.count(agents, "Evaluation agents", 16 * GROUPS) + -agents % GROUPS

    def prepare(self, module: MethodModule) -> None:
        find_reference(module.problem)

    def look(self, trainer: L.Trainer, module: MethodModule) -> None:
        figures = quick_figures(module.solution(), self.agents)
        module.record({f"eval/{key}": value for key, value in figures.items()})
