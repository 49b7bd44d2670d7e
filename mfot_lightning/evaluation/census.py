"""The cost of a population that starts from data, where one far row can outweigh the rest."""

import math
from dataclasses import replace

import torch

from mfot_lightning.evaluation.simulation import Outcome
from mfot_lightning.problem import Problem, Samples, scales


def by_rows(problem: Problem, outcome: Outcome) -> Outcome:
    """Give each row its own weight, if agents start from them all. Only chance is then an error.

    Otherwise, the error grows by what it costs to cross the part of the data's width they lack.
    """
    law, start = problem.initial, outcome.snapshots[0.0]
    if not isinstance(law, Samples) or outcome.ran_away:
        return outcome
    n, used = len(start), law.weights > 0
    if used.sum() <= n:
        index = torch.cat([start, law.points[used]]).unique(dim=0, return_inverse=True)[1]
        row, rows = index[:n], int(index.max()) + 1
        weights = index[n:].bincount(law.weights[used], rows)
        counts = row.bincount(minlength=rows).to(weights)
        if counts.min() >= (2 if problem.noise_dim or problem.coupling else 1):
            means = torch.stack([row.bincount(term, rows) for term in outcome.costs]) / counts
            stretch = n * weights / (counts * (counts - 1).clamp_min(1)).sqrt()
            costs = (means @ weights)[:, None] + stretch[row] * (outcome.costs - means[:, row])
            return replace(outcome, costs=costs)
    lacking = law.moments()[1].diagonal().sqrt() - start.std(0, correction=0)
    unseen = (lacking / scales.measure(problem).reach).square().sum().item()
    return replace(outcome, bias=math.hypot(outcome.bias, unseen))
