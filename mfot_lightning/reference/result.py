"""What each reference solver hands to the dispatcher."""

from dataclasses import dataclass, field
from typing import Any

from mfot_lightning.reference.policies import ReferencePolicy


@dataclass(frozen=True)
class Result:
    """A solved problem. It does not hold the problem, so a cache of results lets problems go.

    Attributes:
        error: the change in cost under the last refinement.
        scale: the size of the cost's parts, which can cancel in the cost itself.
        reason: why the solver did not finish, if it did not.
        facts: plain data on the sizes used.
    """

    policy: ReferencePolicy
    cost: float
    error: float
    scale: float
    reason: str | None = None
    facts: dict[str, Any] = field(default_factory=dict)
