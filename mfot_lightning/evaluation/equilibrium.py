"""How far a game's answer is from an equilibrium: what one agent saves by leaving it."""

from dataclasses import dataclass

import torch

from mfot_lightning.evaluation import rivals
from mfot_lightning.evaluation.outcome import Outcome
from mfot_lightning.evaluation.verdict import Evidence, percent
from mfot_lightning.problem.crowd import GaussianCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian
from mfot_lightning.problem.probe import unless_declined
from mfot_lightning.simulation.process import ControlledProcess
from mfot_lightning.solvers import dispatch
from mfot_lightning.solvers.grid import Grid
from mfot_lightning.solvers.lq import LinearQuadratic

#: An agent may save this share of its cost. Half of what a planner's answer is allowed, since the
#: planner's own optimum can be exploited by as little as 2%.
TOLERANCE = 0.01


@dataclass(frozen=True)
class _Reply:
    """What it saves, in the user's units. Unless it `is_best`, another may save more."""

    saving: float
    error: float
    is_best: bool


def _on_grid(solution: ControlledProcess) -> _Reply | None:
    if not Grid.refusal(solution.problem):
        with unless_declined():
            return _Reply(*Grid.saving(solution.problem, solution.policy), is_best=True)
    return None


def _by_rivals(e: Evidence, outcome: Outcome, seed: int) -> _Reply | None:
    rival = rivals.best(e.solution, outcome.steps, e.size, seed)
    if rival is None:
        return None
    return _Reply(max(rival.estimate, 0) * outcome.size, rival.error * outcome.size, is_best=False)


def _by_closed_form(
    solution: ControlledProcess, reference: ControlledProcess | None, outcome: Outcome
) -> _Reply | None:
    """The equilibrium's control is the best reply, as far as the crowd is the equilibrium's."""
    if reference is None or LinearQuadratic.refusal(solution.problem):
        return None
    hamiltonian, rates = Hamiltonian(solution.problem), []
    times = outcome.final.new_tensor([*outcome.snapshots])
    for t, x in zip(times, outcome.snapshots.values(), strict=True):
        miss = solution.policy.control(t, x) - reference.policy.control(t, x)
        R = hamiltonian.at(t, x, GaussianCrowd(x)).cost.weight(miss)
        rates.append((miss[:, None] @ R @ miss[..., None]).mean())
    return _Reply(torch.trapezoid(torch.stack(rates), times).item(), 0.0, is_best=False)


def judge(
    e: Evidence, outcome: Outcome, seed: int
) -> tuple[dict[str, float], ControlledProcess | None]:
    """Add the finding to the evidence. Returns its figures, and a trusted equilibrium if any."""
    found = dispatch.estimate(e.solution.problem, patient=False)
    reference = found.solution if found and found.is_trusted else None
    reply = _on_grid(e.solution) or _by_rivals(e, outcome, seed)
    if not (reply := reply or _by_closed_form(e.solution, reference, outcome)):
        e.doubts.append("no reply to the crowd could be tried, so nothing shows an equilibrium")
        return {}, reference
    share, error = reply.saving / e.size, reply.error / e.size
    saves = f"one agent saves {percent(share)} of its cost"
    by = "by its best reply to the crowd" if reply.is_best else "by the best reply that was found"
    if share > TOLERANCE + error:
        e.faults.append(f"it is no equilibrium, since {saves} {by}")
    elif not share + error <= TOLERANCE * 2:
        e.doubts.append(f"{saves} {by}, but that is uncertain by {percent(error)}")
    e.is_equilibrium = reply.is_best and share <= TOLERANCE
    e.finding = f"It is an equilibrium: {saves} {by}."
    if not reply.is_best:
        e.finding = f"Nothing shows that it is no equilibrium: {saves} {by}."
    return {"exploitability": share} | (
        {"exploitability_stderr": error} if error else {}
    ), reference
