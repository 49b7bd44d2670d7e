"""Which measured rows descend from which: a solution, as a sparse matrix between its samples."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.modes import computing
from mfot_lightning.numerics.neighbours import Blocks
from mfot_lightning.numerics.watch import tick
from mfot_lightning.problem import Samples, scales
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.simulation.transport import outcomes

#: The descendants of all rows together, if the policy can `jump` and if they must be simulated.
_JUMPED, _SIMULATED = 2**20, 2**15
#: Each row has between so few and so many. With 256, a fate's share errs by 3% at most.
_FEWEST, _MOST = 8, 256
#: Rounds of scaling the columns and the rows in turn.
_SCALINGS = 30


def _descendants(
    leg: ControlledProcess, x: Tensor, start: float, draws: int | None, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """One outcome at the leg's end (n, d) for each point, and its mass (n,); so many times."""
    rng = sampling.generator(seed, -17)
    can_jump = start == 0 and leg.policy.jump(x[:1], rng) is not None
    draws = draws or min(max((_JUMPED if can_jump else _SIMULATED) // len(x), _FEWEST), _MOST)
    draws = draws if leg.problem.noise_dim else 1
    if can_jump:
        for y, folds in filter(None, (leg.policy.jump(x, rng) for _ in range(draws))):
            yield y, folds.exp()
    else:
        parts = zip(*outcomes(leg, x, start, leg.problem.horizon, draws, seed), strict=True)
        yield from zip(*(torch.cat(each, 1) for each in parts), strict=True)


def _mean_of(entries: Sequence[tuple[Tensor, ...]], shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = (torch.cat(each).numpy() for each in zip(*entries, strict=True))
    return sparse.csr_array((values / len(entries), (rows, columns)), shape)


@computing(gradients=False)
def links(
    leg: ControlledProcess, x: Tensor, start: float, draws: int | None, seed: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Two matrices from points x (n, d) at a time of a leg to the rows of its target.

    In the first, each descendant gives its mass to the nearest row. In the second, each row gives
    its weight to the point whose descendant is nearest.
    """
    target, unit = leg.problem.target, scales.measure(leg.problem).reach
    assert isinstance(target, Samples)
    used = target.weights.nonzero()[:, 0]
    blocks, everyone = Blocks(target.points[used] / unit), torch.arange(len(x), device="cpu")
    sent, claimed = [], []
    for y, masses in _descendants(leg, x, start, draws, seed):
        tick("following the cells")
        ahead, back = blocks.links(y / unit)
        rows = used[back >= 0]
        sent.append((masses.nan_to_num(0, 0, 0), everyone, used[ahead]))
        claimed.append((target.weights[rows], back[back >= 0], rows))
    shape = len(x), len(target.points)
    return _mean_of(sent, shape), _mean_of(claimed, shape)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """0 for 0, so that an empty row or column stays empty."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)


def offspring(leg: ControlledProcess, draws: int | None, seed: int) -> sparse.csr_array:
    """The mass that each initial row of a leg, for a mass of 1, sends to each row of its target.

    In many dimensions a few central rows are everyone's nearest. So both kinds of `links` are
    joined, and are scaled to the target's weights and to each initial row's growth.
    """
    initial, target = leg.problem.ends
    assert isinstance(initial, Samples) and isinstance(target, Samples)
    sent, claimed = links(leg, initial.points, 0.0, draws, seed)
    grown, weights = sent.sum(1), initial.weights.numpy()
    wanted = target.weights.numpy() * (weights @ grown)
    both = sent + sparse.diags_array(reciprocal(weights) * wanted.sum()) @ claimed
    rows = np.ones_like(grown)
    for _ in range(_SCALINGS):
        columns = wanted * reciprocal((weights * rows) @ both)
        rows = grown * reciprocal(both @ columns)
    return sparse.csr_array(sparse.diags_array(rows) @ both @ sparse.diags_array(columns))
