"""How much a limit on the control holds the crowd back, and whether the control keeps to it."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mfot_lightning.evaluation.verdict import Evidence

#: A control within this share of the way from the set's centre to its edge is at the limit.
_AT_LIMIT = 0.98
#: A control may pass the edge by this share, which rounding in single precision explains.
_ROUNDING = 1e-6


def figures(e: Evidence, positions: Mapping[float, Tensor]) -> dict[str, float]:
    """The report's, from the agents (n, d) at some times. They are noted in the evidence too."""
    problem, policy = e.solution.problem, e.solution.policy
    if (controls := problem.control_set) is None:
        return {}
    times = next(iter(positions.values())).new_tensor([*positions])
    v = torch.stack(list(map(policy.control, times, positions.values())))
    inside = problem.inside(torch.stack([*positions.values()]))
    weights = torch.ones_like(v[..., 0]) if inside is None else inside

    def share_beyond(stretch: float) -> float:
        """Of the agents' time, with the set stretched by this factor."""
        own = controls.centre + (v - controls.centre) / stretch
        is_beyond = ((controls.project(own) - own).abs() > _ROUNDING * controls.half_widths).any(-1)
        part, whole = (torch.trapezoid(w.sum(1), times) for w in (weights * is_beyond, weights))
        return (part / whole).item()

    if share := share_beyond(1.0):
        e.faults.append(f"the control is outside controls for {share:.1%} of the agents' time")
    e.saturated = share_beyond(_AT_LIMIT)
    return {"saturated_share": e.saturated}
