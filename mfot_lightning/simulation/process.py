"""A problem together with a policy: what is simulated, judged and saved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, warn
from mfot_lightning.io import files
from mfot_lightning.io.points import is_table, read_table
from mfot_lightning.io.request import Request, Table
from mfot_lightning.networks.policy import Chain, Policy, legs_of
from mfot_lightning.problem import Problem
from mfot_lightning.problem.part import files_of

#: The facts of legs that make one of the whole, and how.
_JOINED: dict[str, Callable[[list[Any]], Any]] = {
    "steps": sum, "settled": all, "time_steps": sum, "optimal_cost": sum,
    "discretisation_error": sum, "duality_gap": sum, "interrupted": any,
}  # fmt: skip
_HOW = "Give just the coordinates, as frame[[...]] or as read_points(path, columns=[...])."


class ControlledProcess:
    """The state of a `Solution`, which adds the methods that users call."""

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        method: str,
        info: Mapping[str, Any] | None = None,
        advice: str = "",
    ) -> None:
        self.problem, self.method, self.advice = problem, method, advice
        self.info = dict(info or {})
        if inputs := list(dict.fromkeys(files_of(problem))):
            self.info.setdefault("inputs", inputs)
        self.policy = policy.requires_grad_(False)

    @classmethod
    def joined(cls, problem: Problem, legs: Sequence[Self]) -> Self:
        """One solution from those of a problem's first legs. Any later leg has no control."""
        if not problem.snapshots:
            return legs[0]
        missing = len(problem.legs) - len(legs)
        each = [leg.info for leg in legs] + [{"steps": 0, "finished": False}] * missing
        info = {"legs": each, "finished": all(facts.get("finished", True) for facts in each)}
        for name, join in _JOINED.items():
            if values := [facts[name] for facts in each if name in facts]:
                info[name] = join(values)
        chain = Chain.of(problem, [leg.policy for leg in legs])
        return cls(problem, chain, legs[0].method, info, legs[0].advice)

    def warn_if_unfinished(self) -> None:
        if not self.info.get("finished", True):
            untrained = sum(leg.info.get("steps") == 0 for leg in self.legs)
            how = f", and {untrained} of its {len(self.legs)} legs had not begun" * bool(untrained)
            warn(
                f"The solver was stopped before it had finished{how}, so this answer may be far "
                "off. Give it more time, or check solution.report()."
            )

    @cached_property
    def _legs(self) -> tuple[Self, ...]:
        own = {name: self.info[name] for name in ("finished", "steps") if name in self.info}
        facts = self.info.get("legs") or [own] * len(self.problem.legs)
        parts = legs_of(self.policy, self.problem)
        return tuple(
            type(self)(leg, policy, self.method, info, self.advice)
            for leg, policy, info in zip(self.problem.legs, parts, facts, strict=True)
        )

    @property
    def legs(self) -> tuple[Self, ...]:
        """The solution of each of `problem.legs`, whose time starts at 0."""
        return self._legs if self.problem.snapshots else (self,)


def given_points(problem: Problem, x: Any, name: str, request: Request | None = None) -> Table:
    """From rows (n, d), or from a file, a data frame or an AnnData, whose labels are kept."""
    if is_table(x):
        asked = replace(request or Request(), dim=problem.dim, names=problem.columns, labels=True)
        try:
            found = read_table(x, asked, name)
        except ProblemError as error:
            if request is None and "columns=" in str(error):  # which a solution's methods lack
                raise ProblemError(f"{error} {_HOW}") from None
            raise
        if (dim := found.points.shape[1]) != problem.dim:
            raise ProblemError(
                f"{x if files.is_path(x) else name} has {dim} coordinates, and the problem has "
                f"{problem.dim}. {'Choose them with columns=[...].' if request else _HOW}"
            )
    else:
        found = Table(checks.array(x, name))
        if found.points.ndim != 2 or found.points.shape[1] != problem.dim:
            raise ProblemError(
                f"{name} must have shape (n, {problem.dim}); got {tuple(found.points.shape)}."
            )
    return replace(found, names=problem.columns or found.names)
