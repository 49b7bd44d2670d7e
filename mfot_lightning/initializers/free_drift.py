"""The crowd left to itself, as a start."""

from dataclasses import dataclass

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.initializers.base import Flow, Initializer
from mfot_lightning.initializers.solved import flow_of_earlier
from mfot_lightning.networks.policy import Rest
from mfot_lightning.problem import Problem, scales
from mfot_lightning.simulation.process import ControlledProcess

#: Its miss must be under this share of the way that a control on straight lines would make up for.
_NEAR = 0.1


@dataclass(frozen=True)
class FreeDrift(Initializer):
    """No control, where a strong drift does most of the work. A bridge would fight that drift."""

    def flow(self, problem: Problem, seed: int) -> Flow:
        flow = flow_of_earlier(ControlledProcess(problem, Rest(problem), ""), problem, seed)
        units, final = scales.measure(problem), flow.x[flow.t == flow.t.max()]
        miss = (final.mean(0) - units.means[1]).hypot(final.std(0) - units.deviations[1])
        straight = units.means.diff(dim=0)[0] - problem.horizon * scales.linearise(problem).free
        if (miss / units.move).norm() > _NEAR * (straight / units.move).norm():
            raise UnsupportedProblemError("left to itself, the crowd ends far from where it should")
        return flow
