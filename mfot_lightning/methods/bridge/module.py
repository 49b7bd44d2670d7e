"""The bridge method's iteration."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from mfot_lightning import checks
from mfot_lightning.data.ends import EndsBatch
from mfot_lightning.errors import NonFiniteLossError, UnsupportedProblemError
from mfot_lightning.methods.base import MethodModule, Scalars
from mfot_lightning.problem import Problem
from mfot_lightning.solvers.base import Offer
from mfot_lightning.solvers.mixture_bridge import search
from mfot_lightning.solvers.mixture_bridge.growing import is_rough, policy_for
from mfot_lightning.solvers.mixture_bridge.policy import BridgePolicy

_TAGS = {"fitted": "loss/total", "held_out": "loss/held_out", "size": "components"}
_ROUGH = "growth is cheap beside the noise, and the bridge may then cost over a tenth too much"


class BridgeModule(MethodModule):
    """Fit a Schrödinger bridge whose potential is a Gaussian mixture, by maximum likelihood.

    With the drift B v and the cost v' R v, the whole control follows from that potential in closed
    form, so nothing is simulated. One iteration is a round of L-BFGS on all points. The number of
    components doubles until held-out points stop gaining; docs/mathematics.md has the equations.
    With growth, the same potential also reweights both ends, and so gives the rate.

    In coordinates where the noise is a standard Brownian motion up to time 1, an agent at x picks
    the component k with a chance in proportion to exp(rₖ·x + cₖ), and ends at N(S x + rₖ, S). With
    x from the initial law and y from the target, the slope S, shifts r and levels c minimise

        E [xᵀS x / 2 + log Σₖ exp(rₖ·x + cₖ)] − E log Σₖ exp(cₖ) N(y | rₖ, S).

    Args:
        problem: the problem to solve.
        components: the mixture's size, in place of the one that held-out points would choose.
        max_components: the largest size to try.
        tolerance: the gain in held-out loss that a larger size must bring, as a share of the
            widest variance.
        iterations: the most rounds.
        seed: the seed of the components' places.

    `solve` builds this module, and passes its options on. From N(0, 1) to N(2, 4) the best map is
    x → 2 + 2 x, so an agent at 1 sets out at the speed 3:

    >>> from mfot_lightning import Gaussian, solve
    >>> problem = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 4.0))
    >>> solution = solve(problem, "bridge", components=1, progress=False)
    >>> round(solution.control(0.0, [[1.0]]).item(), 1)
    3.0
    """

    method = "bridge"
    keeps = ("growth",)
    tags = tuple(_TAGS.values())
    resumable = ("search",)
    adjustable = ("iterations",)
    policy: BridgePolicy

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        components: int | None = None,
        max_components: int = search.MOST,
        tolerance: float = search.TOLERANCE,
        iterations: int = 200,
        seed: int = 0,
    ) -> None:
        super().__init__(problem, locals())
        self.iterations = checks.count(iterations, "iterations")
        self.components = None if components is None else checks.count(components, "components")
        self.most = checks.count(max_components, "max_components")
        self.tolerance = checks.number(tolerance, "tolerance", 0)
        self.build()

    def build(self) -> None:
        self.policy = policy_for(self.problem, self.seed)
        kinetics = self.problem.structure.kinetics()
        self.policy.aim(kinetics.mobility, kinetics.gain)
        self.search = search.Search(
            noise=self.policy.noise.item(),
            seed=self.seed,
            components=self.components,
            most=self.most,
            tolerance=self.tolerance,
        )
        if is_rough(self.problem):
            self.facts["doubt"] = _ROUGH
        self.prepare(torch.float32)

    @classmethod
    def refusal(cls, problem: Problem) -> str | None:
        if problem.target is None:
            return "The bridge method needs a target, and this problem leaves its end free."
        try:
            problem.structure.kinetics()
        except UnsupportedProblemError as error:
            return f"The bridge method needs the drift B v and the cost v' R v alone, but {error}."
        return None

    @classmethod
    def offer(cls, problem: Problem) -> Offer | None:
        if cls.refusal(problem):
            return None
        if is_rough(problem):
            return Offer(100, f"it is quick, though {_ROUGH}")
        if problem.structure.kinetics().epsilon is not None:
            return Offer(5, "the only cost is that of moving", trusted_if="arrives")
        why = "the only cost is that of moving, though uneven noise may make its answer too dear"
        return Offer(10, why, trusted_if="proved")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.policy.parameters())  # whose steps only count the iterations

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        points, k = data.points or 0, self.search.components or self.search.most
        job = f"{points} points and {k} components in {self.problem.dim}-D"
        return points * (8 * k + 48 * self.problem.dim), job, "fewer points or components"

    def iterate(self, batch: EndsBatch) -> Scalars:
        try:
            found = self.policy.advance(self.search, batch.start, batch.end)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            found = {"fitted": math.nan}
        if not math.isfinite(found["fitted"]):
            raise NonFiniteLossError(
                f"The loss is not finite at step {self.total_iterations}. Remove rows that lie "
                'far from the rest, or train with trainer={"precision": "64-true"}.'
            )
        self.optimiser_at(0.0).step()
        self.finished = self.search.is_done or self.iteration + 1 >= self.iterations
        self.facts["components"] = len(self.policy.levels)
        self.facts["settled"] = self.search.is_done
        self.facts["held_out_losses"] = {k: held for k, (_, held) in self.search.losses.items()}
        return {_TAGS[name]: value for name, value in found.items()}
