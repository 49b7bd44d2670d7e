"""Lessons from Gaussian paths to the forecast of a free end, which is a mixture as it stands."""

import torch
from torch import Tensor

from mfot_lightning.methods.direct import lessons
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Problem

#: The most lessons, which a smooth flow needs few of, and how many are made at once.
_LESSONS, _CHUNK = 2**16, 2**11


def applies_to(problem: Problem) -> bool:
    """Whether the forecast keeps each group whole. Gaussian paths are a dear way to split one."""
    first, last = (law.components() for law in problem.ends)
    return bool(problem.target is None and first and last and len(last[0]) in (1, len(first[0])))


def _paths(problem: Problem) -> FieldNetworks:
    return FieldNetworks(problem, "mlp", 1, 1, 0, True, None, True, 0)


@computing(gradients=False)
def pairs(problem: Problem, n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Where n agents on those paths start and end. Pairing two samples fails in many dimensions."""
    paths, normal = _paths(problem), sampling.matched_normal(n, problem.dim + 1, rng)
    start, end = (paths.propose(0 * normal[:, 0] + t, normal)[0] for t in (0, problem.horizon))
    return start, end


@computing(gradients=False)
def teach(problem: Problem, seed: int) -> lessons.Lessons:
    """Every rank, and a resumed run, finds the same."""
    paths = _paths(problem)
    n, rng, rows = min(_LESSONS, lessons.count(problem)), sampling.generator(seed, 4), []
    for t in (problem.horizon * sampling.uniform((n,), rng)).split(_CHUNK):
        x = paths.propose(t, sampling.normal((len(t), problem.dim + 1), rng))[0]
        rows.append((t, x, paths.base_flow(paths.locate(t, x), paths.hamiltonian.nu)[1]))
    t, x, drift = map(torch.cat, zip(*rows, strict=True))
    return lessons.Lessons(t, x, drift)
