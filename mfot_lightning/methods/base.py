"""What the three methods share: ranks, logging, the best solution so far, and checkpoints."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from typing import Any, ClassVar

import lightning as L
import torch
from torch import Tensor

from mfot_lightning import storage
from mfot_lightning.data.stream import as_problem
from mfot_lightning.errors import NonFiniteLossError, ProblemError
from mfot_lightning.evaluation.report import make_report
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import memory
from mfot_lightning.numerics.ranks import ALONE, Ranks
from mfot_lightning.problem import Problem, checks, scales
from mfot_lightning.solution import Paths, Solution


class MethodModule(L.LightningModule):
    """One `training_step` is one iteration, and one step of the Trainer, in every method.

    Gradients are averaged over ranks here, not by DDP's hooks, which cannot serve alternating
    losses or a Gauss-Newton step. Subclasses set `policy` and call `prepare`.
    """

    method: ClassVar[str]
    #: Attributes besides weights and optimisers that a resumed run needs: plain data or dataclasses.
    resumable: ClassVar[tuple[str, ...]] = ()
    policy: Policy

    def __init__(self, problem: Problem | Mapping[str, Any], options: dict[str, Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problem = as_problem(problem)
        self.options = {
            name: storage.plain_option(value, name)
            for name, value in options.items()
            if name not in ("self", "problem", "__class__")
        }
        self.seed = checks.count(self.options["seed"], "seed", 0)
        self.scales = scales.measure(self.problem)
        self.ranks: Ranks = ALONE
        self.iteration, self.finished, self.best_score = 0, False, math.inf
        self.facts: dict[str, Any] = {}
        self.history: dict[str, list[list[float]]] = {}
        self._log_interval = 1

    def prepare(self, dtype: torch.dtype) -> None:
        """Give the weights their precision and set aside a place for the best policy."""
        self.best = copy.deepcopy(self.policy).requires_grad_(False)
        for parameter in self.parameters():
            parameter.data = parameter.data.to(dtype)

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        """Bytes for one iteration, a description of the job, and what to make smaller."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision
        if precision not in ("32-true", "64-true"):
            raise ProblemError(
                f"Precision {precision} is too coarse for these methods; use 32-true or 64-true."
            )
        if self.trainer.strategy.root_device.type == "mps":
            raise ProblemError('Apple\'s MPS has no float64; use accelerator="cpu".')
        self.ranks = Ranks(self.trainer.global_rank, self.trainer.world_size)
        self._log_interval = max(1, self.trainer.log_every_n_steps)
        if stage == "fit":
            self.trainer.limit_val_batches = 0  # a stream has no epoch to validate after
            if (data := getattr(self.trainer, "datamodule", None)) is not None:
                memory.require(*self.memory_needed(data))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        if self.finished:  # resumed from a finished run
            self.trainer.should_stop = True
            return -1
        return None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        figures = self.iterate(batch)
        self.iteration += 1
        if self.iteration % self._log_interval == 0 or self.finished:
            self.record(figures)
        if self.finished:
            self.trainer.should_stop = True

    def iterate(self, batch: Any) -> dict[str, Tensor | float]:
        """One iteration of the method. Returns the figures to log, by tag."""
        raise NotImplementedError

    def record(self, figures: Mapping[str, Tensor | float]) -> None:
        """Log each figure's mean over ranks, and keep a thinned history for the HTML report."""
        values = self.agreed(*figures.values())
        self.log_dict(dict(zip(figures, values, strict=True)), batch_size=1, rank_zero_only=True)
        for tag, value in zip(figures, values, strict=True):
            curve = self.history.setdefault(tag, [])
            curve.append([self.iteration, value])
            if len(curve) > 400:
                del curve[1::2]

    def agreed(self, *values: Tensor | float) -> list[float]:
        """Means over ranks, so that a decision based on them is the same on all."""
        floats = [value.item() if isinstance(value, Tensor) else value for value in values]
        if self.ranks.size == 1:
            return floats
        return self.ranks.mean(torch.tensor(floats, dtype=torch.float64, device=self.device)).tolist()

    def require_finite(self, terms: Mapping[str, Tensor]) -> None:
        for name, value in zip(terms, self.agreed(*terms.values()), strict=True):
            if not math.isfinite(value):
                raise NonFiniteLossError(
                    f"{name} is {value} at step {self.iteration}. Check that the cost and the "
                    "drift and their gradients are finite everywhere, or lower the learning rate."
                )

    def descend(self, optimiser: Any, loss: Tensor, name: str, clip: float | None = None) -> float:
        """One step on the ranks' mean of `loss`. Returns the gradient's norm before clipping."""
        parameters = [p for group in optimiser.param_groups for p in group["params"]]
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        flat = self.ranks.mean(torch.cat([gradient.flatten() for gradient in gradients]))
        norm = flat.norm()
        self.require_finite({name: loss, f"The gradient of {name}": norm})
        if clip is not None and norm > clip:
            flat *= clip / norm
        pieces = flat.split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        optimiser.step()
        return norm.item()

    def keep(self, policy: Policy, score: float, slack: float = 0.0) -> None:
        """Make `policy` the solution, unless its score is worse than the best by over `slack`."""
        if score <= self.best_score + slack:
            self.best.load_state_dict(policy.state_dict())
            self.best_score = min(score, self.best_score)

    def solution(self) -> Solution:
        """The best solution so far, as an independent copy on the CPU."""
        policy = self.best if math.isfinite(self.best_score) else self.policy
        info = {"steps": self.iteration, "finished": self.finished, "history": self.history}
        info = copy.deepcopy(info | self.facts)
        return Solution(self.problem, copy.deepcopy(policy).cpu(), self.method, info)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        figures = make_report(self.solution()).numbers()
        self.log_dict({f"eval/{k}": v for k, v in figures.items()}, batch_size=1, sync_dist=True)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Paths:
        """Paths from the batch's points (n, d), or from the initial law."""
        return self.solution().simulate(start=batch if isinstance(batch, Tensor) else None)

    def _state_names(self) -> Sequence[str]:
        return ("iteration", "finished", "best_score", "facts", "history", *self.resumable)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {name: getattr(self, name) for name in self._state_names()}
        data = getattr(self._trainer, "datamodule", None)
        checkpoint[storage.KEY] = storage.pack(self.solution()) | {
            "training": {
                "model": self.options,
                "data": getattr(data, "options", {}),
                "state": {k: asdict(v) if is_dataclass(v) else v for k, v in state.items()},  # type: ignore[arg-type]
            }
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name, value in storage.training_of(checkpoint, self.method)["state"].items():
            if name in self._state_names():
                current = getattr(self, name)
                setattr(self, name, type(current)(**value) if is_dataclass(current) else value)  # type: ignore[operator]
        stored = checkpoint["state_dict"]
        for name, parameter in self.named_parameters():
            if name in stored and stored[name].dtype == torch.float64:
                parameter.data = parameter.data.double()
