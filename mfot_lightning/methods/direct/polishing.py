"""The direct method among walls, where gradients along paths cannot change a route.

An initializer finds a flow that goes round, the network learns its drift by regression, and
simulation only polishes the result.
"""

import math

import torch

from mfot_lightning.evaluation.arrival import arrival_of
from mfot_lightning.initializers import Flow
from mfot_lightning.methods.direct.particles import Rollout
from mfot_lightning.methods.direct.schedule import USELESS_ERROR, TimeGrid
from mfot_lightning.methods.direct.validation import Findings
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem, scales

#: Routes bend, so they take a warm start this many times as long as straight bridges do.
LONGER = 5
#: A control is finished if it costs at most this share more than the optimal flow that it learnt.
_AS_GOOD = 0.01
#: Within this share of the target's spread a control has arrived, with no need of further tests.
_ARRIVED = 0.03
#: Every check is on a grid so many times the finest of training. Scores then compare, and do not
#: favour a control that suits long steps.
FINER = 4
#: Polishing starts with the rate halved so many times, lest it shake the crowd off its route.
FIRST_STAGE = 3
#: On the finest grid, polishing has this many times fewer iterations than a run without routes.
_SHORTER = 32
#: The report's doubt, until training has improved on such a start.
STAND_IN = "the control is still that of a simpler problem, since training has not improved on it"


def budget(iterations: int, grid: TimeGrid, share: float) -> int:
    """As much work on either grid."""
    return math.ceil(share * iterations / _SHORTER * grid.most_steps / grid.time_steps)


def share_needed(problem: Problem, flow: Flow) -> float:
    """Of the usual budget. In a domain a flow is optimal, or else lacks whole terms."""
    return 1.0 if problem.domain is None else 0.5 if flow.is_optimal else 2.0


def is_needless(
    problem: Problem,
    flow: Flow,
    found: Findings,
    run: Rollout,
    distance: float,
    seed: int,
    ranks: Ranks,
) -> bool:
    """Whether the control arrives, and is as good as its flow or too sharp for any grid."""
    terms = zip(run.terms, problem.all_dependences, strict=True)
    alone = ranks.mean(torch.stack([f * (not on.crowd) for f, on in terms]).sum()).item()
    allowed = _AS_GOOD * found.size * scales.measure(problem).cost
    is_as_good = flow.cost is not None and alone < flow.cost + allowed
    is_own = flow.is_optimal or not problem.coupling  # or the crowd's costs are still to be learnt
    if not (is_as_good or (is_own and found.grid_error > USELESS_ERROR)):
        return False
    # The report's tests allow for a target of few points.
    return distance < _ARRIVED or arrival_of(problem, run.final.cpu(), seed).miss is None
