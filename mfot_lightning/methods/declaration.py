"""What a method tells the rest of the package about itself."""

import pkgutil
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Offer:
    """What a method tells "auto" about a problem.

    Attributes:
        seconds: about how long it takes on such a problem. The quickest is tried first.
        why: a clause that says why it suits.
        trusted_if: what its answer must show, or the next is tried. "arrives" is for a method
            whose control is the cheapest way to wherever it ends; the others are the report's.
    """

    seconds: float
    why: str
    trusted_if: Literal["arrives", "converged", "proved"] = "converged"


@dataclass(frozen=True)
class Method:
    """Classes are named as "module:Class", so that listing the methods does not load PyTorch.

    Attributes:
        name: what `solve`, `--config` and checkpoints call it.
        summary: one line for `mfot configs`.
        module: its `MethodModule`, whose `refusal` says whether it can take a problem.
        data: its `StreamDataModule`.
        policy: the `Policy` of its solutions.
        advice: what the report suggests if a run has settled on a control that fails a check.
        callbacks: its default callbacks, whose arguments are kept in checkpoints.
    """

    name: str
    summary: str
    module: str
    data: str
    policy: str
    advice: str
    callbacks: tuple[str, ...] = ()

    def load(self, role: Literal["module", "data", "policy"]) -> Any:
        return pkgutil.resolve_name(getattr(self, role))

    @property
    def class_name(self) -> str:
        return self.module.partition(":")[2]
