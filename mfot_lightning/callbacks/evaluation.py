"""The paper's five metrics during training, from a small simulation."""

import lightning as L

from mfot_lightning import checks
from mfot_lightning.callbacks.occasional import Occasional
from mfot_lightning.evaluation.report import glance
from mfot_lightning.evaluation.simulation import GROUPS
from mfot_lightning.methods.base import MethodModule
from mfot_lightning.reference import find_reference

_METRICS = ("cost", "w2", "density_error", "relative_error", "control_error")


class Evaluation(Occasional):
    """Log `eval/KEY` for the best solution so far, against the ground truth where there is one.

    These are rough values of the report's figures. The noise never changes, so curves are smooth.
    With snapshots, they are those of the leg that is being trained.

    Args:
        share: the part of the training time to spend on it; 0 turns it off.
        every_n_steps: evaluate after every so many iterations instead, whatever that costs.
        agents: the size of the simulated population.
    """

    pause = 1.0
    tags = tuple(f"eval/{key}" for key in _METRICS)

    def __init__(
        self, share: float = 0.03, every_n_steps: int | None = None, agents: int = 256
    ) -> None:
        super().__init__(share, every_n_steps)
        self.agents = checks.count(agents, "Evaluation agents", 16 * GROUPS) + -agents % GROUPS

    def prepare(self, module: MethodModule) -> None:
        find_reference(module.problem)

    def look(self, trainer: L.Trainer, module: MethodModule) -> None:
        report = glance(module.leg_solution(), self.agents)
        module.record({f"eval/{key}": report[key] for key in _METRICS if key in report})
