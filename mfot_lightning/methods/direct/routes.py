"""A start for the direct method among walls, since gradients along paths cannot change a route.

A guide finds a flow that goes round, the network learns its drift by regression, and simulation
only polishes the result.
"""

import math

import torch

from mfot_lightning.methods.direct import lattice_guide, tube_guide
from mfot_lightning.methods.direct.lessons import Lessons
from mfot_lightning.methods.direct.schedule import Grid
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem, probe, terrain
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.scales import Scales

#: Routes bend, so they take a warm start this many times as long as straight bridges do.
LONGER = 5
#: The sines of position that let the network turn sharply at a wall.
RIPPLES = 128
#: A control is finished if it costs at most this share more than the optimal flow that it learnt.
AS_GOOD = 0.01
#: Within this share of the target's spread a control has arrived, with no need of further tests.
ARRIVED = 0.03
#: Every check is on a grid so many times the finest of training. Scores then compare, and do not
#: favour a control that suits long steps.
FINER = 4
#: Polishing starts with the rate halved so many times, lest it shake the crowd off its route.
POLISHING_STAGE = 3
#: C_W is so many times higher, since the multiplier has no time to undo a drift off target.
FIRMER = 30
#: On the finest grid, polishing has this many times fewer iterations than a run without routes.
_SHORTER = 32


def polishing_budget(iterations: int, grid: Grid) -> int:
    """As much work on either grid."""
    return math.ceil(iterations / _SHORTER * grid.most_steps / grid.time_steps)


@computing(gradients=True)
def apply_to(problem: Problem) -> bool:
    """Whether there are routes to choose between, and the control can follow any."""
    if problem.drift_coupling or not terrain.of(problem).rough:
        return False
    t, x = probe.points(problem, 3, 4)
    v = x.new_zeros((*t.shape, problem.control_dim), requires_grad=True)
    B = derivatives.jacobian(problem.drift(t, x, v, ParticleCrowd(x)), v).detach()
    return bool((torch.linalg.matrix_rank(B) == problem.dim).all())


@computing(gradients=False)
def find(problem: Problem, units: Scales, seed: int) -> Lessons:
    """Every rank, and a resumed run, finds the same."""
    found = lattice_guide.teach(problem, units, seed) if problem.dim == 2 else None
    return found or tube_guide.teach(problem, units, seed)
